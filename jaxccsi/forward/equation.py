"""The field equation (I − G χ) e = b. Simulations, solvers and checks all solve it here.

I − G χ is symmetric in the bilinear form aᵀ χ b, so a short recurrence with one application of G
per step behaves like unrestarted GMRES, with each (frequency, source) as a system of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from jaxccsi.base.arrays import PerSource, Stack, energy, expanded, is_traced, peaks, ratio, unit
from jaxccsi.base.devices import Program, is_in_host_memory
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.forward.coarse import Coarse
from jaxccsi.forward.material import Material
from jaxccsi.forward.operators import Diagonal, Operator
from jaxccsi.forward.stencil import Factors

Response = Any  # of G's coarse modes, if it has any
BLOCK_SIZES = (6, 5, 4, 7)  # by preference
MOST_REFINEMENTS = 10  # two to four are usual; beyond these, Krylov's steps take over


Map = Callable[[Stack], Stack]
Coefficients = Complex[Array, "frequency source"]
CYCLES = 4  # restarts from the true residual, which rounding separates from the recurrence's


class FieldSolution(NamedTuple):
    field: Stack
    residual: PerSource  # relative
    steps: Int[Array, ""]


@dataclass(frozen=True, eq=False)
class Equation:
    """In one material. Its solves share the preconditioners."""

    green: Operator
    material: Material
    _parts: dict[int, OneFrequency] = field(default_factory=dict)  # by frequency, once it is needed

    def solve(
        self,
        right: Stack,
        guess: Stack,
        tolerance: float | Array,
        max_steps: int | Array,
        like: int | None = None,
    ) -> FieldSolution:
        """The total field of each excitation in ``right``, differentiable by the adjoint method.

        ``like`` is the number of excitations in another solve, whose compilation this one shares.
        """
        if self.green.solves_directly:
            return _direct(self.green, self.material, right)
        arguments = self.green, self.material, right, guess, tolerance, max_steps
        if self.green.divisible and is_in_host_memory(arguments):
            limits = float(tolerance), int(max_steps)
            return self._in_blocks(right, guess, *limits, width=like or right.shape[1])
        return _at_once(*arguments)

    def differentiable(
        self, right: Stack, field: Stack, tolerance: float | Array, max_steps: int | Array
    ) -> Stack:
        """A ``field`` that is known to solve the equation, with the derivative of a solution."""
        green, material = self.green, self.material
        if not is_traced((green, material, right)):
            return field
        if green.solves_directly:
            return _direct(green, material, right).field
        response = _response(*lax.stop_gradient((green.coarse, material.diagonal)))
        return _known(green, material, response, right, field, tolerance, max_steps).field

    def _in_blocks(self, right: Stack, guess: Stack, *limits: Any, width: int) -> FieldSolution:
        """Each core takes a few fields at a time: they fit its cache, and easy ones end early."""
        rights, fields = np.asarray(right), np.array(guess)
        frequencies, count = rights.shape[:2]
        size = min(width, min(BLOCK_SIZES, key=lambda size: -width % size))
        residuals = np.zeros((frequencies, count), fields.real.dtype)
        new = [n for n in range(frequencies) if n not in self._parts and rights[n].any()]
        on_host = jax.tree.map(np.asarray, (self.green, self.material))
        jobs = (jax.tree.map(itemgetter(slice(n, n + 1)), on_host) for n in new)
        self._parts.update(zip(new, on_all_cores(OneFrequency.of, jobs), strict=True))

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
        return FieldSolution(*jax.device_put((fields, residuals, np.int32(steps))))


class OneFrequency(NamedTuple):
    """The equation at one frequency, so that bands of any length share their programs."""

    green: Operator
    material: Material
    response: Response
    factors: Factors | None

    @classmethod
    def of(cls, green: Operator, material: Any) -> OneFrequency:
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
    return [(weights @ trials.reshape(rows.shape)).reshape(shape) for trials in (fields, residuals)]


@partial(Program, level=1)
def _imbalance(
    green: Operator, material: Material, right: Stack, field: Stack
) -> tuple[Stack, Stack, PerSource]:
    """The residual r, χ r, and ‖χ r‖/‖χ b‖."""
    residual = right - field + green(material(field))
    sources = material(residual)
    return residual, sources, jnp.sqrt(ratio(energy(sources, 2), energy(material(right), 2)))


@Program
def _direct(green: Operator, material: Material, right: Stack) -> FieldSolution:
    field = right + green.in_contrast(material.diagonal, material(right))
    residual = _imbalance(*lax.stop_gradient((green, material, right, field)))[2]
    # A direct solve leaves rounding errors only, which no tolerance can tighten.
    rounding = 10 * jnp.finfo(residual.dtype).eps ** 0.5
    return FieldSolution(field, jnp.where(residual <= rounding, 0, residual), jnp.int32(0))


def _krylov(green: Operator, material: Material, response: Response, *rest: Any) -> FieldSolution:
    coarse = None if response is None else green.coarse
    correction = partial(coarse.radiate, response) if coarse else None
    return FieldSolution(*cocr(green, material, correction, *rest))


def _response(coarse: Coarse | None, diagonal: Diagonal) -> Response:
    return coarse and coarse.response(diagonal[:, 0, 0])


def _derivative(
    solve: Callable[..., FieldSolution], arguments: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[FieldSolution, FieldSolution]:
    """A change in the equation's imbalance is the excitation of the change in the field."""
    green, material, response, _, _, *limits = arguments
    solution = solve(*arguments)

    def imbalance(green: Operator, material: Material, _: Response, right: Stack) -> Stack:
        return right + green(material(solution.field))

    def inverse(_: Any, right: Stack) -> Stack:
        # Tangents and cotangents may be tiny or huge, so they are scaled to order one.
        field, left, _ = _krylov(green, material, response, unit(right), unit(right), *limits)
        return jnp.where(jnp.all(left <= 10 * limits[0]), field * peaks(right), jnp.nan)

    change = lax.custom_linear_solve(
        lambda field: field - green(material(field)),
        jax.jvp(imbalance, arguments[:4], changes[:4])[1],
        inverse,
        lambda _, right: right + material(inverse(None, green(right))),
    )
    no_steps: Any = np.zeros((), jax.dtypes.float0)
    return solution, FieldSolution(change, jnp.zeros_like(solution.residual), no_steps)


