"""Gauss-Newton on the contrast alone, with bounds and a line search.

Forward solves eliminate the fields, and the Jacobian comes by reciprocity, so the inner iterations
need no solve. ``init`` and ``step`` are pure, and ``advance`` makes one program of many steps.
Outside of a trace, a step is a few programs with forward solves between them, which threads share
among a CPU's cores.

A prox P enters as one more term, which draws the contrast to P of the last one (regularization by
denoising). The image is P of the contrast.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    HostOnly,
    Maps,
    Scalar,
    Stack,
    energy,
    held_constant,
    ratio,
    root,
)
from jaxccsi.base.devices import Program, ShortProgram
from jaxccsi.base.tracing import select, while_loop
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.paper import data_error
from jaxccsi.cost.penalty import Penalty, needs_operators
from jaxccsi.cost.term import Held, Term
from jaxccsi.forward.jacobian import (
    PATTERN_TOLERANCE,
    Jacobian,
    Linearization,
    ReceiverFields,
    phi_factors,
)
from jaxccsi.forward.operators import Mixing, Patterns
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import equation_of, fields_of, finest_tolerance, predict
from jaxccsi.solvers.method import LOOSE, Accuracy, Costs, Method, Newton, record
from jaxccsi.solvers.steps import as_vector
from jaxccsi.solvers.subproblem import Subproblem, Unknown

LONGEST_CHUNK = 16
SHORTEST_STEP = 0.2
CAUTIOUS_STEPS = 4  # inner steps after a failure, which keep the change short and smooth
DAMPED = Accuracy(inner_steps=64)  # a linear problem is all there is to solve
PROX_WEIGHT = 0.05  # of the squared relative distance to P(χ), against the squared misfit
# A change of the contrast below the first share is too small for the line search to resolve. It is
# taken unless the cost rises by more than the second.
SMALL_CHANGE, SMALL_RISE = 0.03, 0.02
LOOSEST_FIELDS, FIELDS_PER_CHANGE, PATTERNS_PER_FIELDS = 2e-3, 0.01, 20  # tolerances


class State(NamedTuple):
    """All that Gauss-Newton carries from one step to the next, as a pytree."""

    fields: Fields  # of a forward solve on the image
    before_prox: Fields | None
    parameters: PyTree
    patterns: Patterns  # the receivers' fields in the previous contrast
    progress: Progress
    equation: HostOnly  # of the present contrast, with its preconditioners

    @property
    def iterate(self) -> Fields:
        """Where the next step starts."""
        return self.before_prox or self.fields


class Progress(NamedTuple):
    length: Scalar  # of the last step that was taken, as a share of the proposed one
    gain: Scalar  # the share of the reducible cost that it removed
    change: Scalar  # of the contrast that was last proposed, relative to it
    failures: Int[Array, ""]  # of the line search in a row; after two, no step helps
    steps: Int[Array, ""]


class Proposal(NamedTuple):
    start: Unknown
    target: Unknown
    held: tuple[Held, ...]
    cost: Scalar  # at the start
    acceptable: Scalar  # a trial must cost less
    change: Scalar
    tolerance: Scalar  # of the fields


class Trial(NamedTuple):
    length: Scalar
    cost: Scalar
    is_accepted: Bool[Array, ""]
    goes_on: Bool[Array, ""]


def init(
    problem: Problem, method: Method, sources: Stack | None = None, contrast: Contrast | None = None
) -> State:
    """From a ``contrast``, or an empty image. The sources always come from a forward solve."""
    shared, receivers = _shared(problem, method), _receivers(problem, method)
    contrast, parameters, progress, tolerance = _first(shared, method, contrast)
    prediction = predict(problem, contrast, None, tolerance)
    fields = prediction.fields(contrast)
    patterns = fields.total_field if receivers.excitations is None else receivers.excitations
    before_prox = fields if method.proxes else None
    return State(fields, before_prox, parameters, patterns, progress, HostOnly(prediction.equation))


def step(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    """One step, and the costs after it."""
    shared, receivers, start = _shared(problem, method), _receivers(problem, method), state.iterate
    equation = state.equation.value or equation_of(problem, start.contrast)
    tolerance: float | Scalar = PATTERN_TOLERANCE
    if _settings(method).accuracy is None:
        tolerance = PATTERNS_PER_FIELDS * _converging_tolerance(problem, state.progress)
    patterns = receivers.patterns(equation, start.total_field, state.patterns, tolerance)
    state = state._replace(patterns=patterns, equation=HostOnly())
    proposal, trial = propose(shared, method, state, receivers.mixing)

    trial, field, equation_there = _search(
        *held_constant((problem, method, start, proposal, trial))
    )
    field = select(trial.is_accepted, field, start.total_field)
    contrast, parameters, progress = _taken(shared, method, state.progress, proposal, trial)
    moved = image = fields_of(problem, contrast, field, proposal.tolerance)
    if method.proxes:
        contrast = _proxed(problem, method, contrast)
        image = predict(problem, contrast, field, proposal.tolerance).fields(contrast)
    equation_there = select(trial.is_accepted, equation_there, HostOnly(equation))
    before_prox = moved if method.proxes else None
    state = State(image, before_prox, parameters, patterns, progress, equation_there)
    return state, _costs(shared, method, image)


@Program
def advance(
    problem: Problem, method: Method, state: State, count: int, tolerance: float, enough: float
) -> tuple[State, Float[Array, "step value"], Int[Array, ""]]:
    """Up to LONGEST_CHUNK steps as one program, their costs and misfits, and how many it took.

    It ends at a step that gains less than the ``tolerance``, or whose misfit is low ``enough``.
    """

    def goes_on(carry: tuple[State, Array, Array]) -> Bool[Array, ""]:
        state, records, done = carry
        is_over = has_settled(state.progress, tolerance) | (records[done - 1, -1] <= enough)
        return (done == 0) | ((done < count) & ~is_over)

    def one_more(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, costs = step(problem, method, carry[0])
        weights = problem.readings.frequency_weights()
        misfit = root(energy(weights * data_error(problem, state.fields)))
        return state, carry[1].at[carry[2]].set(jnp.append(costs, misfit)), carry[2] + 1

    records = jnp.zeros((LONGEST_CHUNK, len(method.terms) + 2), problem.illumination.dtype)
    return lax.while_loop(goes_on, one_more, (state, records, jnp.int32(0)))


def has_settled(progress: Progress, tolerance: float) -> Bool[Array, ""]:
    return (progress.failures > 1) | ((progress.failures == 0) & (progress.gain < tolerance))


def compiler(problem: Problem, method: Method) -> Callable[[], Any]:
    """Of the largest program of a step, to run while the first fields are solved."""
    shared, receivers = _shared(problem, method), _receivers(problem, method)
    _, parameters, progress, _ = _first(shared, method, problem.model.zero)
    fields = problem.shapes
    patterns = fields.total_field if receivers.excitations is None else receivers.excitations
    state = State(
        fields, fields if method.proxes else None, parameters, patterns, progress, HostOnly()
    )
    return propose.compiler(shared, method, state, receivers.mixing)


@partial(Program, level=1)
def propose(
    problem: Problem, method: Method, state: State, mixing: Mixing
) -> tuple[Proposal, Trial]:
    """The minimum of the linearized cost, and the state of a line search that has yet to begin."""
    newton, progress, fields = _settings(method), state.progress, state.iterate
    subproblem = linearized(problem, method, state, mixing)
    cost = subproblem.cost
    misfit = root(energy(problem.readings.frequency_weights() * data_error(problem, fields)))
    steps = (DAMPED if newton.damping is not None else Accuracy()).inner_steps
    period, tolerance = Accuracy().period, _converging_tolerance(problem, progress)
    if accuracy := newton.accuracy:
        is_far = misfit > newton.loose_above
        steps = jnp.where(is_far, LOOSE.inner_steps, accuracy.inner_steps).astype(int)
        period = jnp.where(is_far, LOOSE.period, accuracy.period).astype(int)
        tolerance = jnp.maximum(accuracy.tolerance, accuracy.per_misfit * misfit).astype(
            misfit.dtype
        )
    useful_steps = jnp.where(progress.failures > 0, CAUTIOUS_STEPS, steps)
    limits = None if method.parametrization else method.bounds.box(problem, newton.ceiling)
    target = subproblem.minimum(limits, steps, useful_steps, period, newton.damping)

    maps = subproblem.maps + subproblem.to_maps(target - subproblem.start)
    change = root(
        ratio(energy(maps - subproblem.maps), jnp.maximum(energy(maps), energy(subproblem.maps)))
    )
    before = acceptable = cost(fields)
    if accuracy is None:
        acceptable = before + SMALL_RISE * (change < SMALL_CHANGE) * jnp.abs(before)
    if newton.damping is not None:  # Born's step is taken, however poor it is
        acceptable = jnp.where(subproblem.maps.any(), acceptable, jnp.inf)
    proposal = Proposal(subproblem.start, target, cost.held, before, acceptable, change, tolerance)
    may_move = jnp.asarray(not method.is_direct) | (progress.steps == 0)
    first_length = jnp.minimum(1, 2 * progress.length)
    return proposal, Trial(2 * first_length, before, jnp.asarray(False), may_move)


def linearized(problem: Problem, method: Method, state: State, mixing: Mixing) -> Subproblem:
    fields, is_exact = state.iterate, _settings(method).accuracy is None
    point = Linearization.of(problem, fields.contrast, fields.total_field, mixing, state.patterns)
    to_maps = partial(_maps, problem, method) if method.parametrization else None
    start = as_vector(state.parameters)[0] if to_maps else problem.model.maps(fields.contrast)
    return Subproblem(_cost(problem, method, fields), Jacobian.at(point, is_exact), start, to_maps)


# The condition that a solution meets, for ``solve``.


def holds_bounds(method: Method) -> bool:
    """Whether the condition is that the gradient vanishes wherever no bound holds the contrast."""
    return not method.parametrization


def unknowns(problem: Problem, method: Method, state: State) -> tuple[list[Array], list[Array]]:
    """The unknowns of a state, and the cost's curvature in each."""
    subproblem = linearized(problem, method, state, _receivers(problem, method).mixing)
    return [subproblem.start], [subproblem.curvatures()]


