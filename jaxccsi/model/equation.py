"""The field equation (I − G χ) e = b. Simulations, solvers and checks all solve it here."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxccsi.core.arrays import PerSource, Stack, energy, peaks, ratio, unit
from jaxccsi.core.programs import Program
from jaxccsi.core.threads import on_all_cores
from jaxccsi.model.krylov import cocr
from jaxccsi.model.material import Material
from jaxccsi.operators.coarse import Coarse
from jaxccsi.operators.interface import Diagonal, Operator
from jaxccsi.operators.stencil import Factors

Response = Any  # of G's coarse modes, if it has any
BLOCK_SIZES = (6, 5, 4, 7)  # by preference
MOST_REFINEMENTS = 10  # two to four are usual; beyond these, Krylov's steps take over


class Solution(NamedTuple):
    field: Stack
    residual: PerSource  # relative
    steps: Int[Array, ""]


@dataclass(frozen=True, eq=False)
class Equation:
    """In one material. Its solves share the preconditioners."""

    green: Operator
    material: Material
    _parts: dict[int, Part] = field(default_factory=dict)  # by frequency, once it is needed

    def solve(
        self,
        right: Stack,
        guess: Stack,
        tolerance: float | Array,
        max_steps: int | Array,
        like: int | None = None,
    ) -> Solution:
        """The total field of each excitation in ``right``, differentiable by the adjoint method.

        ``like`` is the number of excitations in another solve, whose compilation this one shares.
        """
        if self.green.solves_directly:
            return _direct(self.green, self.material, right)
        arguments = self.green, self.material, right, guess, tolerance, max_steps
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        if traced or not self.green.divisible or jax.default_backend() != "cpu":
            return _at_once(*arguments)
        return self._in_blocks(*arguments[2:], width=like or right.shape[1])

    def _in_blocks(self, right: Stack, guess: Stack, *limits: Any, width: int) -> Solution:
        """Each core takes a few fields at a time: they fit its cache, and easy ones end early."""
        rights, fields = np.asarray(right), np.array(guess)
        frequencies, count = rights.shape[:2]
        size = min(width, min(BLOCK_SIZES, key=lambda size: -width % size))
        residuals = np.zeros((frequencies, count), fields.real.dtype)
        new = [n for n in range(frequencies) if n not in self._parts and rights[n].any()]
        on_host = jax.tree.map(np.asarray, (self.green, self.material))
        jobs = (jax.tree.map(itemgetter(slice(n, n + 1)), on_host) for n in new)
        self._parts.update(zip(new, on_all_cores(Part.of, jobs), strict=True))

        def solve_block(frequency: int, first: int) -> int:
            block = np.minimum(first + np.arange(size), count - 1)
            right, start = rights[frequency, block][None], fields[frequency, block][None]
            if not right.any():
                fields[frequency, block] = 0
                return 0
            found, errors, steps = self._parts[frequency].solve(right, start, *limits)
            fields[frequency, block], residuals[frequency, block] = found[0], errors[0]
            return int(steps)

        blocks = itertools.product(range(frequencies), range(0, count, size))
        steps = max(on_all_cores(solve_block, blocks))
        return Solution(*jax.device_put((fields, residuals, np.int32(steps))))


class Part(NamedTuple):
    """The equation at one frequency, so that bands of any length share their programs."""

    green: Operator
    material: Material
    response: Response
    factors: Factors | None

    @classmethod
    def of(cls, green: Operator, material: Any) -> Part:
        response = factors = None
        if green.coarse and green.coarse.holds(material.diagonal[:, 0, 0]):
            response = _response(green.coarse, material.diagonal)
        elif green.stencil:
            coupling = None if material.coupling is None else material.coupling[0, 0, 0]
            factors = green.stencil.factors(material.diagonal[0, 0], coupling)
        return cls(*jax.device_put((green, material, response)), factors)  # type: ignore[call-arg]

    def solve(self, right: Any, field: Any, tolerance: Any, most: Any) -> tuple[Any, Any, Any]:
        steps = 0
        if self.factors:
            field, errors, steps = self._refined(self.factors, right, field, tolerance, most)
            if errors.max() <= tolerance:
                return field, errors, steps
        found = jax.device_get(_block(*self[:3], right, field, tolerance, most - steps))
        return found.field, found.residual, steps + found.steps

    def _refined(
        self, factors: Factors, right: Any, field: Any, tolerance: Any, most: Any
    ) -> tuple[Any, Any, int]:
        """Each step corrects the best mixture of all earlier ones, as Anderson's does."""
        tried: list[Any] = []
        while True:
            residual, sources, errors = jax.device_get(_imbalance(*self[:2], right, field))
            if errors.max() <= tolerance or len(tried) >= min(most, MOST_REFINEMENTS):
                # Where χ is zero, e = b + G χ e supplies the field.
                return np.where(sources == 0, field + residual, field), errors, len(tried)
            tried.append((field + residual, sources))
            field, sources = _least_residual(*np.stack(tried, axis=3))
            field = field + factors.radiate(sources)


