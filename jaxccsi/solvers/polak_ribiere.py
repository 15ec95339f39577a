"""The loop of CSI, MR-CSI and CC-CSI: a conjugate-gradient step in j, then one in χ."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxccsi.core.arrays import (
    Contrast,
    PerSource,
    Scalar,
    Stack,
    energy,
    inner,
    lead,
    ratio,
    squared,
    unit,
)
from jaxccsi.core.errors import InputError
from jaxccsi.core.programs import Program
from jaxccsi.cost.functional import SOURCE_MEMBERS, Cost, moved
from jaxccsi.cost.method import Method
from jaxccsi.cost.term import Partials
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.solvers import line_search

LONGEST_CHUNK = 32
Costs = Float[Array, " value"]  # the cost, then each term


class Conjugate(NamedTuple):
    gradient: Inexact[Array, "*shape"]
    direction: Inexact[Array, "*shape"]

    def next(self, gradient: Inexact[Array, "*shape"], keep: int = 0) -> Conjugate:
        """The Polak-Ribière direction, with one factor per index of the first ``keep`` axes."""
        factor = ratio(inner(gradient, gradient - self.gradient, keep), energy(self.gradient, keep))
        return Conjugate(gradient, gradient + lead(factor, gradient) * self.direction)


class State(NamedTuple):
    fields: Fields
    source_search: Conjugate
    contrast_search: Conjugate


def back_propagate(problem: Problem) -> Stack:
    """The multiple of Φᴴ y that best explains y."""
    sources = problem.radiate_adjoint(unit(problem.scattered))
    predicted = problem.radiate(unit(sources))
    scale = ratio(inner(predicted, problem.scattered, keep=2), energy(predicted, keep=2))
    return lead(scale, sources) * unit(sources)


def precondition(problem: Problem, fields: Fields, gradient: Contrast) -> Contrast:
    """Divide each part by the energy of the field that it multiplies."""
    return problem.model.precondition(gradient, problem.summing(squared(fields.total_field)))


def closed_form_contrast(problem: Problem, fields: Fields) -> Contrast:
    """The χ that best explains j = χ e."""
    return precondition(
        problem, fields, problem.collect(fields.sources * fields.total_field.conj())
    )


@Program
def init(problem: Problem, method: Method, fields: Fields | None = None) -> State:
    """Start from ``fields``, or from back-propagation."""
    if fields is None:
        sources = method.subspace.determined if method.subspace else back_propagate(problem)
        fields = problem.fields(sources, problem.model.zero)
        fields = fields._replace(contrast=closed_form_contrast(problem, fields))
    elif method.subspace:
        sources = method.subspace.determined + method.subspace.free_part(fields.sources)
        fields = problem.fields(sources, fields.contrast)
    fields = fields._replace(contrast=method.bounds.clip(problem, fields.contrast))
    searches = (
        Conjugate(jnp.zeros_like(x), jnp.zeros_like(x)) for x in (fields.sources, fields.contrast)
    )
    return State(fields, *searches)


def step(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    """One iteration. The record is that of the state before it, which the gradient needs anyway."""
    cost = method.frozen_at(problem, state.fields)
    gradient = cost.source_gradient()
    gradient = method.subspace.free_part(gradient) if method.subspace else gradient
    source_search = state.source_search.next(gradient, keep=1)
    direction = follow(problem, source_search.direction)
    steps = source_steps(cost, source_search.gradient, direction)
    fields = state.fields._replace(**moved(state.fields._asdict(), direction, steps))

    contrast, contrast_search = _update_contrast(
        method, method.frozen_at(problem, fields), state.contrast_search
    )
    fields = fields._replace(contrast=method.bounds.clip(problem, contrast))
    return State(fields, source_search, contrast_search), record(cost)


def follow(problem: Problem, direction: Stack) -> Partials:
    """How j, e and Φ j change along a direction in j."""
    return {
        "sources": direction,
        "total_field": problem.green(direction),
        "received": problem.radiate(direction),
    }


def source_steps(cost: Cost, gradient: Stack, direction: Partials) -> PerSource:
    """α, one per frequency and source."""
    slopes, curvature = inner(gradient, direction["sources"], keep=2), cost.curvature(direction)
    if all(term.by_hand for term in cost.terms_in(SOURCE_MEMBERS)):
        return -ratio(slopes, 2 * curvature)
    # Other terms may couple the sources or not be quadratic, so search along all steps together.
    # Where they are separable affine residuals, that search returns exactly 1.
    flat = -jnp.sign(slopes) * jnp.sqrt(
        ratio(energy(cost.fields.sources, 2), energy(direction["sources"], 2))
    )
    steps = jnp.where(curvature > 0, -ratio(slopes, 2 * curvature), lax.stop_gradient(flat) / 100)
    line = cost.along({name: lead(steps, change) * change for name, change in direction.items()})
    return steps * line_search.minimize(line, jnp.ones((), steps.dtype))


def contrast_step(cost: Cost, direction: Contrast) -> Scalar:
    """β."""
    sizes = lax.stop_gradient((energy(cost.fields.contrast), energy(direction)))
    fallback = jnp.sqrt(ratio(jnp.where(sizes[0] > 0, sizes[0], 1), sizes[1])) / 100
    return line_search.minimize(cost.along({"contrast": direction}, renormalize=True), fallback)


@partial(Program, donate_argnames="state")
def advance(
    problem: Problem, method: Method, state: State, count: int
) -> tuple[State, Float[Array, "iteration value"]]:
    """Run up to LONGEST_CHUNK iterations, without recompiling for their number.

    Returns the record after each; rows beyond ``count`` mean nothing.
    """

    def body(index: int, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, values = step(problem, method, carry[0])
        return state, carry[1].at[index].set(values)

    records = jnp.zeros((LONGEST_CHUNK + 1, len(method.terms) + 1), problem.illumination.dtype)
    state, records = lax.fori_loop(0, count, body, (state, records))
    return state, records.at[count].set(record(method.frozen_at(problem, state.fields)))[1:]


@partial(jax.jit, static_argnames="iterations")
def iterate(
    problem: Problem, method: Method, iterations: int
) -> tuple[Fields, Float[Array, " iteration"]]:
    """A fixed number of iterations as a pure function, for ``jax.vmap`` and ``jax.grad``.

    Returns the final fields and the cost after each iteration. The backward pass recomputes
    iterations, and keeps about 2√iterations states.

    Args:
        problem: The data on a grid.
        method: Such as ``cc_csi()``.
        iterations: How many; a new number compiles again.
    """
    if iterations < 1:
        raise InputError(f"The number of iterations must be at least 1, not {iterations}.")
    length = math.isqrt(iterations - 1) + 1

    @jax.checkpoint
    def one(state: State, index: Array) -> tuple[State, Scalar]:
        def run(state: State) -> tuple[State, Scalar]:
            state, values = step(problem, method, state)
            return state, values[0]

        return lax.cond(
            index < iterations, run, lambda s: (s, jnp.zeros((), problem.illumination.dtype)), state
        )

    indices = jnp.arange(length**2).reshape(length, length)
    block = jax.checkpoint(lambda state, row: lax.scan(one, state, row))
    state, costs = lax.scan(block, init(problem, method), indices)
    return state.fields, jnp.append(costs.ravel()[1:iterations], method.cost(problem, state.fields))


def _update_contrast(method: Method, cost: Cost, search: Conjugate) -> tuple[Contrast, Conjugate]:
    problem, fields = cost.problem, cost.fields
    is_linear = method.closed_form and not problem.subcell
    if is_linear and [term.name for term in cost.terms_in(["contrast"])] == ["state"]:
        return closed_form_contrast(problem, fields), search
    search = search.next(precondition(problem, fields, cost.contrast_gradient()))
    return fields.contrast + contrast_step(cost, search.direction) * search.direction, search


def record(cost: Cost) -> Costs:
    values = cost.values(cost.fields)
    return jnp.stack([cost.combine(values), *values])