def gradients(problem: Problem, method: Method, state: State, point: list[Array]) -> list[Array]:
    """At a ``point`` that equals the state's, but for its derivative."""
    fields, pull_back = jax.vjp(partial(_fields_at, problem, method, state), point[0])
    return list(pull_back(jax.grad(_cost(problem, method, fields))(fields)))


def solution(
    problem: Problem, method: Method, state: State, point: list[Array]
) -> tuple[Fields, PyTree]:
    contrast = problem.model.join(_maps(problem, method, point[0]))
    contrast = method.constrained(problem, contrast) if method.proxes else contrast
    fields = fields_of(problem, contrast, state.fields.total_field, finest_tolerance(problem))
    return fields, method.parametrization and _parameters(problem, method, point[0])


def _fields_at(problem: Problem, method: Method, state: State, unknown: Unknown) -> Fields:
    contrast = problem.model.join(_maps(problem, method, unknown))
    return fields_of(problem, contrast, state.iterate.total_field, finest_tolerance(problem))


def _search(
    problem: Problem, method: Method, start: Fields, proposal: Proposal, trial: Trial
) -> tuple[Trial, Stack, HostOnly]:
    """Halve the step until it lowers the true cost. Every point on the way is within the bounds."""
    shared = _shared(problem, method)

    def attempt(last: tuple[Trial, Stack, HostOnly]) -> tuple[Trial, Stack, HostOnly]:
        contrast = _halfway(shared, method, proposal, last[0])
        prediction = predict(problem, contrast, start.total_field, proposal.tolerance)
        judged = _judged(shared, method, proposal, last[0], prediction.fields(contrast))
        return judged, prediction.field, HostOnly(prediction.equation)

    return while_loop(lambda last: last[0].goes_on, attempt, (trial, start.total_field, HostOnly()))


