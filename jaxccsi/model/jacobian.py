"""The derivative of the data in the contrast, as an operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.core.arrays import Contrast, Data, Maps, Stack, contract, over_sources, squared
from jaxccsi.core.programs import Program
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.model.simulation import simulate
from jaxccsi.model.strengths import Absorption
from jaxccsi.operators.interface import LowRank, Mixing, Patterns


class Jacobian(eqx.Module):
    """The change of ``simulate(problem, contrast).scattered`` with the contrast.

    By reciprocity it is a product of the sources' total fields and those of Φ's singular vectors,
    so neither it nor its adjoint needs a solve. It is linear over the real numbers only, since the
    two parts of a contrast vary differently with frequency.
    """

    problem: Problem
    slope: Callable[[Contrast], Material]
    field: Stack
    receivers: LowRank  # Φ in the presence of the contrast
    absorption: Absorption | None = None  # by the sources' strengths, if they are estimated

    real_linear: ClassVar[bool] = True

    @classmethod
    def at(
        cls,
        problem: Problem,
        contrast: Contrast,
        field: Stack,
        receivers: LowRank,
        exact: bool = False,
    ) -> Jacobian:
        material, slope = jax.linearize(partial(problem.material, turning=exact), contrast)
        if exact or not problem.strengths:
            return cls(problem, slope, field, receivers)
        predicted = problem.observed(receivers(material(problem.incident)))
        absorption = problem.strengths.about(problem.scattered, predicted)
        return cls(problem, slope, field, receivers, absorption)

    def __call__(self, change: Contrast) -> Data:
        """The change of the data for a ``change`` of the contrast."""
        data = self.problem.observed(self.receivers(self.slope(change)(self.field)))
        return self.absorption(data) if self.absorption else data

    def adjoint(self, data: Data) -> Contrast:
        """The contrast a with Re⟨a, δχ⟩ = Re⟨data, J δχ⟩ for every δχ."""
        zero, count = self.problem.model.zero, self.field.shape[1]
        data = self.absorption.adjoint(data) if self.absorption else data
        back = self.receivers.adjoint(self.problem.observed(data)).conj()
        # A material for each source, since the sum that JAX would derive is slow.
        each = jax.tree.map(lambda own: own.repeat(count, axis=1), self.slope(zero))
        (each,) = jax.linear_transpose(lambda material: material(self.field), each)(back)
        return jax.linear_transpose(self.slope, zero)(jax.tree.map(_summed, each))[0].conj()

    def diagonal(self, weights: Float[Array, "frequency source receiver"]) -> Maps:
        """Nearly the diagonal of Jᴴ weights² J, for each map."""
        factors = self.absorption.factors if self.absorption else 1 + 0j
        power = squared(self.problem.observed(weights * factors))
        reach = contract("fsr,frk->fsk", power, squared(self.receivers.mixing))
        heard = contract("fsk,fk...->fs...", reach, squared(self.receivers.patterns))
        return self.problem.model.curvatures(self.problem.summing(heard * squared(self.field)))


def _summed(values: Complex[Array, "frequency source ..."]) -> Complex[Array, "frequency 1 ..."]:
    return lax.complex(over_sources(values.real), over_sources(values.imag))[:, None]


def linearize(problem: Problem, contrast: Contrast, *, tolerance: float | None = None) -> Jacobian:
    """The Jacobian of the scattered data at ``contrast``, with its ``adjoint``.

    Args:
        problem: The problem whose data are meant.
        contrast: χ as an (x, y) or (x, y, z) array.
        tolerance: Of the forward solves, as in ``simulate``.
    """
    mixing, excitations = phi_factors(problem)
    field = simulate(problem, contrast, tolerance=tolerance).total_field
    # With Φ's singular vectors as incident fields, the total fields are the receivers' patterns.
    silence = jnp.zeros_like(mixing.mT)
    reversed_roles = replace(
        problem,
        incident=excitations,
        scattered=silence,
        mask=silence != 0,
        weights=None,
        strengths=None,
    )
    patterns = simulate(reversed_roles, contrast, tolerance=tolerance).total_field
    return Jacobian.at(
        problem, problem.checked(contrast), field, LowRank(mixing, patterns), exact=True
    )


@Program
def phi_factors(problem: Problem) -> tuple[Mixing, Patterns]:
    return problem.receivers.factors(problem.mask.shape)


@Program
def phi_mixing(problem: Problem) -> Mixing:
    """The small factor alone; the compiler drops the fields."""
    return phi_factors(problem)[0]
