"""The loop of CSI, MR-CSI and CC-CSI: a conjugate-gradient step in j, then one in χ.

Numbers in brackets are those of the equations in Sun, Kooij and Yarovoy (2018).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    Scalar,
    Stack,
    contract,
    energy,
    expanded,
    held_constant,
    inner,
    ratio,
    root,
    squared,
    unit,
)
from jaxccsi.base.devices import Program, ShortProgram, map_matrices
from jaxccsi.cost.functional import CONTRAST, Cost
from jaxccsi.cost.library import is_state_term
from jaxccsi.cost.paper import born_sources
from jaxccsi.cost.term import Variables
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.operators import Patterns, combined, projected
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.sharding import Placement
from jaxccsi.solvers import steps
from jaxccsi.solvers.coordinates import Coordinates, as_vector, probed_curvatures
from jaxccsi.solvers.objective import PAPER_ITERATIONS, Costs, Objective, record
from jaxccsi.solvers.solver import Guess, Point, Records, Solver
from jaxccsi.solvers.steps import Conjugate, alpha, contrast_step, follow, moved

LONGEST_CHUNK = 32
CHUNKS_PER_CHECK = 8  # the steps are short, so only many show how far there is to go
BRIEF = 1.2e7  # values of a stack times iterations, which take about as long as compiling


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
        variables, variable_search: The terms' own unknowns by the term's name, and their search.
        steps: How many iterations led here.
    """

    fields: Fields
    source_search: Conjugate
    contrast_search: Conjugate
    parameters: PyTree
    subspace: Subspace | None
    variables: Variables
    variable_search: Conjugate
    steps: Int[Array, ""]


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
    method: Objective,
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
        contrast, unknown = method.contrast_of(problem, parameters), as_vector(parameters)[0]
    else:
        contrast = closed_form_contrast(problem, fields) if contrast is None else contrast
        contrast = unknown = method.bounds.clip(problem, contrast)
    searches = Conjugate.empty(fields.sources), Conjugate.empty(unknown)
    variables = method.first_variables(problem)
    own = variables, Conjugate.empty(as_vector(variables)[0])
    return State(
        fields._replace(contrast=contrast), *searches, parameters, subspace, *own, jnp.int32(0)
    )


def step(problem: Problem, method: Objective, state: State) -> tuple[State, Costs]:
    """One iteration, and the costs after it."""
    state, _ = _update(problem, method, state)
    return state, record(_cost(problem, method, state))


def _cost(problem: Problem, method: Objective, state: State) -> Cost:
    return method.at(state.variables, state.steps).frozen_at(problem, state.fields)


def _update(problem: Problem, method: Objective, state: State) -> tuple[State, Costs]:
    """Its costs are those before the update, which the gradient needs anyway."""
    before = _cost(problem, method, state)
    if not method.is_direct:
        state = update_sources(before, state)
        state = update_contrast(method, _cost(problem, method, state), state)
        if state.variables:
            state = update_variables(_cost(problem, method, state), state)
    return state._replace(steps=state.steps + 1), record(before)


def update_sources(cost: Cost, state: State) -> State:
    """(5) to (10): j += α ν, and with it e += α G ν and Φ j += α Φ ν."""
    gradient = cost.source_gradient()
    gradient = state.subspace.free_part(gradient) if state.subspace else gradient
    search = state.source_search.next(gradient, keep=1)
    change = follow(cost.problem, search.direction)
    fields = moved(state.fields, change, alpha(cost, gradient, change))
    return state._replace(fields=fields, source_search=search)


def update_contrast(method: Objective, cost: Cost, state: State) -> State:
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
        search, as_printed = _contrast_search(method, cost, state)
        step = contrast_step(cost, search.direction, as_printed)
        contrast = fields.contrast + step * search.direction
    contrast = method.at(state.variables, state.steps).constrained(problem, contrast)
    fields = fields._replace(contrast=contrast)
    return state._replace(fields=fields, contrast_search=search, parameters=parameters)