def _least_residual(fields: Any, residuals: Any) -> list[Any]:
    """For each source, the mean of its (1, source, trial, ...) whose residual is least."""
    rows = residuals.reshape(*residuals.shape[:3], -1)
    gram = (rows.conj() @ rows.mT).astype(complex)
    ridge = np.eye(rows.shape[2]) * (1e-5 * gram + np.finfo(rows.dtype).tiny)
    weights = np.linalg.solve(gram + ridge, np.ones(rows.shape[2]))
    weights = (weights / weights.sum(axis=2, keepdims=True)).astype(rows.dtype)[:, :, None]
    shape = *fields.shape[:2], *fields.shape[3:]
    return [(weights @ own.reshape(rows.shape)).reshape(shape) for own in (fields, residuals)]


@partial(Program, level=1)
def _imbalance(
    green: Operator, material: Material, right: Stack, field: Stack
) -> tuple[Stack, Stack, PerSource]:
    """The residual r, χ r, and ‖χ r‖/‖χ b‖."""
    residual = right - field + green(material(field))
    sources = material(residual)
    return residual, sources, jnp.sqrt(ratio(energy(sources, 2), energy(material(right), 2)))


@Program
def _direct(green: Operator, material: Material, right: Stack) -> Solution:
    field = right + green.in_contrast(material.diagonal, material(right))
    residual = _imbalance(*lax.stop_gradient((green, material, right, field)))[2]
    # A direct solve leaves rounding errors only, which no tolerance can tighten.
    rounding = 10 * jnp.finfo(residual.dtype).eps ** 0.5
    return Solution(field, jnp.where(residual <= rounding, 0, residual), jnp.int32(0))


def _krylov(green: Operator, material: Material, response: Response, *rest: Any) -> Solution:
    coarse = None if response is None else green.coarse
    correction = partial(coarse.radiate, response) if coarse else None
    return Solution(*cocr(green, material, correction, *rest))


def _response(coarse: Coarse | None, diagonal: Diagonal) -> Response:
    return coarse and coarse.response(diagonal[:, 0, 0])


def _derivative(arguments: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Solution, Solution]:
    """A change in the equation's imbalance is the excitation of the change in the field."""
    green, material, response, _, _, *limits = arguments
    solution = _iterative(*arguments)

    def imbalance(green: Operator, material: Material, _: Response, right: Stack) -> Stack:
        return right + green(material(solution.field))

    def inverse(_: Any, right: Stack) -> Stack:
        # Tangents and cotangents come in any size.
        field, left, _ = _krylov(green, material, response, unit(right), unit(right), *limits)
        return jnp.where(jnp.all(left <= 10 * limits[0]), field * peaks(right), jnp.nan)

    change = lax.custom_linear_solve(
        lambda field: field - green(material(field)),
        jax.jvp(imbalance, arguments[:4], changes[:4])[1],
        inverse,
        lambda _, right: right + material(inverse(None, green(right))),
    )
    no_steps: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(change, jnp.zeros_like(solution.residual), no_steps)


_block = Program(_krylov, level=2)
_iterative = jax.custom_jvp(_krylov)
_iterative.defjvp(_derivative)


@Program
def _at_once(green: Operator, material: Material, *rest: Any) -> Solution:
    response = _response(*lax.stop_gradient((green.coarse, material.diagonal)))
    return _iterative(green, material, response, *rest)
