"""The loop of CSI, MR-CSI and CC-CSI: a conjugate-gradient step in j, then one in χ.

Numbers in brackets are those of the equations in Sun, Kooij and Yarovoy (2018).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    Stack,
    contract,
    energy,
    expanded,
    held_constant,
    inner,
    ratio,
    squared,
    unit,
)
from jaxccsi.base.devices import Program, ShortProgram, map_matrices
from jaxccsi.cost.functional import CONTRAST, Cost
from jaxccsi.cost.library import is_state_term
from jaxccsi.cost.paper import born_sources
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.operators import Patterns, combined, projected
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.solvers import steps
from jaxccsi.solvers.method import Costs, Method, record
from jaxccsi.solvers.steps import (
    Conjugate,
    alpha,
    as_vector,
    contrast_step,
    follow,
    moved,
    probed_diagonal,
)

LONGEST_CHUNK = 32


class Subspace(eqx.Module):
    """The leading right singular vectors of each source's own Φ, and the sources along them."""

    patterns: Patterns  # orthonormal
    projectors: Complex[Array, "frequency source rank rank"]
    determined: Stack

    @classmethod
    def of(cls, problem: Problem, level: float) -> Subspace:
        """Singular values count down to ``level`` times the largest."""
        mixing, patterns = phi_factors(problem)
        weights = problem.readings.observed(jnp.ones_like(problem.scattered))
        matrices = weights[..., None] * mixing[:, None]
        inverses = map_matrices(partial(jnp.linalg.pinv, rtol=level), matrices)
        shares = contract("fskr,fsr->fsk", inverses, problem.scattered)
        projectors = contract("fskr,fsrl->fskl", inverses, matrices)
        return cls(patterns, projectors, combined(shares, patterns.conj()))

    def free_part(self, sources: Stack) -> Stack:
        shares = contract("fskl,fsl->fsk", self.projectors, projected(sources, self.patterns))
        return sources - combined(shares, self.patterns.conj())


class State(NamedTuple):
    """All that the loop carries from one iteration to the next, as a pytree.

    Attributes:
        fields: j, e, Φ j and χ.
        source_search, contrast_search: The last ``gradient`` and ``direction`` of each update.
        parameters: Those of ``Method.with_contrast``, or None.
        subspace: The part of the sources that ``som`` keeps fixed, or None.
    """

    fields: Fields
    source_search: Conjugate
    contrast_search: Conjugate
    parameters: PyTree = None
    subspace: Subspace | None = None


def back_propagate(problem: Problem) -> Stack:
    """(20): for each frequency and source, the multiple of Φᴴ y that best explains y."""
    sources = problem.radiate_adjoint(unit(problem.scattered))
    predicted = problem.radiate(unit(sources))
    scale = ratio(inner(predicted, problem.scattered, keep=2), energy(predicted, keep=2))
    return expanded(scale, sources) * unit(sources)


def precondition(problem: Problem, fields: Fields, gradient: Contrast) -> Contrast:
    """(17): the real part over Σ |e|², and the imaginary part over Σ (ω₁/ω)² |e|²."""
    return problem.model.precondition(
        gradient, problem.unknowns.summing(squared(fields.total_field))
    )


def closed_form_contrast(problem: Problem, fields: Fields) -> Contrast:
    """(22): Σ j ē over the denominators of (17), the χ that best explains j = χ e."""
    return precondition(
        problem, fields, problem.collect(fields.sources * fields.total_field.conj())
    )


@ShortProgram
def init(
    problem: Problem,
    method: Method,
    sources: Stack | None = None,
    contrast: Contrast | None = None,
) -> State:
    """(20) to (22), for whichever of j and χ is not given."""
    subspace = Subspace.of(problem, method.subspace) if method.subspace else None
    if subspace:
        sources = subspace.determined + (0 if sources is None else subspace.free_part(sources))
    fields = problem.fields(
        back_propagate(problem) if sources is None else sources, problem.model.zero
    )
    if (parameters := method.first_parameters(problem)) is not None:
        contrast, unknown = (
            method.contrast_of(problem, parameters),
            steps.as_vector(parameters)[0],
        )
    else:
        contrast = closed_form_contrast(problem, fields) if contrast is None else contrast
        contrast = unknown = method.bounds.clip(problem, contrast)
    searches = Conjugate.empty(fields.sources), Conjugate.empty(unknown)
    return State(fields._replace(contrast=contrast), *searches, parameters, subspace)


