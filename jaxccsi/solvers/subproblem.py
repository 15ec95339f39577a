"""The cost with the fields linearized in the contrast, which a Gauss-Newton step minimizes.

The fields come from a forward solve, and the data change by J δχ. Any terms are minimized on that
model by limited-memory BFGS within the bounds, with the penalty replaced by a quadratic above it.
Each of its steps costs one product with J and one with its adjoint.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxccsi.base.arrays import Data, Maps, Scalar, energy, inner, ratio, root
from jaxccsi.cost.bounds import Limits
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.penalty import Penalty
from jaxccsi.cost.term import Held, Term, is_affine
from jaxccsi.forward.jacobian import Jacobian
from jaxccsi.forward.problem import Fields
from jaxccsi.forward.simulation import fields_of, finest_tolerance
from jaxccsi.solvers.steps import probed_diagonal

# Shares of Newton's step along a direction, which overshoots where a term is far from quadratic.
SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 0.0)
# The data see smooth changes far better than the diagonal of their curvature tells.
SMOOTH_GAIN = 10
REMEMBERED = 6  # steps
# A step is sought within this multiple of the proposed one, clipped to the bounds. From the second
# share of that on it goes the whole way, so that cells reach their bounds exactly.
REACH, NEARLY_WHOLE = 2, 0.8
FIELDS = Fields._make([True, True, False, False])

Unknown = Float[Array, "..."]  # the maps, or the parameters in a row


class Change(NamedTuple):
    maps: Maps
    data: Data

    def plus(self, length: Scalar, other: Change) -> Change:
        return Change(self.maps + length * other.maps, self.data + length * other.data)


class Memory(NamedTuple):
    """The last steps, the newest first, and how each changed the gradient."""

    steps: Float[Array, " remembered ..."]
    rises: Float[Array, " remembered ..."]

    def after(self, step: Unknown, rise: Unknown) -> Memory:
        """A step that got nowhere shows that the older ones mislead."""
        steps, rises = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((step, rise), self, strict=True)
        )
        return Memory(step.any() * steps, rises)

    def inverse(self, gradient: Unknown, scale: Unknown) -> Unknown:
        """Nocedal's two loops, for the unknowns whose ``scale`` is not zero."""
        is_free = scale > 0
        rises = is_free[None] * self.rises
        bends = inner(self.steps, rises, keep=1).clip(min=0)

        def back(vector: Unknown, pair: tuple[Array, Array, Scalar]) -> tuple[Unknown, Scalar]:
            step, rise, bend = pair
            share = ratio(inner(step, vector), bend)
            return vector - share * rise, share

        def forth(vector: Unknown, pair: tuple[Array, ...]) -> tuple[Unknown, None]:
            step, rise, bend, share = pair
            return vector + (share - ratio(inner(rise, vector), bend)) * step, None

        vector, shares = lax.scan(back, is_free * gradient, (self.steps, rises, bends))
        size = jnp.where(
            bends[0] > 0, ratio(bends[0], inner(scale * rises[0], rises[0])), 1 / REACH
        )
        pairs = self.steps, rises, bends, shares
        return is_free * lax.scan(forth, size * scale * vector, pairs, reverse=True)[0]


class Search(NamedTuple):
    point: Unknown
    change: Change  # from the start to the point
    step: Unknown  # that led there
    gradient: Unknown  # before that step
    stiffness: Any  # of the penalty's quadratic
    scale: Unknown  # the preconditioner; zero in the cells that press against a bound
    memory: Memory


