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
from jaxccsi.cost.term import Held, Term, Variables, is_affine
from jaxccsi.forward.jacobian import Jacobian
from jaxccsi.forward.problem import Fields
from jaxccsi.forward.simulation import fields_of, finest_tolerance
from jaxccsi.solvers.coordinates import Coordinates, Vector, probed_curvatures
from jaxccsi.solvers.solver import Point

# Shares of Newton's step along a direction, which overshoots where a term is far from quadratic.
SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 0.0)
# The data see smooth changes far better than the diagonal of their curvature tells.
SMOOTH_GAIN = 10
REMEMBERED = 6  # steps
# A step is sought within this multiple of the proposed one, clipped to the bounds. From the second
# share of that on it goes the whole way, so that cells reach their bounds exactly.
REACH, NEARLY_WHOLE = 2, 0.8
FIELDS = Fields._make([True, True, False, False])


class Change(NamedTuple):
    maps: Maps
    data: Data
    variables: Variables

    def plus(self, length: Scalar, other: Change) -> Change:
        return jax.tree.map(lambda own, its: own + length * its, self, other)


class Memory(NamedTuple):
    """The last steps, the newest first, and how each changed the gradient."""

    steps: Float[Array, "remembered _entry"]
    rises: Float[Array, "remembered _entry"]

    def after(self, step: Vector, rise: Vector) -> Memory:
        """A step that got nowhere shows that the older ones mislead."""
        steps, rises = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((step, rise), self, strict=True)
        )
        return Memory(step.any() * steps, rises)

    def inverse(self, gradient: Vector, scale: Vector) -> Vector:
        """Nocedal's two loops, for the unknowns whose ``scale`` is not zero."""
        is_free = scale > 0
        rises = is_free[None] * self.rises
        bends = inner(self.steps, rises, keep=1).clip(min=0)

        def back(vector: Vector, pair: tuple[Array, Array, Scalar]) -> tuple[Vector, Scalar]:
            step, rise, bend = pair
            share = ratio(inner(step, vector), bend)
            return vector - share * rise, share

        def forth(vector: Vector, pair: tuple[Array, ...]) -> tuple[Vector, None]:
            step, rise, bend, share = pair
            return vector + (share - ratio(inner(rise, vector), bend)) * step, None

        vector, shares = lax.scan(back, is_free * gradient, (self.steps, rises, bends))
        size = jnp.where(
            bends[0] > 0, ratio(bends[0], inner(scale * rises[0], rises[0])), 1 / REACH
        )
        pairs = self.steps, rises, bends, shares
        return is_free * lax.scan(forth, size * scale * vector, pairs, reverse=True)[0]


class Search(NamedTuple):
    point: Vector
    change: Change  # from the start to the point
    step: Vector  # that led there
    gradient: Vector  # before that step
    stiffness: Any  # of the penalty's quadratic
    memory: Memory


