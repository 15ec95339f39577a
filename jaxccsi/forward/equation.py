"""The field equation (I − G χ) e = b. Simulations, solvers and checks all solve it here.

The algorithm is pure JAX, and the same on every device and under every transformation. A dense or
conducting scene in the plane is refined with the LU of its stencil. Krylov's steps do the rest,
corrected in TM on a few coarse modes.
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
from jaxtyping import Array, Bool

from jaxccsi.base.arrays import (
    Stack,
    energy,
    is_traced,
    peaks,
    ratio,
    squared,
    unit,
)
from jaxccsi.base.devices import Program, is_in_host_memory
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.forward.krylov import FieldSolution, cocr, gcr
from jaxccsi.forward.material import Material
from jaxccsi.forward.operators import Operator
from jaxccsi.forward.stencil import Factors, Stencil, fits

BLOCK_SIZES = (6, 5, 4, 7)  # by preference
WIDE_BLOCKS = (12, 8, 9, 10, 6, 7)  # each pass through an LU reads all of it
MOST_REFINEMENTS = 40  # two to four are usual, and 30 in TE at a sharp edge of metal


class Preconditioner(NamedTuple):
    response: Any = None  # of G's coarse modes
    factors: Factors | None = None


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
        return _known(
            green, material, _preconditioner(green, material), right, field, tolerance, max_steps
        ).field

    def _in_blocks(self, right: Stack, guess: Stack, *limits: Any, width: int) -> FieldSolution:
        """Each core takes a few fields at a time: they fit its cache, and easy ones end early."""
        rights, fields = np.asarray(right), np.array(guess)
        frequencies, count = rights.shape[:2]
        on_host = jax.tree.map(np.asarray, (self.green, self.material))
        needs_factors = bool(_needs_factors(on_host[0], on_host[1].diagonal))
        sizes = WIDE_BLOCKS if needs_factors else BLOCK_SIZES
        size = min(width, min(sizes, key=lambda size: -width % size))
        residuals = np.zeros((frequencies, count), fields.real.dtype)
        new = [n for n in range(frequencies) if n not in self._parts and rights[n].any()]
        jobs = (jax.tree.map(itemgetter(slice(n, n + 1)), on_host) for n in new)
        prepare = partial(OneFrequency.of, needs_factors=needs_factors)
        self._parts.update(zip(new, on_all_cores(prepare, jobs), strict=True))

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
    preconditioner: Preconditioner

    @classmethod
    def of(cls, green: Operator, material: Any, needs_factors: bool) -> OneFrequency:
        """With the material at hand, only the preconditioner that it needs is compiled."""
        preconditioner = Preconditioner()
        if needs_factors:
            preconditioner = Preconditioner(factors=_factors(green.stencil, material, np.True_))
        elif green.coarse and green.coarse.holds(material.diagonal[:, 0, 0]):
            preconditioner = Preconditioner(green.coarse.response(material.diagonal[:, 0, 0]))
        return cls(*jax.device_put((green, material, preconditioner)))

    def solve(self, right: Any, field: Any, tolerance: Any, most: Any) -> tuple[Any, Any, Any]:
        green, material, (response, factors), steps = *self, 0
        if factors:
            arguments = green, material, factors, right, field, tolerance, most
            field, errors, steps = jax.device_get(_refined(*arguments))
            if errors.max() <= tolerance:
                return field, errors, steps
        found = _iterated(green, material, response, right, field, tolerance, most - int(steps))
        return jax.device_get(found._replace(steps=steps + int(found.steps)))


def _needs_factors(green: Operator, diagonal: Any) -> Any:
    """For NumPy's arrays or JAX's. If one frequency does, all get them."""
    if not (green.stencil and fits(diagonal.shape[-2:])):
        return False
    pays = green.stencil.pays(diagonal[:, 0])
    return (pays & ~green.coarse.holds(diagonal[:, 0, 0]) if green.coarse else pays).any()


def _preconditioner(green: Operator, material: Material) -> Preconditioner:
    """Under a trace it has both parts, and the factors cost nothing unless they are needed."""
    material = lax.stop_gradient(material)
    response = green.coarse and lax.stop_gradient(green.coarse).response(material.diagonal[:, 0, 0])
    if (is_needed := _needs_factors(green, material.diagonal)) is False:
        return Preconditioner(response)
    return Preconditioner(response, _factors(lax.stop_gradient(green.stencil), material, is_needed))


@partial(Program, level=1)
def _factors(stencil: Stencil, material: Material, is_needed: Bool[Any, ""]) -> Factors:
    diagonal, coupling = jax.tree.map(
        lambda part: part[:, 0], (material.diagonal, material.coupling)
    )
    return Factors.of(stencil, diagonal, coupling, is_needed)


@partial(Program, level=1)
def _refined(
    green: Operator,
    material: Material,
    factors: Factors,
    right: Stack,
    guess: Stack,
    tolerance: Any,
    most: Any,
) -> FieldSolution:
    most = factors.is_needed * jnp.minimum(most, MOST_REFINEMENTS)
    weights = squared(material.diagonal)
    return gcr(green, material, factors.solve, weights, right, guess, tolerance, most)


@partial(Program, level=2)
def _iterated(green: Operator, material: Material, response: Any, *rest: Any) -> FieldSolution:
    coarse = None if response is None else green.coarse
    return cocr(green, material, partial(coarse.radiate, response) if coarse else None, *rest)


def _solved(
    green: Operator,
    material: Material,
    preconditioner: Preconditioner,
    right: Stack,
    guess: Stack,
    tolerance: Any,
    most: Any,
) -> FieldSolution:
    (response, factors), steps = preconditioner, 0
    if factors:
        guess, _, steps = _refined(green, material, factors, right, guess, tolerance, most)
    found = _iterated(green, material, response, right, guess, tolerance, most - steps)
    return found._replace(steps=steps + found.steps)


@Program
def _direct(green: Operator, material: Material, right: Stack) -> FieldSolution:
    field = right + green.in_contrast(material.diagonal, material(right))
    left, whole = map(material, (right - field + green(material(field)), right))
    residual = lax.stop_gradient(jnp.sqrt(ratio(energy(left, 2), energy(whole, 2))))
    # A direct solve leaves rounding errors only, which no tolerance can tighten.
    rounding = 10 * jnp.finfo(residual.dtype).eps ** 0.5
    return FieldSolution(field, jnp.where(residual <= rounding, 0, residual), jnp.int32(0))


def _derivative(
    solve: Callable[..., FieldSolution], arguments: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[FieldSolution, FieldSolution]:
    """A change in the equation's imbalance is the excitation of the change in the field."""
    green, material, preconditioner, _, _, *limits = arguments
    solution = solve(*arguments)

    def imbalance(green: Operator, material: Material, _: Preconditioner, right: Stack) -> Stack:
        return right + green(material(solution.field))

    def inverse(_: Any, right: Stack) -> Stack:
        # Tangents and cotangents may be tiny or huge, so they are scaled to order one.
        field, left, _ = _solved(green, material, preconditioner, unit(right), unit(right), *limits)
        return jnp.where(jnp.all(left <= 10 * limits[0]), field * peaks(right), jnp.nan)

    change = lax.custom_linear_solve(
        lambda field: field - green(material(field)),
        jax.jvp(imbalance, arguments[:4], changes[:4])[1],
        inverse,
        lambda _, right: right + material(inverse(None, green(right))),
    )
    no_steps: Any = np.zeros((), jax.dtypes.float0)
    return solution, FieldSolution(change, jnp.zeros_like(solution.residual), no_steps)


_iterative = jax.custom_jvp(_solved)
_iterative.defjvp(partial(_derivative, _iterative))


@jax.custom_jvp
def _known(
    green: Operator,
    material: Material,
    preconditioner: Preconditioner,
    right: Stack,
    field: Stack,
    *limits: Any,
) -> FieldSolution:
    return FieldSolution(field, jnp.zeros(right.shape[:2], right.real.dtype), jnp.int32(0))


_known.defjvp(partial(_derivative, _known))


@Program
def _at_once(green: Operator, material: Material, *rest: Any) -> FieldSolution:
    return _iterative(green, material, _preconditioner(green, material), *rest)