@ShortProgram
def _first(
    problem: Problem, method: Method, contrast: Contrast | None
) -> tuple[Contrast, PyTree, Progress, Scalar]:
    newton, one = _settings(method), jnp.ones((), problem.illumination.dtype)
    if (parameters := method.first_parameters(problem)) is not None:
        contrast = method.contrast_of(problem, parameters)
    contrast = problem.model.zero if contrast is None else contrast
    progress = Progress(one, one, one, jnp.int32(0), jnp.int32(0))
    tolerance = _converging_tolerance(problem, progress)
    if accuracy := newton.accuracy:
        tolerance = jnp.maximum(accuracy.tolerance, accuracy.per_misfit * newton.least_misfit)
    contrast = method.bounds.clip(problem, contrast, newton.ceiling)
    return contrast, parameters, progress, tolerance.astype(one.dtype)


@ShortProgram
def _halfway(problem: Problem, method: Method, proposal: Proposal, last: Trial) -> Contrast:
    return problem.model.join(_maps(problem, method, _along(proposal, last.length / 2)))


@ShortProgram
def _judged(
    problem: Problem, method: Method, proposal: Proposal, last: Trial, fields: Fields
) -> Trial:
    problem = replace(problem, drift=None)
    cost = Cost(problem, fields, _terms(method), proposal.held, False)(fields)
    length, is_accepted = last.length / 2, cost < proposal.acceptable
    return Trial(length, cost, is_accepted, ~is_accepted & (length / 2 > SHORTEST_STEP))


