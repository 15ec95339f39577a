"""The cost with the fields linearized in the contrast, which a Gauss-Newton step minimizes.

The fields come from a forward solve, and the data change by J δχ. Any terms are minimized on that
model by preconditioned conjugate gradients, in rounds. Each round holds the cells that press
against a bound, and replaces the penalty by a quadratic above it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxccsi.base.arrays import Data, Maps, Scalar, energy, ratio, root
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
FIELDS = Fields._make([True, True, False, False])

Unknown = Float[Array, "..."]  # the maps, or the parameters in a row


class Change(NamedTuple):
    maps: Maps
    data: Data

    def plus(self, length: Scalar, other: Change) -> Change:
        return Change(self.maps + length * other.maps, self.data + length * other.data)


class Search(NamedTuple):
    point: Unknown
    change: Change  # from the start to the point
    stiffness: Any  # of the penalty's quadratic
    scale: Unknown  # the preconditioner; zero in the cells that press against a bound
    gradient: Unknown
    direction: Unknown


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
        self,
        limits: Limits | None,
        rounds: Any,
        steps: Any,
        useful_steps: Any,
        damping: Any = None,
        settles: bool = False,
    ) -> Unknown:
        """Of each round's ``steps``, only the first ``useful_steps`` move.

        A round's first pass goes to the bounds, and the others along a search direction. Both share
        one copy of the Jacobian and its adjoint, which halves the time to compile.

        Clipping a round's result can return to the very start, short of the minimum. If it
        ``settles``, the last round holds every cell that is at a bound, which rules that out.
        """
        weight = 0.0 if damping is None else damping * self._curvature_along_gradient() / 2
        data_curvatures = self._data_curvatures()

        def clip(point: Unknown) -> Unknown:
            return limits.clip(point) if limits else point

        def one_pass(index: Array, search: Search) -> Search:
            number = index % (steps + 1)
            is_first, clipped = number == 0, clip(search.point)
            direction = jnp.where(is_first, clipped - search.point, search.direction)
            along = self._lift(direction)
            stiffness = lax.cond(
                is_first,
                lambda: self._stiffness(search.change.maps + along.maps),
                lambda: search.stiffness,
            )
            value = partial(self.value, stiffness=stiffness, damping=weight)
            length = self._length(value, search.change, along, jnp.sum(search.gradient * direction))
            length = jnp.where(is_first, 1, (number <= useful_steps) * length)
            point = jnp.where(is_first, clipped, search.point + length * direction)
            change = search.change.plus(length, along)
            gradient = self._lower(jax.grad(value)(change))

            def new_scale() -> Unknown:
                curvatures = self._curvatures(change, stiffness, data_curvatures + 2 * weight)
                free = ~limits.blocks(point, -gradient) if limits else jnp.ones_like(point, bool)
                if limits and settles:
                    is_last = index // (steps + 1) == rounds - 1
                    free &= ~(is_last & limits.blocks(point, gradient))
                return ratio(free.astype(point.dtype), curvatures)

            scale = lax.cond(is_first, new_scale, lambda: search.scale)
            rise = jnp.sum(scale * gradient * (gradient - search.gradient))
            memory = ratio(rise, jnp.sum(scale * search.gradient**2)).clip(min=0)
            direction = jnp.where(is_first, 0, memory) * direction - scale * gradient
            return Search(point, change, stiffness, scale, gradient, direction)

        zeros = jnp.zeros_like(self.start)
        first = Search(
            self.start, self.unchanged, self._stiffness(0 * self.maps), zeros, zeros, zeros
        )
        return clip(lax.fori_loop(0, rounds * (steps + 1), one_pass, first).point)

    def curvatures(self) -> Unknown:
        """Nearly the diagonal of the second derivative, at the start."""
        stiffness = self._stiffness(self.unchanged.maps)
        return self._curvatures(self.unchanged, stiffness, self._data_curvatures())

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

    def _curvatures(self, change: Change, stiffness: Any, others: Maps) -> Unknown:
        """A checkerboard roughly shows the curvature of terms that compare neighbours."""
        shape = self.maps.shape
        parity: Any = sum(lax.broadcasted_iota(int, shape, axis) for axis in range(len(shape))) % 2
        in_maps = jax.grad(lambda maps: self.value(change._replace(maps=maps)))
        checkerboard = (1 - 2 * parity).astype(self.maps.dtype)
        curvatures = others + jnp.abs(jax.jvp(in_maps, (change.maps,), (checkerboard,))[1])
        if self.penalty:
            curvatures += self.penalty.curvatures(stiffness)
        return probed_diagonal(self._to_unknown, curvatures) if self.is_parametrized else curvatures


def _second_derivative(value: Callable[[Change], Scalar], change: Change, along: Change) -> Scalar:
    return jax.jvp(lambda at: jax.jvp(value, (at,), (along,))[1], (change,), (along,))[1]
