"""Brent's minimization of a function of one real variable, under jit and differentiable.

Each place that evaluates the function is compiled anew, so there are only three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxccsi.base.arrays import Scalar, ratio

Line = Callable[[Scalar], Scalar]

GOLDEN_SECTION = (3 - 5**0.5) / 2
TOLERANCE = 1e-3  # relative; Newton steps on the derivative supply the remaining digits
NEWTON_STEPS = 3
MOST_STEPS = 60


def minimize(line: Line, fallback: Scalar) -> Scalar:
    """The first local minimum downhill from 0. It never has a higher value than 0 has.

    ``fallback`` is the size of the first trial step where the line is not convex at 0.
    """

    @jax.jit
    def expansion(step: Scalar) -> Float[Array, " 3"]:
        """The value and two derivatives."""
        one = (jnp.ones_like(step),)
        (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(line, (at,), one), (step,), one)
        return jnp.stack([value, slope, bend])

    def search(_: Line, fallback: Scalar) -> Scalar:
        start, slope, bend = expansion(jnp.zeros_like(fallback))
        trial = jnp.where(bend > 0, -ratio(slope, bend), -jnp.sign(slope) * fallback)
        multiple, value = _brent(lambda multiple: line(multiple * trial), start, trial != 0)
        ceiling = value + 2 * jnp.finfo(start.dtype).eps * (jnp.abs(start) + jnp.abs(value))

        def polish(index: int, steps: Float[Array, " 2"]) -> Float[Array, " 2"]:
            accepted, proposed = steps
            value, slope, bend = expansion(proposed)
            following = jnp.stack([proposed, proposed - ratio(slope, bend)])
            return jnp.where((index == 0) | (value <= ceiling), following, accepted)

        return lax.fori_loop(0, NEWTON_STEPS + 1, polish, jnp.full(2, multiple * trial))[0]

    def divide(linear: Line, value: Scalar) -> Scalar:
        return ratio(value, linear(jnp.ones_like(value)))

    return lax.custom_root(lambda step: expansion(step)[1], fallback, search, divide)


class _Search(NamedTuple):
    low: Scalar
    high: Scalar  # infinite until the function has risen
    points: Float[Array, " 3"]  # the best, the second best and the previous second best
    values: Float[Array, " 3"]
    moves: Float[Array, " 2"]  # the last and the one before
    steps: int


def _brent(line: Line, start: Scalar, needed: Bool[Array, ""]) -> tuple[Scalar, Scalar]:
    """Try 1, 2, 4, … until the function rises, then parabolas guarded by golden sections."""

    def unfinished(s: _Search) -> Bool[Array, ""]:
        room = jnp.maximum(s.points[0] - s.low, s.high - s.points[0])
        return needed & (room > 2 * TOLERANCE * s.points[0]) & (s.steps < MOST_STEPS)

    def refine(s: _Search) -> _Search:
        best, tolerance = s.points[0], TOLERANCE * s.points[0]
        gaps, rises = best - s.points[1:], s.values[0] - s.values[1:]
        cross = gaps * rises[::-1]
        vertex = -ratio(gaps[0] * cross[0] - gaps[1] * cross[1], 2 * (cross[0] - cross[1]))
        trusted = (cross[0] != cross[1]) & (jnp.abs(vertex) < jnp.abs(s.moves[1]) / 2)
        trusted &= (s.low + tolerance < best + vertex) & (best + vertex < s.high - tolerance)
        wider = jnp.where(2 * best < s.low + s.high, s.high, s.low) - best
        move = jnp.where(trusted, vertex, GOLDEN_SECTION * wider)
        move = jnp.where(jnp.abs(move) < tolerance, jnp.sign(wider) * tolerance, move)
        move = jnp.where(jnp.isinf(s.high), jnp.maximum(best, 1), move)

        value = line(best + move)
        better = value < s.values[0]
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

    zeros = jnp.zeros(3, start.dtype)
    values = jnp.full_like(zeros, jnp.inf).at[0].set(start)
    final = lax.while_loop(
        unfinished, refine, _Search(zeros[0], values[1], zeros, values, zeros[:2], 0)
    )
    return final.points[0], final.values[0]