@ShortProgram
def _taken(
    problem: Problem, method: Method, progress: Progress, proposal: Proposal, trial: Trial
) -> tuple[Contrast, PyTree, Progress]:
    unknown = _along(proposal, trial.is_accepted * trial.length)
    parameters = method.parametrization and _parameters(problem, method, unknown)
    penalties = (held.frozen for held in proposal.held if isinstance(held.frozen, Penalty))
    reducible = math.prod((penalty.reducible for penalty in penalties), start=proposal.cost)
    progress = Progress(
        jnp.where(trial.is_accepted, trial.length, progress.length),
        jnp.where(trial.is_accepted, ratio(proposal.cost - trial.cost, reducible), progress.gain),
        jnp.where(progress.failures > 0, progress.change, proposal.change),
        jnp.where(trial.is_accepted, 0, progress.failures + 1),
        progress.steps + 1,
    )
    return problem.model.join(_maps(problem, method, unknown)), parameters, held_constant(progress)


@ShortProgram
def _costs(problem: Problem, method: Method, fields: Fields) -> Costs:
    return record(method.frozen_at(problem, fields))


@ShortProgram
def _proxed(problem: Problem, method: Method, contrast: Contrast) -> Contrast:
    return method.constrained(problem, contrast)


def _along(proposal: Proposal, length: Scalar) -> Unknown:
    """A whole step ends exactly on the bounds that the target has reached."""
    return jnp.where(
        length == 1, proposal.target, proposal.start + length * (proposal.target - proposal.start)
    )


def _parameters(problem: Problem, method: Method, vector: Unknown) -> PyTree:
    return as_vector(method.first_parameters(problem))[1](vector)


def _maps(problem: Problem, method: Method, unknown: Unknown) -> Maps:
    if not method.parametrization:
        return unknown
    return problem.model.maps(method.contrast_of(problem, _parameters(problem, method, unknown)))


def _terms(method: Method) -> tuple[Term, ...]:
    if not method.proxes:
        return method.terms

    def anchor(problem: Problem, fields: Fields) -> tuple[Contrast, Scalar]:
        frequencies = problem.mask.any(axis=(1, 2)).sum(dtype=problem.illumination.dtype)
        weight = root(ratio(PROX_WEIGHT * frequencies, energy(fields.contrast)))
        return method.constrained(problem, fields.contrast), weight

    def distance(problem: Problem, fields: Fields, frozen: tuple[Contrast, Scalar]) -> Contrast:
        return frozen[1] * (fields.contrast - frozen[0])

    return (*method.terms, Term(distance, name="prox", residual=True, frozen=anchor))


def _cost(problem: Problem, method: Method, fields: Fields) -> Cost:
    return Cost.at(replace(problem, drift=None), fields, _terms(method))


def _converging_tolerance(problem: Problem, progress: Progress) -> Scalar:
    """The fields are solved more closely as the steps get shorter."""
    return (FIELDS_PER_CHANGE * progress.change).clip(finest_tolerance(problem), LOOSEST_FIELDS)


def _settings(method: Method) -> Newton:
    assert method.newton
    return method.newton


def _receivers(problem: Problem, method: Method) -> ReceiverFields:
    return _settings(method).receivers or ReceiverFields(*phi_factors(problem))


def _shared(problem: Problem, method: Method) -> Problem:
    """As little of the problem as the cost needs, so that more problems share its programs."""
    if method.proxes or any(map(needs_operators, method.terms)):
        return problem
    return replace(problem.anonymous(), green=None, receivers=None)  # type: ignore[arg-type]
