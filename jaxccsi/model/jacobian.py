"""The derivative of the data in the contrast, as an operator."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxccsi.core.arrays import Contrast, Data, Maps, Stack, contract, squared
from jaxccsi.model.problem import Problem
from jaxccsi.model.simulation import simulate
from jaxccsi.operators.interface import Mixing, Patterns


class Jacobian(eqx.Module):
    """The change of ``simulate(problem, contrast).scattered`` with the contrast.

    By reciprocity it is a product of the sources' total fields and those of Φ's singular vectors,
    so neither it nor its adjoint needs a solve. It is linear over the real numbers only, since the
    two parts of a contrast vary differently with frequency.
    """

    problem: Problem
    field: Stack
    mixing: Mixing
    patterns: Patterns

    real_linear: ClassVar[bool] = True

    def __call__(self, change: Contrast) -> Data:
        sources = self.problem.spread(change) * self.field
        flat = (stack.reshape(*stack.shape[:2], -1) for stack in (sources, self.patterns))
        heard = contract("fsk,frk->fsr", contract("fsn,fkn->fsk", *flat), self.mixing)
        return jnp.where(self.problem.mask, heard, 0)

    def adjoint(self, data: Data) -> Contrast:
        """The contrast a with Re⟨a, δχ⟩ = Re⟨data, J δχ⟩ for every δχ."""
        transpose = jax.linear_transpose(self.__call__, self.problem.model.zero)
        return transpose(data.conj())[0].conj()

    def diagonal(self, weights: Float[Array, "frequency source receiver"]) -> Maps:
        """Nearly the diagonal of Jᴴ weights² J, for each map."""
        reach = contract("fsr,frk->fsk", squared(weights) * self.problem.mask, squared(self.mixing))
        heard = contract("fsk,fk...->fs...", reach, squared(self.patterns))
        return self.problem.model.curvatures(self.problem.summing(heard * squared(self.field)))


def linearize(problem: Problem, contrast: Contrast, *, tolerance: float | None = None) -> Jacobian:
    """The Jacobian of the scattered data at ``contrast``, with its ``adjoint``.

    Args:
        problem: The problem whose data are meant.
        contrast: χ as an (x, y) array.
        tolerance: Of the forward solves, as in :func:`simulate`.
    """
    mixing, excitations = phi_factors(problem)
    field = simulate(problem, contrast, tolerance=tolerance).total_field
    # With Φ's singular vectors as incident fields, the total fields are the receivers' patterns.
    silence = jnp.zeros_like(mixing.mT)
    reversed_roles = replace(problem, incident=excitations, scattered=silence, mask=silence != 0)
    patterns = simulate(reversed_roles, contrast, tolerance=tolerance).total_field
    return Jacobian(problem, field, mixing, patterns)


@jax.jit
def phi_factors(problem: Problem) -> tuple[Mixing, Patterns]:
    return problem.receivers.factors(problem.mask.shape)


@jax.jit
def phi_mixing(problem: Problem) -> Mixing:
    """The small factor alone; the compiler drops the fields."""
    return phi_factors(problem)[0]