def _contrast_search(method: Objective, cost: Cost, state: State) -> tuple[Conjugate, Any]:
    """(17) and (13), and whether this iteration is as printed.

    The printed one need not converge. Its direction counts on cells that the bounds then put back,
    and its line search moves η^D, which its gradient holds. So once the paper's number of
    iterations is done, those cells are left out of the direction, and η^D is held in both.
    """
    problem, fields, model = cost.problem, state.fields, cost.problem.model
    gradient, as_printed = cost.contrast_gradient(), state.steps < PAPER_ITERATIONS
    as_printed |= bool(method.proxes)  # there a solution is a fixed point, and no minimum
    is_blocked = method.bounds.box(problem).blocks(
        model.maps(fields.contrast), -model.maps(gradient)
    )

    def free(values: Contrast) -> Contrast:
        return model.join(jnp.where(is_blocked & ~as_printed, 0, model.maps(values)))

    search = state.contrast_search.next(free(precondition(problem, fields, free(gradient))))
    return search._replace(direction=free(search.direction)), as_printed


def update_variables(cost: Cost, state: State) -> State:
    variables, search = steps.variable_step(cost, state.variables, state.variable_search)
    return state._replace(variables=variables, variable_search=search)


def _advance(
    problem: Problem, method: Objective, state: State, count: int
) -> tuple[State, Float[Array, "iteration value"]]:
    """Run up to LONGEST_CHUNK iterations, without recompiling for their number.

    Returns the record after each; rows beyond ``count`` mean nothing.
    """

    def body(index: int, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, values = _update(problem, method, carry[0])
        return state, carry[1].at[index].set(values)

    records = jnp.zeros((LONGEST_CHUNK + 1, len(method.terms) + 1), problem.illumination.dtype)
    state, records = lax.fori_loop(0, count, body, (state, records))
    return state, records.at[count].set(record(_cost(problem, method, state)))[1:]


advance = Program(_advance, donate_argnames="state")
advance_briefly = Program(_advance, level=1, donate_argnames="state")


def _has_closed_form(method: Objective, cost: Cost) -> bool:
    """CSI's formula minimizes the paper's state term, so no other may depend on χ."""
    if not method.closed_form or cost.problem.subcell:
        return False
    return [is_state_term(term) for term in cost.terms_in(CONTRAST)] == [True]


class PolakRibiere(Solver):
    """The paper's solver: conjugate gradients in the sources and in the contrast, in turn.

    Args:
        is_brief: Internal. The run is short, so it compiles in half the time.
    """

    is_brief: bool = eqx.field(default=False, static=True)

    has_sources: ClassVar[bool] = True
    most_steps: ClassVar[int] = 20_000

    def init(self, problem: Problem, method: Objective, start: Guess) -> State:
        return init(problem, method, *start)

    def step(self, problem: Problem, method: Objective, state: State) -> tuple[State, Costs]:
        return step(problem, method, state)

    def prepared(self, problem: Problem, placement: Placement | None, steps: float) -> PolakRibiere:
        return replace(self, is_brief=bool(steps * problem.incident.size < BRIEF))

    def longest_chunk(self, problem: Problem) -> int:
        return LONGEST_CHUNK

    @property
    def _program(self) -> Program:
        return advance_briefly if self.is_brief else advance

    def advance(
        self, problem: Problem, method: Objective, state: State, count: int
    ) -> tuple[State, Records]:
        return self._program(problem, method, state, count)

    def compiler(
        self, problem: Problem, method: Objective, placement: Placement | None
    ) -> Callable[[], Any]:
        blank = init.jitted.eval_shape(problem, method)
        if placement:
            layout = _layout(placement, blank)
            blank = jax.tree.map(lambda leaf, where: leaf.update(sharding=where), blank, layout)
        return self._program.compiler(problem, method, blank, 1)

    def laid_out(self, state: State, placement: Placement | None) -> State:
        return jax.device_put(state, placement and _layout(placement, state))

    def approach(
        self, problem: Problem, method: Objective, state: State, most: Any
    ) -> tuple[State, Scalar]:
        return _approach(problem, method, self, state, most)

    def point(self, problem: Problem, method: Objective, state: State) -> Point:
        """χ with the variables, and the two parts of j."""
        fields, coordinates = state.fields, Coordinates(problem, method)
        vector = coordinates.vector(fields.contrast, state.parameters, state.variables)
        unknowns = [vector, fields.sources.real, fields.sources.imag]
        in_maps, in_sources = _state_curvatures(problem, fields)
        value = _cost(problem, method, state).in_variables()
        first = coordinates.curvatures(vector, in_maps, probed_curvatures(value, state.variables))
        limits = None if method.proxes else coordinates.limits(vector)
        gradients = self.gradients(problem, method, state, unknowns)
        return Point.of(unknowns, gradients, [first, in_sources, in_sources], limits)

    def gradients(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> list[Array]:
        """With a prox, χ must instead be a fixed point of its update."""
        in_maps, weights = held_constant(_state_curvatures(problem, state.fields))
        fields, _, variables = self.solution(problem, method, state, unknowns)
        state = state._replace(fields=fields, variables=variables)
        cost, model = _cost(problem, method, state), problem.model
        in_sources, coordinates = cost.source_gradient(), Coordinates(problem, method)
        if subspace := state.subspace and Subspace.of(problem, method.subspace or 0):
            fixed = fields.sources - subspace.free_part(fields.sources)
            in_sources = subspace.free_part(in_sources) + weights * (fixed - subspace.determined)
        if method.proxes:
            afresh = state._replace(contrast_search=Conjugate.empty(fields.contrast))
            updated = update_contrast(method, cost, afresh).fields.contrast
            in_maps = in_maps * model.maps(fields.contrast - updated)
        else:
            in_maps = model.maps(cost.contrast_gradient())
        pull_back = jax.vjp(lambda z: (coordinates.maps(z), coordinates.variables(z)), unknowns[0])[
            1
        ]
        (first,) = pull_back((in_maps, jax.grad(cost.in_variables())(variables)))
        return [first, in_sources.real, in_sources.imag]

    def solution(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> tuple[Fields, PyTree, Variables]:
        coordinates, (vector, *parts) = Coordinates(problem, method), unknowns
        fields = problem.fields(lax.complex(*parts), coordinates.contrast(vector))
        return fields, coordinates.parameters(vector), coordinates.variables(vector)


@partial(Program, level=2)
def _approach(
    problem: Problem, method: Objective, solver: PolakRibiere, before: State, most: Any
) -> tuple[State, Scalar]:
    def chunk(index: Array, state: State) -> State:
        count = jnp.clip(most - index * LONGEST_CHUNK, 0, LONGEST_CHUNK)
        return advance(problem, method, state, count)[0]

    state = lax.fori_loop(0, CHUNKS_PER_CHECK, chunk, before)
    sources, _, _, contrast = state.fields
    change = root(ratio(energy(contrast - before.fields.contrast), energy(contrast)))
    change *= CHUNKS_PER_CHECK * LONGEST_CHUNK / (state.steps - before.steps).astype(change.dtype)
    # e and Φ j follow j by updates, whose rounding errors would add up.
    state = state._replace(fields=problem.fields(sources, contrast))
    # A loop that stands still may also be stuck, which only its gradients tell.
    return state, jnp.maximum(change, solver.point(problem, method, state).distance)


def _state_curvatures(problem: Problem, fields: Fields) -> tuple[Array, Array]:
    """The state term's, in the maps and in the sources."""
    weights = 2 * expanded(ratio(1, energy(born_sources(problem, fields), keep=1)), fields.sources)
    power = problem.unknowns.summing(weights * squared(fields.total_field))
    return problem.model.curvatures(power), weights


def _layout(placement: Placement, state: State) -> State:
    """The stacks and the data are shared out, and each device has the whole contrast."""
    stacks, layout = placement.stacks, jax.tree.map(lambda _: placement.replicated, state)
    fields = layout.fields._replace(sources=stacks, total_field=stacks, received=stacks)
    return layout._replace(fields=fields, source_search=Conjugate(stacks, stacks))  # type: ignore[arg-type]