_block = Program(_krylov, level=2)
_iterative = jax.custom_jvp(_krylov)
_iterative.defjvp(partial(_derivative, _iterative))


@jax.custom_jvp
def _known(
    green: Operator,
    material: Material,
    response: Response,
    right: Stack,
    field: Stack,
    *limits: Any,
) -> FieldSolution:
    return FieldSolution(field, jnp.zeros(right.shape[:2], right.real.dtype), jnp.int32(0))


_known.defjvp(partial(_derivative, _known))


@Program
def _at_once(green: Operator, material: Material, *rest: Any) -> FieldSolution:
    response = _response(*lax.stop_gradient((green.coarse, material.diagonal)))
    return _iterative(green, material, response, *rest)


class _Pair(NamedTuple):
    """A field, and χ times it. Carrying both spares all but one application of χ per step."""

    field: Stack
    sources: Stack

    def plus(self, factors: Coefficients, other: "_Pair") -> "_Pair":
        factors = expanded(factors, self.field)
        return _Pair(self.field + factors * other.field, self.sources + factors * other.sources)


class _Search(NamedTuple):
    field: Stack
    residual: _Pair
    direction: Stack
    image: _Pair  # of the direction under I − G χ
    product: Coefficients
    error: PerSource
    steps: Int[Array, ""]


def cocr(
    green: Map,
    material: Map,
    correction: Map | None,
    right: Stack,
    guess: Stack,
    tolerance: float | Array,
    max_steps: int | Array,
) -> tuple[Stack, PerSource, Int[Array, ""]]:
    """Returns e, the true relative residual ‖χ r‖/‖χ b‖, and the number of steps.

    I plus the ``correction`` of χ r is the preconditioner: a rough (I − G χ)⁻¹ with the same
    symmetry. Rounding can stall it, so it gets only the first third of the steps.
    """
    patience = max_steps // 3 if correction else 0

    def paired(field: Stack) -> _Pair:
        return _Pair(field, material(field))

    induced = material(right)
    weights = ratio(1, energy(induced, keep=2))

    def error(residual: _Pair) -> PerSource:
        return jnp.sqrt(weights * energy(residual.sources, keep=2))

    def unfinished(s: _Search, goal: float | Array, most: int | Array) -> Bool[Array, ""]:
        return jnp.any(s.error > goal) & (s.steps < most)

    def iterate(s: _Search) -> _Search:
        def corrected(residual: _Pair) -> Stack:
            if correction is None:
                return residual.field
            return residual.field + (s.steps < patience) * correction(residual.sources)

        change = paired(corrected(s.residual)) if correction else s.residual
        applied = paired(change.field - green(change.sources))
        product, active = _dot(change.sources, applied.field), s.error > 0.8 * tolerance
        beta = jnp.where(active, ratio(product, s.product), 0)
        direction = change.field + expanded(beta, right) * s.direction
        image = applied.plus(beta, s.image)
        alpha = jnp.where(active, ratio(product, _dot(image.sources, corrected(image))), 0)
        residual = s.residual.plus(-alpha, image)
        field = s.field + expanded(alpha, right) * direction
        return _Search(field, residual, direction, image, product, error(residual), s.steps + 1)

    def cycle(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        count, s = carry
        most = jnp.where(s.steps < patience, patience, max_steps)
        s = lax.while_loop(lambda s: unfinished(s, 0.8 * tolerance, most), iterate, s)
        residual = paired(right - s.field + green(material(s.field)))
        return count + 1, s._replace(
            residual=residual, product=0 * s.product, error=error(residual)
        )

    # The first cycle has nothing to iterate, and only finds the residual of the guess.
    zeros, nothing = jnp.zeros_like(right), 0 * weights
    pair = _Pair(zeros, zeros)
    start = _Search(guess, pair, zeros, pair, nothing.astype(right.dtype), nothing, jnp.int32(0))
    _, end = lax.while_loop(
        lambda c: (c[0] == 0) | unfinished(c[1], tolerance, max_steps) & (c[0] <= CYCLES),
        cycle,
        (0, start),
    )
    # The iteration cannot see the field where χ is zero. There e = b + G χ e supplies it.
    blind = (induced == 0) & (end.residual.sources == 0)
    return jnp.where(blind, end.field + end.residual.field, end.field), end.error, end.steps


def _dot(a: Stack, b: Stack) -> Coefficients:
    """XLA sums real arrays several times faster than complex ones."""
    product, axes = a * b, tuple(range(2, a.ndim))
    return lax.complex(product.real.sum(axis=axes), product.imag.sum(axis=axes))