class Subproblem:
    """It lives within one trace."""

    def __init__(
        self,
        cost: Cost,
        jacobian: Jacobian,
        start: Unknown,
        to_maps: Callable[[Unknown], Maps] | None,
    ) -> None:
        """``to_maps`` is the contrast as a function of its parameters, if it has any."""
        self.cost, self.jacobian, self.start, self.model = cost, jacobian, start, cost.problem.model
        self.maps = self.model.maps(cost.fields.contrast)
        self.is_parametrized = to_maps is not None
        self.to_maps = jax.linearize(to_maps, start)[1] if to_maps else lambda change: change
        self.unchanged = Change(jnp.zeros_like(self.maps), jnp.zeros_like(cost.fields.received))
        self.terms, self.penalty = [], None
        self.penalty_weight: Any = 0.0
        for term, held, factor in cost.weighted():
            if isinstance(held.frozen, Penalty):
                self.penalty, self.penalty_weight = held.frozen, factor
            else:
                self.terms.append((term, held, factor))
        self.correction = self._through_the_fields() if cost.terms_in(FIELDS) else 0.0
        self.is_quadratic = all(self._is_quadratic(term, held) for term, held, _ in self.terms)

    def minimum(
        self, limits: Limits | None, steps: Any, useful_steps: Any, period: Any, damping: Any = None
    ) -> Unknown:
        """Of the ``steps``, only the first ``useful_steps`` move.

        Each ``period`` of them has one quadratic for the penalty, and holds one set of cells at
        their bounds. Its last step returns within the bounds.
        """
        weight = 0.0 if damping is None else damping * self._curvature_along_gradient() / 2
        is_projected = period == 1  # then every step both descends and keeps to the bounds
        steady = jnp.where(is_projected, SMOOTH_GAIN, 1) * self._data_curvatures()
        steady += self._other_curvatures() + 2 * weight
        first_stiffness = self._stiffness(self.unchanged.maps)
        first_curvatures = self._curvatures(steady, first_stiffness)

        def clip(point: Unknown) -> Unknown:
            return limits.clip(point) if limits else point

        def preconditioner(point: Unknown, gradient: Unknown, stiffness: Any) -> Unknown:
            own = first_curvatures if self.is_parametrized else self._curvatures(steady, stiffness)
            return jnp.where(limits.blocks(point, -gradient) if limits else False, 0, ratio(1, own))

        def one_step(index: Array, search: Search) -> Search:
            is_first, is_last = index % period == 0, (index + 1) % period == 0
            only_returns = is_last & ~is_projected
            point, change = search.point, search.change
            stiffness = lax.cond(is_first, self._stiffness, lambda _: search.stiffness, change.maps)
            value = partial(self.value, stiffness=stiffness, damping=weight)
            gradient = self._lower(jax.grad(value)(change))
            scale = lax.cond(
                is_first, preconditioner, lambda *_: search.scale, point, gradient, stiffness
            )
            last_step = jnp.where(is_first & ~is_projected, 0, search.step)
            memory = search.memory.after(last_step, gradient - search.gradient)

            end = point - jnp.where(only_returns, 0, REACH) * memory.inverse(gradient, scale)
            end = jnp.where(is_last, clip(end), end)
            along = self._lift(end - point)
            length = self._length(value, change, along, inner(gradient, end - point)).clip(min=0)
            if limits:
                length = jnp.where(only_returns | is_last & (length > NEARLY_WHOLE), 1, length)
            length *= index < useful_steps
            step, change = length * (end - point), change.plus(length, along)
            point = jnp.where(length == 1, end, point + step)
            return Search(point, change, step, gradient, stiffness, scale, memory)

        zeros = jnp.zeros_like(self.start)
        memory = Memory(*jnp.zeros((2, REMEMBERED, *zeros.shape), zeros.dtype))
        first = Search(self.start, self.unchanged, zeros, zeros, first_stiffness, zeros, memory)
        return clip(lax.fori_loop(0, steps, one_step, first).point)

    def curvatures(self) -> Unknown:
        """Nearly the diagonal of the second derivative, at the start."""
        steady = self._data_curvatures() + self._other_curvatures()
        return self._curvatures(steady, self._stiffness(self.unchanged.maps))

    def value(self, change: Change, stiffness: Any = None, damping: Any = 0.0) -> Scalar:
        total = self._terms(self._moved(change)) + jnp.sum(self.correction * change.maps)
        if self.penalty and stiffness is not None:
            total += jnp.sum(stiffness * self.penalty.squares(self.maps + change.maps))
        return total + damping * energy(change.maps)

    def _terms(self, fields: Fields) -> Scalar:
        problem = self.cost.problem
        values = (factor * term.value(problem, fields, held) for term, held, factor in self.terms)
        return sum(values, jnp.zeros((), self.maps.dtype))

    def _moved(self, change: Change) -> Fields:
        """The total field stays as it is, so that no solve is needed."""
        fields, contrast = self.cost.fields, self.model.join(change.maps)
        sources = fields.sources + self.cost.problem.spread(contrast) * fields.total_field
        received = fields.received + change.data
        return Fields(sources, fields.total_field, received, fields.contrast + contrast)

    def _through_the_fields(self) -> Maps:
        """What ``_moved`` misses of the gradient of terms in j or e. It costs an adjoint solve."""
        problem, fields = self.cost.problem, self.cost.fields
        tolerance = finest_tolerance(problem)

        def missed(change: Maps) -> Scalar:
            rough = self._moved(Change(change, self.unchanged.data))
            exact = fields_of(problem, rough.contrast, fields.total_field, tolerance)
            return self._terms(exact._replace(received=fields.received)) - self._terms(rough)

        return jax.grad(missed)(self.unchanged.maps)

    def _is_quadratic(self, term: Term, held: Held) -> bool:
        def output(change: Change) -> Array:
            return term.output(self.cost.problem, self._moved(change), held)

        return term.residual and is_affine(output, self.unchanged)

    def _lift(self, direction: Unknown) -> Change:
        maps = self.to_maps(direction)
        return Change(maps, self.jacobian(self.model.join(maps)))

    def _lower(self, gradient: Change) -> Unknown:
        """The transpose of ``_lift``, for a gradient as JAX gives it."""
        maps = gradient.maps + self.model.maps(self.jacobian.adjoint(gradient.data.conj()))
        return self._to_unknown(maps)

    def _to_unknown(self, maps: Maps) -> Unknown:
        return (
            jax.linear_transpose(self.to_maps, self.start)(maps)[0]
            if self.is_parametrized
            else maps
        )

    def _stiffness(self, change: Maps) -> Any:
        return self.penalty and self.penalty_weight * self.penalty.stiffness(self.maps + change)

    def _length(
        self, value: Callable[[Change], Scalar], change: Change, along: Change, slope: Scalar
    ) -> Scalar:
        length = -ratio(slope, jnp.abs(_second_derivative(value, change, along)))
        if self.is_quadratic:
            return length
        lengths = length * jnp.array(SHARES, length.dtype)
        values = jax.vmap(lambda trial: value(change.plus(trial, along)))(lengths)
        # Close to the minimum, rounding hides the gain, and Newton's own step is the best.
        rounding = 30 * jnp.finfo(values.dtype).eps * jnp.abs(values[-1])
        return lengths[jnp.argmax(values <= jnp.nanmin(values) + rounding)]

    def _curvature_along_gradient(self) -> Scalar:
        along = self._lift(self._lower(jax.grad(self.value)(self.unchanged)))
        return ratio(_second_derivative(self.value, self.unchanged, along), energy(along.maps))

    def _data_curvatures(self) -> Maps:
        """Each datum counts with the mean curvature of the terms in its two parts."""
        in_data = jax.grad(lambda data: self.value(self.unchanged._replace(data=data)))
        zeros = self.unchanged.data
        bends = (jnp.abs(jax.jvp(in_data, (zeros,), (zeros + part,))[1]) for part in (1, 1j))
        return self.jacobian.diagonal(root(sum(bends) / 2))  # type: ignore[arg-type]

    def _other_curvatures(self) -> Maps:
        """A checkerboard roughly shows the curvature of terms that compare neighbours."""
        shape = self.maps.shape
        parity: Any = sum(lax.broadcasted_iota(int, shape, axis) for axis in range(len(shape))) % 2
        in_maps = jax.grad(lambda maps: self.value(self.unchanged._replace(maps=maps)))
        checkerboard = (1 - 2 * parity).astype(self.maps.dtype)
        return jnp.abs(jax.jvp(in_maps, (self.unchanged.maps,), (checkerboard,))[1])

    def _curvatures(self, steady: Maps, stiffness: Any) -> Unknown:
        curvatures = steady + self.penalty.curvatures(stiffness) if self.penalty else steady
        return probed_diagonal(self._to_unknown, curvatures) if self.is_parametrized else curvatures


def _second_derivative(value: Callable[[Change], Scalar], change: Change, along: Change) -> Scalar:
    return jax.jvp(lambda at: jax.jvp(value, (at,), (along,))[1], (change,), (along,))[1]