def step(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    """One iteration, and the costs after it."""
    state, _ = _update(problem, method, state)
    return state, record(method.frozen_at(problem, state.fields))


def _update(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    """Its costs are those before the update, which the gradient needs anyway."""
    before = method.frozen_at(problem, state.fields)
    if not method.is_direct:
        state = update_sources(before, state)
        state = update_contrast(method, method.frozen_at(problem, state.fields), state)
    return state, record(before)


def update_sources(cost: Cost, state: State) -> State:
    """(5) to (10): j += α ν, and with it e += α G ν and Φ j += α Φ ν."""
    gradient = cost.source_gradient()
    gradient = state.subspace.free_part(gradient) if state.subspace else gradient
    search = state.source_search.next(gradient, keep=1)
    change = follow(cost.problem, search.direction)
    fields = moved(state.fields, change, alpha(cost, gradient, change))
    return state._replace(fields=fields, source_search=search)


def update_contrast(method: Method, cost: Cost, state: State) -> State:
    """(12) to (19): χ += β ν^χ; then the prox, and then the bounds."""
    problem, fields = cost.problem, state.fields
    search, parameters = state.contrast_search, state.parameters
    if parameters is not None:
        contrast_of = partial(method.contrast_of, problem)
        parameters, search = steps.parameter_step(cost, contrast_of, parameters, search)
        contrast = contrast_of(parameters)
    elif _has_closed_form(method, cost):
        contrast = closed_form_contrast(problem, fields)
    else:
        search = search.next(precondition(problem, fields, cost.contrast_gradient()))
        contrast = fields.contrast + contrast_step(cost, search.direction) * search.direction
    fields = fields._replace(contrast=method.constrained(problem, contrast))
    return state._replace(fields=fields, contrast_search=search, parameters=parameters)


def _advance(
    problem: Problem, method: Method, state: State, count: int
) -> tuple[State, Float[Array, "iteration value"]]:
    """Run up to LONGEST_CHUNK iterations, without recompiling for their number.

    Returns the record after each; rows beyond ``count`` mean nothing.
    """

    def body(index: int, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, values = _update(problem, method, carry[0])
        return state, carry[1].at[index].set(values)

    records = jnp.zeros((LONGEST_CHUNK + 1, len(method.terms) + 1), problem.illumination.dtype)
    state, records = lax.fori_loop(0, count, body, (state, records))
    return state, records.at[count].set(record(method.frozen_at(problem, state.fields)))[1:]


advance = Program(_advance, donate_argnames="state")
advance_briefly = Program(
    _advance, level=1, donate_argnames="state"
)  # it compiles in half the time


def _has_closed_form(method: Method, cost: Cost) -> bool:
    """CSI's formula minimizes the paper's state term, so no other may depend on χ."""
    if not method.closed_form or cost.problem.subcell:
        return False
    return [is_state_term(term) for term in cost.terms_in(CONTRAST)] == [True]


# The condition that a solution meets, for ``solve``.


def holds_bounds(method: Method) -> bool:
    """Whether the condition is that the gradient vanishes wherever no bound holds the contrast."""
    return not (method.parametrization or method.proxes)


def unknowns(problem: Problem, method: Method, state: State) -> tuple[list[Array], list[Array]]:
    """χ or its parameters, and the two parts of j; and the state term's curvature in each."""
    fields, model = state.fields, problem.model
    weights = 2 * expanded(ratio(1, energy(born_sources(problem, fields), keep=1)), fields.sources)
    first = model.maps(fields.contrast)
    curvatures = model.curvatures(problem.unknowns.summing(weights * squared(fields.total_field)))
    if method.parametrization:
        first, rebuilt = as_vector(state.parameters)
        pull_back = jax.vjp(lambda v: model.maps(method.contrast_of(problem, rebuilt(v))), first)[1]
        curvatures = probed_diagonal(lambda maps: pull_back(maps)[0], curvatures)
    return [first, fields.sources.real, fields.sources.imag], [curvatures, weights, weights]


def gradients(problem: Problem, method: Method, state: State, point: list[Array]) -> list[Array]:
    """With a prox, χ must instead be a fixed point of its update."""
    fields, _ = solution(problem, method, state, point)
    cost, model = method.frozen_at(problem, fields), problem.model
    in_sources, (_, (curvatures, weights, _)) = (
        cost.source_gradient(),
        held_constant(unknowns(problem, method, state)),
    )
    if subspace := state.subspace and Subspace.of(problem, method.subspace or 0):
        fixed = fields.sources - subspace.free_part(fields.sources)
        in_sources = subspace.free_part(in_sources) + weights * (fixed - subspace.determined)
    if method.proxes:
        afresh = state._replace(fields=fields, contrast_search=Conjugate.empty(fields.contrast))
        updated = update_contrast(method, cost, afresh).fields.contrast
        first = curvatures * model.maps(fields.contrast - updated)
    else:
        pull_back = jax.vjp(
            lambda z: model.maps(_contrast(problem, method, state, z)[0]), point[0]
        )[1]
        (first,) = pull_back(model.maps(cost.contrast_gradient()))
    return [first, in_sources.real, in_sources.imag]


def solution(
    problem: Problem, method: Method, state: State, point: list[Array]
) -> tuple[Fields, PyTree]:
    contrast, parameters = _contrast(problem, method, state, point[0])
    return problem.fields(lax.complex(*point[1:]), contrast), parameters


def _contrast(
    problem: Problem, method: Method, state: State, unknown: Array
) -> tuple[Contrast, PyTree]:
    if not method.parametrization:
        return problem.model.join(unknown), None
    parameters = as_vector(state.parameters)[1](unknown)
    return method.contrast_of(problem, parameters), parameters
