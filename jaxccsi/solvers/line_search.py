"""Brent's minimization of a function of one real variable, under jit and differentiable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxccsi.shapes import Scalar, ratio

Line = Callable[[Scalar], Scalar]

GOLDEN_SECTION = (3 - 5**0.5) / 2
TOLERANCE = 1e-3  # relative; Newton steps on the derivative supply the remaining digits
MOST_STEPS = 40


def minimize(line: Line, fallback: Scalar) -> Scalar:
    """The first local minimum downhill from 0. It never has a higher value than 0 has.

    ``fallback`` is the size of the first trial step where the line is not convex at 0.
    """

    def search(slope: Line, fallback: Scalar) -> Scalar:
        zero = jnp.zeros_like(fallback)
        start, (first, second) = line(zero), jax.value_and_grad(slope)(zero)
        trial = jnp.where(second > 0, -ratio(first, second), -jnp.sign(first) * fallback)
        step, value = _brent(line, *_bracket(line, start, trial))
        slack = 4 * jnp.finfo(start.dtype).eps * jnp.abs(start)

        def polish(_: int, step: Scalar) -> Scalar:
            newton = step - ratio(*jax.value_and_grad(slope)(step))
            return jnp.where(line(newton) <= value + slack, newton, step)

        step = lax.fori_loop(0, 3, polish, step)
        return jnp.where(line(step) <= start + 2 * slack, step, 0)

    return lax.custom_root(
        jax.grad(line), fallback, search, lambda g, y: ratio(y, g(jnp.ones_like(y)))
    )


def _bracket(line: Line, start: Scalar, trial: Scalar) -> tuple[Scalar, Scalar]:
    """The far end of an interval from 0 that holds a minimum, and a point inside it."""

    def falling(state: tuple[int, Scalar, Scalar]) -> Bool[Array, ""]:
        count, before, value = state
        return (count == 0) | (value < before) & (count < MOST_STEPS)

    def double(state: tuple[int, Scalar, Scalar]) -> tuple[int, Scalar, Scalar]:
        count, _, value = state
        return count + 1, value, line(trial * 2.0**count)

    count, _, _ = lax.while_loop(falling, double, (0, start, start))
    end = trial * 2.0 ** (count - 1)
    return end, end / 2


class _Search(NamedTuple):
    low: Scalar
    high: Scalar
    points: Float[Array, " 3"]  # the best, the second best and the previous second best
    values: Float[Array, " 3"]
    moves: Float[Array, " 2"]  # the last and the one before
    steps: int


def _brent(line: Line, end: Scalar, inside: Scalar) -> tuple[Scalar, Scalar]:
    """Parabolic interpolation, guarded by golden sections, between 0 and ``end``."""

    def unfinished(s: _Search) -> Bool[Array, ""]:
        return (
            jnp.maximum(s.points[0] - s.low, s.high - s.points[0])
            > 2 * TOLERANCE * jnp.abs(s.points[0])
        ) & (s.steps < MOST_STEPS)

    def refine(s: _Search) -> _Search:
        best, tolerance = s.points[0], TOLERANCE * jnp.abs(s.points[0])
        gaps, rises = best - s.points[1:], s.values[0] - s.values[1:]
        cross = gaps * rises[::-1]
        vertex = -ratio(gaps[0] * cross[0] - gaps[1] * cross[1], 2 * (cross[0] - cross[1]))
        trusted = (cross[0] != cross[1]) & (jnp.abs(vertex) < jnp.abs(s.moves[1]) / 2)
        trusted &= (s.low + tolerance < best + vertex) & (best + vertex < s.high - tolerance)
        wider = jnp.where(2 * best < s.low + s.high, s.high, s.low) - best
        move = jnp.where(trusted, vertex, GOLDEN_SECTION * wider)
        move = jnp.where(jnp.abs(move) < tolerance, jnp.sign(wider) * tolerance, move)

        value = line(best + move)
        better = value <= s.values[0]
        worse_point, raises_low = jnp.where(better, best, best + move), better == (move > 0)
        place = jnp.where(better, 0, jnp.where(value <= s.values[1], 1, 2))

        def insert(old: Float[Array, " 3"], new: Scalar) -> Float[Array, " 3"]:
            ranks = jnp.arange(3)
            return jnp.where(ranks < place, old, jnp.where(ranks == place, new, jnp.roll(old, 1)))

        return _Search(
            jnp.where(raises_low, worse_point, s.low),
            jnp.where(raises_low, s.high, worse_point),
            insert(s.points, best + move),
            insert(s.values, value),
            jnp.stack([move, jnp.where(trusted, s.moves[0], wider)]),
            s.steps + 1,
        )

    values = jnp.full(3, jnp.inf, end.dtype).at[0].set(line(inside))
    start = _Search(
        end.clip(max=0), end.clip(min=0), jnp.full(3, inside), values, jnp.zeros(2, end.dtype), 0
    )
    final = lax.while_loop(unfinished, refine, start)
    return final.points[0], final.values[0]
