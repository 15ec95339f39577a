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
CYCLES = 4  # restarts from the true residual, which rounding separates from the recurrence's


class _Search(NamedTuple):
    field: Stack
    residual: Stack
    direction: Stack
    image: Stack  # of the direction under I − G χ
    product: Complex[Array, "frequency source"]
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

    I plus the ``correction`` is the preconditioner: a rough (I − G χ)⁻¹ with the same symmetry.
    Rounding can stall it, so it gets only the first third of the steps.
    """
    patience = max_steps // 3 if correction else 0
    weights = ratio(1, energy(material(right), keep=2))

    def error(residual: Stack) -> PerSource:
        return jnp.sqrt(weights * energy(material(residual), keep=2))

    def bilinear(a: Stack, b: Stack) -> Complex[Array, "frequency source"]:
        product = a * material(b)
        # XLA sums real arrays several times faster than complex ones.
        return lax.complex(
            *(part.sum(axis=tuple(range(2, a.ndim))) for part in (product.real, product.imag))
        )

    def unfinished(s: _Search, goal: float | Array, most: int | Array) -> Bool[Array, ""]:
        return jnp.any(s.error > goal) & (s.steps < most)

    def iterate(s: _Search) -> _Search:
        def corrected(field: Stack) -> Stack:
            return field + (s.steps < patience) * correction(field) if correction else field

        change = corrected(s.residual)
        applied = change - green(material(change))
        product = bilinear(change, applied)
        active = s.error > 0.8 * tolerance
        beta = expanded(jnp.where(active, ratio(product, s.product), 0), applied)
        direction, image = change + beta * s.direction, applied + beta * s.image
        curvature = bilinear(image, corrected(image))
        alpha = expanded(jnp.where(active, ratio(product, curvature), 0), applied)
        residual = s.residual - alpha * image
        field = s.field + alpha * direction
        return _Search(field, residual, direction, image, product, error(residual), s.steps + 1)

    def cycle(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        count, s = carry
        most = jnp.where(s.steps < patience, patience, max_steps)
        s = lax.while_loop(lambda s: unfinished(s, 0.8 * tolerance, most), iterate, s)
        residual = right - s.field + green(material(s.field))
        return count + 1, s._replace(
            residual=residual, product=0 * s.product, error=error(residual)
        )

    # The first cycle has nothing to iterate, and only finds the residual of the guess.
    zeros = jnp.zeros_like(right)
    start = _Search(
        guess, zeros, zeros, zeros, (0 * weights).astype(right.dtype), 0 * weights, jnp.int32(0)
    )
    _, end = lax.while_loop(
        lambda c: (c[0] == 0) | unfinished(c[1], tolerance, max_steps) & (c[0] <= CYCLES),
        cycle,
        (0, start),
    )
    # Where χ is zero the form is blind, and e = b + G χ e supplies the field.
    blind = material(jnp.ones_like(right[:, :1])) == 0
    return jnp.where(blind, end.field + end.residual, end.field), end.error, end.steps
