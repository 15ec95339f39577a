"""Krylov's methods for (I − G χ) e = b, with each (frequency, source) as a system of its own.

I − G χ is symmetric in the bilinear form aᵀ χ b, so a short recurrence with one application of G
per step behaves like unrestarted GMRES. A preconditioner without that symmetry needs a longer one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxccsi.base.arrays import PerSource, Stack, energy, expanded, ratio, root

Map = Callable[[Stack], Stack]
Coefficients = Complex[Array, "frequency source"]

CYCLES = 4  # restarts from the true residual, which rounding separates from the recurrence's
# In so few steps, rounding stays far below so loose a tolerance, and the result needs no check.
FEW_STEPS, LOOSE_TOLERANCE = 24, 1e-3
REMEMBERED = 3  # of the directions of ``gcr``


class FieldSolution(NamedTuple):
    field: Stack
    residual: PerSource  # ‖χ r‖/‖χ b‖
    steps: Int[Array, ""]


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
) -> FieldSolution:
    """Conjugate orthogonal conjugate residuals.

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
        # Nothing bounds it where χ is zero, and a long solve ends with the true one anyway.
        is_dropped = (s.steps >= FEW_STEPS) & _is_unseen(residual, induced)
        residual = residual._replace(field=jnp.where(is_dropped, 0, residual.field))
        field = s.field + expanded(alpha, right) * direction
        return _Search(field, residual, direction, image, product, error(residual), s.steps + 1)

    def cycle(carry: tuple[int, Array, _Search]) -> tuple[int, Array, _Search]:
        """It starts from the true residual, and tells whether its own may be trusted."""
        count, _, s = carry
        residual = paired(right - s.field + green(material(s.field)))
        start = s._replace(residual=residual, product=0 * s.product, error=error(residual))
        most = jnp.where(s.steps < patience, patience, max_steps)
        most *= unfinished(start, tolerance, max_steps) & (count < CYCLES)
        s = lax.while_loop(lambda s: unfinished(s, 0.8 * tolerance, most), iterate, start)
        is_easy = (s.steps <= FEW_STEPS) & (tolerance >= LOOSE_TOLERANCE)
        is_over = (s.steps == start.steps) | is_easy & ~unfinished(s, tolerance, max_steps)
        return count + 1, is_over, s

    zeros, nothing = jnp.zeros_like(right), 0 * weights
    pair = _Pair(zeros, zeros)
    start = _Search(guess, pair, zeros, pair, nothing.astype(right.dtype), nothing, jnp.int32(0))
    *_, end = lax.while_loop(lambda carry: ~carry[1], cycle, (0, jnp.array(False), start))
    return FieldSolution(_completed(end.field, end.residual, induced), end.error, end.steps)


class _Refinement(NamedTuple):
    field: Stack
    residual: _Pair
    history: tuple[tuple[Stack, Stack], ...]  # directions, and their orthonormal images
    error: PerSource
    steps: Int[Array, ""]


def gcr(
    green: Map,
    material: Map,
    inverse: Map,
    weights: Float[Array, "frequency 1 component *node"],
    right: Stack,
    guess: Stack,
    tolerance: float | Array,
    max_steps: int | Array,
) -> FieldSolution:
    """Generalized conjugate residuals, for an ``inverse`` so good that a few steps will do.

    The ``weights`` of the norm are about |χ|².
    """
    induced = material(right)
    scale = ratio(1, energy(induced, keep=2))

    def overlap(a: Stack, b: Stack) -> Stack:
        return expanded(_dot(weights * a.conj(), b), right)

    def left_by(field: Stack) -> Stack:
        return right - field + green(material(field))

    def combined(s: _Refinement, direction: Stack, residual: Stack) -> tuple[Stack, Stack, Any]:
        image = s.residual.field - residual
        for earlier, its_image in s.history:
            share = overlap(its_image, image)
            direction, image = direction - share * earlier, image - share * its_image
        size = ratio(1, root(overlap(image, image).real))
        direction, image = size * direction, size * image
        length = overlap(image, s.residual.field)
        history = ((direction, image), *s.history[:-1])
        return s.field + length * direction, s.residual.field - length * image, history

    def iterate(s: _Refinement) -> _Refinement:
        """The first pass only finds the residual of the guess."""
        is_moving = s.steps >= 0
        direction = lax.cond(is_moving, inverse, jnp.zeros_like, s.residual.field)
        residual = left_by(s.field + direction)
        field, residual, history = lax.cond(
            is_moving,
            lambda: combined(s, direction, residual),
            lambda: (s.field, residual, s.history),
        )
        sources = material(residual)
        error = jnp.sqrt(scale * energy(sources, keep=2))
        return _Refinement(field, _Pair(residual, sources), history, error, s.steps + 1)

    def unfinished(s: _Refinement) -> Bool[Array, ""]:
        return jnp.any(s.error > tolerance) & (s.steps < max_steps) & (max_steps > 0)

    zeros = jnp.zeros_like(right)
    history, unknown = ((zeros, zeros),) * REMEMBERED, jnp.full_like(scale, jnp.inf)
    start = _Refinement(guess, _Pair(zeros, zeros), history, unknown, jnp.int32(-1))
    end = lax.while_loop(unfinished, iterate, start)
    return FieldSolution(_completed(end.field, end.residual, induced), end.error, end.steps.clip(0))


def _completed(field: Stack, residual: _Pair, induced: Stack) -> Stack:
    """No iteration sees the field where χ is zero. There e = b + G χ e supplies it."""
    return jnp.where(_is_unseen(residual, induced), field + residual.field, field)


def _is_unseen(residual: _Pair, induced: Stack) -> Bool[Array, "frequency source component *node"]:
    return (induced == 0) & (residual.sources == 0)


def _dot(a: Stack, b: Stack) -> Coefficients:
    """XLA sums real arrays several times faster than complex ones."""
    product, axes = a * b, tuple(range(2, a.ndim))
    return lax.complex(product.real.sum(axis=axes), product.imag.sum(axis=axes))
