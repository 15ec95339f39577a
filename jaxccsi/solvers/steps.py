"""Which way to go, and how far: α in the sources, and β in the contrast or its parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    PerSource,
    Scalar,
    Stack,
    energy,
    expanded,
    inner,
    ratio,
    root,
    squared,
)
from jaxccsi.cost.functional import CONTRAST, SOURCES, Cost, Part
from jaxccsi.cost.term import Held, Residual, Term, Variables, depends, is_affine
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.solvers import line_search
from jaxccsi.solvers.coordinates import as_vector, probed_curvatures, probed_diagonal
from jaxccsi.solvers.line_search import Line

JAMMED = 1e4  # ‖ν‖/‖g‖, from which the direction starts anew


class Conjugate(NamedTuple):
    """The last gradient g, and the direction ν that was made of it."""

    gradient: Inexact[Array, "*shape"]
    direction: Inexact[Array, "*shape"]

    @classmethod
    def empty(cls, like: Inexact[Array, "*shape"]) -> Conjugate:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like))

    def next(self, gradient: Inexact[Array, "*shape"], keep: int = 0) -> Conjugate:
        """(7) and (13): ν = g + Re⟨g, g − g_last⟩/‖g_last‖² · ν_last, and at first ν = g.

        There is one factor per index of the first ``keep`` axes.
        """
        factor = ratio(inner(gradient, gradient - self.gradient, keep), energy(self.gradient, keep))
        # A factor that stays above 1, as in MR-CSI at a bound, would jam ν until it overflows.
        factor *= energy(self.direction, keep) <= JAMMED**2 * energy(self.gradient, keep)
        return Conjugate(gradient, gradient + expanded(factor, gradient) * self.direction)


def source_step(cost: Cost, direction: Stack) -> PerSource:
    """α of (36), as the loop takes it: one real number per frequency and source.

    Args:
        cost: From ``Method.frozen_at``.
        direction: ν, shaped like the sources.
    """
    return alpha(cost, cost.source_gradient(), follow(cost.problem, direction))


def contrast_step(cost: Cost, direction: Contrast, renormalize: Any = True) -> Scalar:
    """β, as the loop takes it: the first minimum of (19), by Brent's method.

    Args:
        cost: From ``Method.frozen_at``.
        direction: ν^χ, shaped like the contrast.
        renormalize: Let η^D follow the contrast, as the paper does.
    """
    line = _along(cost, CONTRAST, Fields._make([None] * 3 + [direction]), renormalize)
    return line_search.minimize(line, small_step(cost.fields.contrast, direction))


def follow(problem: Problem, direction: Stack) -> Part:
    """ν, G ν and Φ ν: how j, e and Φ j change along a direction in j."""
    return Fields._make([direction, problem.green(direction), problem.radiate(direction), None])


def alpha(cost: Cost, gradient: Stack, change: Part) -> PerSource:
    """(36): α = −Re⟨g, ν⟩ / 2 (a₂ + b₂ + c₂), with a curvature for every further term."""
    slopes, curvature = inner(gradient, change.sources, keep=2), _curvature(cost, change)
    if all(term.has_closed_form_step for term in cost.terms_in(SOURCES)):
        return -ratio(slopes, 2 * curvature)
    # Other terms may couple the sources or not be quadratic, so search along all steps together.
    # Where they are separable affine residuals, that search returns exactly 1.
    sizes = lax.stop_gradient(ratio(energy(cost.fields.sources, 2), energy(change.sources, 2)))
    flat = -jnp.sign(slopes) * jnp.sqrt(sizes) / 100
    steps = jnp.where(curvature > 0, -ratio(slopes, 2 * curvature), flat)
    line = _along(cost, SOURCES, _scaled(change, steps))
    return steps * line_search.minimize(line, jnp.ones((), steps.dtype))


def small_step(contrast: Contrast, direction: Contrast) -> Scalar:
    """The first trial of a line search that has no curvature to go by."""
    size, length = lax.stop_gradient((energy(contrast), energy(direction)))
    return jnp.sqrt(ratio(jnp.where(size > 0, size, 1), length)) / 100


def moved(point: Part, change: Part, steps: Scalar | PerSource) -> Part:
    """(6) and (10): each member plus the steps times its change."""
    return eqx.apply_updates(point, _scaled(change, steps))


def _scaled(change: Part, steps: Scalar | PerSource) -> Part:
    return jax.tree.map(lambda member: expanded(steps, member) * member, change)


def _curvature(cost: Cost, change: Part) -> PerSource:
    """Half the second derivative along a change of the sources, for each (frequency, source)."""
    total = jnp.zeros(cost.fields.sources.shape[:2], cost.fields.contrast.real.dtype)
    for term, held, factor in cost.weighted():
        weight = expanded(factor * held.normalization, total)
        if term.has_closed_form_step and cost.use_hand_derived:
            direction = eqx.combine(change, cost.fields)
            total += weight * term.curvature(cost.problem, cost.fields, held, direction)
            continue
        output, point = cost.restricted(partial(term.output, held=held), SOURCES)
        if not depends(output, point):
            continue
        if term.residual and jax.eval_shape(output, point).shape[:2] == total.shape:
            total += weight * energy(jax.jvp(output, (point,), (change,))[1], keep=2)
        else:
            total += factor * _row_sums(cost, term, held, change).clip(min=0) / 2
    return total


def _row_sums(cost: Cost, term: Term, held: Held, change: Part) -> PerSource:
    """Row sums of the Hessian in the steps: its diagonal, if the term couples no sources."""
    value, point = cost.restricted(partial(term.value, held=held), SOURCES)
    slopes = jax.grad(lambda steps: value(moved(point, change, steps)))
    zeros = jnp.zeros(cost.fields.sources.shape[:2], cost.fields.contrast.real.dtype)
    return jax.grad(lambda steps: slopes(steps).sum())(zeros)


def _along(cost: Cost, members: Fields, change: Part, renormalize: Any = None) -> Line:
    """The cost as a function of the step along a ``change`` of some ``members`` of the fields."""
    lines = [_term_along(cost, *pair, members, change, renormalize) for pair in cost.pairs]
    return lambda step: cost.combine([line(step).astype(step.dtype) for line in lines])


def _term_along(
    cost: Cost, term: Term, held: Held, members: Fields, change: Part, renormalize: Any
) -> Line:
    """Σ η ‖r‖² for a residual. With ``renormalize``, η moves with the step, as in (19)."""
    if not term.residual:
        value, point = cost.restricted(partial(term.value, held=held), members)
        return lambda step: value(moved(point, change, step))
    residual = cost.restricted(partial(term.output, held=held), members)
    norms = _squared_norms(*residual, change, term.kept_axes)
    if renormalize is None or term.relative_to is None:
        return lambda step: jnp.sum(held.normalization * norms(step))
    denominators = _squared_norms(*cost.restricted(term.relative_to, members), change, keep=1)
    return lambda step: ratio(norms(step), denominators(renormalize * step)).sum()


def _squared_norms(
    residual: Callable[[Part], Residual], point: Part, change: Part, keep: int
) -> Callable[[Scalar], Float[Array, "..."]]:
    """‖r‖² along the change. That of an affine r is a parabola, whose three numbers are enough."""
    if not is_affine(residual, point):
        return lambda step: energy(residual(moved(point, change, step)), keep)
    start, slope = jax.jvp(residual, (point,), (change,))
    constant, linear, square = energy(start, keep), inner(start, slope, keep), energy(slope, keep)
    return lambda step: constant + step * (2 * linear + step * square)


def parameter_step(
    cost: Cost, contrast_of: Callable[[PyTree], Contrast], parameters: PyTree, search: Conjugate
) -> tuple[PyTree, Conjugate]:
    """With J = ∂χ/∂θ and D the denominators of (17), the gradient is Jᵀg / diag(Jᵀ D J).

    Directions are measured by the change of χ that they make, so the parameters' units do not
    matter. If the parameters are the cells themselves, this is the paper's step.
    """
    problem, model = cost.problem, cost.problem.model
    vector, rebuilt = as_vector(parameters)
    maps, pull_back = jax.vjp(lambda numbers: model.maps(contrast_of(rebuilt(numbers))), vector)
    diagonal = partial(probed_diagonal, lambda maps: pull_back(maps)[0])
    (gradient,) = pull_back(model.maps(cost.contrast_gradient()))
    stiffness = diagonal(
        model.curvatures(problem.unknowns.summing(squared(cost.fields.total_field)))
    )
    units = root(diagonal(jnp.ones_like(maps)))
    search = search.next(units * ratio(gradient, stiffness))
    direction = ratio(search.direction, units)
    step = line_search.minimize(
        lambda step: cost.in_contrast(contrast_of(rebuilt(vector + step * direction)), True),
        small_step(cost.fields.contrast, search.direction),
    )
    return rebuilt(vector + step * direction), search


def variable_step(
    cost: Cost, variables: Variables, search: Conjugate
) -> tuple[Variables, Conjugate]:
    """The like in the terms' own variables, each scaled by the cost's curvature in it."""
    (vector, rebuilt), value = as_vector(variables), cost.in_variables()
    gradient = as_vector(jax.grad(value)(variables))[0]
    units = root(probed_curvatures(value, variables))
    search = search.next(gradient / units)
    direction = search.direction / units
    step = line_search.minimize(
        lambda step: value(rebuilt(vector + step * direction)), jnp.ones((), vector.dtype)
    )
    return rebuilt(vector + step * direction), search
