"""The field equation (I − G χ) e = b, by conjugate orthogonal conjugate residuals (COCR).

I − G χ is symmetric in the bilinear form aᵀ χ b, so a short recurrence with one application of G
per step behaves like unrestarted GMRES, with each (frequency, source) as a system of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from jaxccsi.core.arrays import PerSource, Stack, energy, expanded, ratio

Map = Callable[[Stack], Stack]
Factors = Complex[Array, "frequency source"]
CYCLES = 4  # restarts from the true residual, which rounding separates from the recurrence's


class _Pair(NamedTuple):
    """A field, and χ times it. Carrying both spares all but one application of χ per step."""

    field: Stack
    sources: Stack

    def plus(self, factors: Factors, other: "_Pair") -> "_Pair":
        factors = expanded(factors, self.field)
        return _Pair(self.field + factors * other.field, self.sources + factors * other.sources)


class _Search(NamedTuple):
    field: Stack
    residual: _Pair
    direction: Stack
    image: _Pair  # of the direction under I − G χ
    product: Factors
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
        def corrected(own: _Pair) -> Stack:
            if correction is None:
                return own.field
            return own.field + (s.steps < patience) * correction(own.sources)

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
    # Where χ is zero the form is blind, and e = b + G χ e supplies the field.
    blind = (induced == 0) & (end.residual.sources == 0)
    return jnp.where(blind, end.field + end.residual.field, end.field), end.error, end.steps


def _dot(a: Stack, b: Stack) -> Factors:
    """XLA sums real arrays several times faster than complex ones."""
    product, axes = a * b, tuple(range(2, a.ndim))
    return lax.complex(product.real.sum(axis=axes), product.imag.sum(axis=axes))