class Subproblem:
    """It lives within one trace."""

    def __init__(
        self, cost: Cost, jacobian: Jacobian, coordinates: Coordinates, start: Vector
    ) -> None:
        self.cost, self.jacobian, self.model = cost, jacobian, cost.problem.model
        self.coordinates, self.start = coordinates, start
        (self.maps, self.variables), self.unpacked = jax.linearize(
            lambda vector: (coordinates.maps(vector), coordinates.variables(vector)), start
        )
        moving = Change(self.maps, cost.fields.received, self.variables)
        self.unchanged = jax.tree.map(jnp.zeros_like, moving)
        self.terms, self.penalty = [], None
        self.penalty_weight: Any = 0.0
        for term, held, factor in cost.weighted():
            if isinstance(held.frozen, Penalty):
                self.penalty, self.penalty_weight = held.frozen, factor
            else:
                self.terms.append((term, held, factor))
        self.correction = self._through_the_fields() if cost.terms_in(FIELDS) else 0.0
        self.is_quadratic = all(self._is_quadratic(term, held) for term, held, _ in self.terms)
        self.data_curvatures, self.other_curvatures = (
            self._data_curvatures(),
            self._other_curvatures(),
        )
        self.variable_curvatures = probed_curvatures(cost.in_variables(), self.variables)

    def minimum(
        self, limits: Limits | None, steps: Any, useful: Any, period: Any, damping: Any
    ) -> Vector:
        """By projected L-BFGS. Of the ``steps``, only the first ``useful`` ones move.

        Each ``period`` of them has one quadratic for the penalty.
        """
        weight = 0.0 if damping is None else damping * self._curvature_along_gradient() / 2
        steady = SMOOTH_GAIN * self.data_curvatures + self.other_curvatures + 2 * weight
        first_stiffness = self._stiffness(self.unchanged.maps)
        first_curvatures = self._curvatures(steady, first_stiffness)

        def one_step(index: Array, search: Search) -> Search:
            point, change = search.point, search.change
            is_due = index % period == 0
            stiffness = lax.cond(is_due, self._stiffness, lambda _: search.stiffness, change.maps)
            value = partial(self.value, stiffness=stiffness, damping=weight)
            gradient = self._lower(jax.grad(value)(change))
            scale = ratio(1, self._curvatures(steady, stiffness) if limits else first_curvatures)
            scale = jnp.where(limits.blocks(point, -gradient), 0, scale) if limits else scale
            memory = search.memory.after(search.step, gradient - search.gradient)

            end = point - REACH * memory.inverse(gradient, scale)
            end = limits.clip(end) if limits else end
            along = self._lift(end - point)
            length = self._length(value, change, along, inner(gradient, end - point)).clip(min=0)
            length = jnp.where(length > NEARLY_WHOLE, 1, length) if limits else length
            length *= index < useful
            step, change = length * (end - point), change.plus(length, along)
            point = jnp.where(length == 1, end, point + step)
            return Search(point, change, step, gradient, stiffness, memory)

        zeros = jnp.zeros_like(self.start)
        memory = Memory(*jnp.zeros((2, REMEMBERED, *zeros.shape), zeros.dtype))
        first = Search(self.start, self.unchanged, zeros, zeros, first_stiffness, memory)
        return lax.fori_loop(0, steps, one_step, first).point

    def point(self, limits: Limits | None) -> Point:
        """The start, where the linearized cost has the gradient of the true one."""
        stiffness = self._stiffness(self.unchanged.maps)
        gradient = self._lower(jax.grad(self.value)(self.unchanged, stiffness))
        # A kink's endless curvature would make any gradient seem small.
        modest = self.other_curvatures.clip(max=self.data_curvatures.mean())
        whole, firm = (
            Point.of(
                [self.start],
                [gradient],
                [self._curvatures(self.data_curvatures + own, stiffness)],
                limits,
            )
            for own in (self.other_curvatures, modest)
        )
        return whole._replace(distance=firm.distance)

    def value(self, change: Change, stiffness: Any = None, damping: Any = 0.0) -> Scalar:
        total = self._terms(self._moved(change), change) + jnp.sum(self.correction * change.maps)
        if self.penalty and stiffness is not None:
            total += jnp.sum(stiffness * self.penalty.squares(self.maps + change.maps))
        return total + damping * energy(change.maps)

    def _terms(self, fields: Fields, change: Change) -> Scalar:
        problem, variables = self.cost.problem, self._variables(change)
        values = (
            factor * term.at(variables).value(problem, fields, held)
            for term, held, factor in self.terms
        )
        return sum(values, jnp.zeros((), self.maps.dtype))

    def _variables(self, change: Change) -> Variables:
        return jax.tree.map(jnp.add, self.variables, change.variables)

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
            rough = self._moved(self.unchanged._replace(maps=change))
            exact = fields_of(problem, rough.contrast, fields.total_field, tolerance)
            exact = exact._replace(received=fields.received)
            return self._terms(exact, self.unchanged) - self._terms(rough, self.unchanged)

        return jax.grad(missed)(self.unchanged.maps)

    def _is_quadratic(self, term: Term, held: Held) -> bool:
        def output(change: Change) -> Array:
            return term.at(self._variables(change)).output(
                self.cost.problem, self._moved(change), held
            )

        return term.residual and is_affine(output, self.unchanged)

    def _lift(self, direction: Vector) -> Change:
        maps, variables = self.unpacked(direction)
        return Change(maps, self.jacobian(self.model.join(maps)), variables)

    def _lower(self, gradient: Change) -> Vector:
        """The transpose of ``_lift``, for a gradient as JAX gives it."""
        maps = gradient.maps + self.model.maps(self.jacobian.adjoint(gradient.data.conj()))
        return jax.linear_transpose(self.unpacked, self.start)((maps, gradient.variables))[0]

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

    def _curvatures(self, steady: Maps, stiffness: Any) -> Vector:
        curvatures = steady + self.penalty.curvatures(stiffness) if self.penalty else steady
        return self.coordinates.curvatures(self.start, curvatures, self.variable_curvatures)


def _second_derivative(value: Callable[[Change], Scalar], change: Change, along: Change) -> Scalar:
    return jax.jvp(lambda at: jax.jvp(value, (at,), (along,))[1], (change,), (along,))[1]
