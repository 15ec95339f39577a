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
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    HostOnly,
    Scalar,
    Stack,
    energy,
    held_constant,
    ratio,
    root,
)
from jaxccsi.base.devices import Program, ShortProgram, is_in_host_memory
from jaxccsi.base.parallel import gathered
from jaxccsi.base.resources import require_memory
from jaxccsi.base.tracing import asks_for_step, select, while_loop
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.penalty import Penalty, needs_operators
from jaxccsi.cost.term import Held, Term, Variables
from jaxccsi.forward.jacobian import (
    PATTERN_TOLERANCE,
    Jacobian,
    Linearization,
    ReceiverFields,
    phi_factors,
)
from jaxccsi.forward.operators import Mixing, Patterns
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.sharding import Placement
from jaxccsi.forward.simulation import (
    PREDICTION_TOLERANCE,
    equation_of,
    fields_of,
    finest_tolerance,
    predict,
    relative_misfit,
)
from jaxccsi.solvers.coordinates import Coordinates, Vector
from jaxccsi.solvers.objective import Costs, Objective, record
from jaxccsi.solvers.solver import FINEST_TOLERANCE, Ending, Guess, Point, Records, Solver
from jaxccsi.solvers.subproblem import Subproblem

LONGEST_CHUNK = 16
SHORTEST_STEP = 0.2
CAUTIOUS_STEPS = 4  # inner steps after a failure, which keep the change short and smooth
PROX_WEIGHT = 0.05  # of the squared relative distance to P(χ), against the squared misfit
# A change of the contrast below the first share is too small for the line search to resolve. It is
# taken unless the cost rises by more than the second.
SMALL_CHANGE, SMALL_RISE = 0.03, 0.02
LOOSEST_FIELDS, FIELDS_PER_CHANGE, PATTERNS_PER_FIELDS = 2e-3, 0.01, 20  # tolerances
PATTERNS_AT_PEAK, FIELDS_AT_PEAK = 14, 6  # arrays of each size that a step holds


class Accuracy(NamedTuple):
    """How closely a step solves its linear problem and its fields, where rough ones will do."""

    inner_steps: Any = 32
    per_misfit: Any = 1 / 30  # the fields' tolerance; all that the line search must resolve
    tolerance: Any = PREDICTION_TOLERANCE  # of the fields, at the tightest
    # Inner steps between two reweightings of the penalty. 1 converges fastest, but freezes a
    # blurred edge into terraces if the penalty is not convex.
    period: Any = 1
    loose_above: Any = np.inf  # a misfit, above which the default inner steps and period hold
    least_misfit: Any = 0.0  # that any image will leave


class State(NamedTuple):
    """All that Gauss-Newton carries from one step to the next, as a pytree."""

    fields: Fields  # of a forward solve on the image
    before_prox: Fields | None
    parameters: PyTree
    variables: Variables
    patterns: Patterns  # the receivers' fields in the previous contrast
    progress: Progress
    equation: HostOnly  # of the present contrast, with its preconditioners

    @property
    def iterate(self) -> Fields:
        """Where the next step starts."""
        return self.before_prox or self.fields

    @property
    def steps(self) -> Int[Array, ""]:
        return self.progress.steps


class Progress(NamedTuple):
    length: Scalar  # of the last step that was taken, as a share of the proposed one
    gain: Scalar  # the share of the reducible cost that it removed
    distance: Scalar  # from a stationary point, by the last proposal and by the gradient
    change: Scalar  # of the unknowns in that proposal, relative to them
    misfit: Scalar
    ending: Int[Array, ""]
    failures: Int[Array, ""]  # of the line search in a row; after two, no step helps
    steps: Int[Array, ""]


class Proposal(NamedTuple):
    start: Vector
    target: Vector
    held: tuple[Held, ...]
    cost: Scalar  # at the start
    acceptable: Scalar  # a trial must cost less
    change: Scalar
    distance: Scalar  # of the start from a stationary point, by the gradient
    tolerance: Scalar  # of the fields


class Trial(NamedTuple):
    length: Scalar
    cost: Scalar
    is_accepted: Bool[Array, ""]
    goes_on: Bool[Array, ""]


class GaussNewton(Solver):
    """Gauss-Newton on the contrast alone. By default it converges to full precision.

    Args:
        damping: Of each update, relative to the cost's curvature.
        tolerance: End at a step that gains less than this fraction of the cost.
        enough: End at this misfit.
        accuracy, ceiling, receivers: Internal. ``auto`` knows its problem, and saves work by them.
    """

    damping: float | Scalar | None = None
    tolerance: float | Scalar | None = None
    enough: float | Scalar | None = None
    accuracy: Accuracy | None = None
    ceiling: Float[Any, "*cell"] | None = None  # of the permittivity
    receivers: ReceiverFields | None = None

    has_sources: ClassVar[bool] = False
    most_steps: ClassVar[int] = 200
    further_records: ClassVar[tuple[str, ...]] = ("misfit",)

    def init(self, problem: Problem, method: Objective, start: Guess) -> State:
        """From a contrast, or an empty image. The sources always come from a forward solve."""
        contrast, *own, progress, tolerance = _first(
            self, _shared(problem, method), method, start.contrast
        )
        prediction = predict(problem, contrast, None, tolerance)
        return self._state(problem, method, prediction.fields(contrast), *own, progress)._replace(
            equation=HostOnly(prediction.equation)
        )

    def _state(self, problem: Problem, method: Objective, fields: Fields, *own: Any) -> State:
        (parameters, variables, progress), excitations = own, self._receivers(problem).excitations
        patterns = fields.total_field if excitations is None else excitations
        before_prox = fields if method.proxes else None
        return State(fields, before_prox, parameters, variables, patterns, progress, HostOnly())

    def step(self, problem: Problem, method: Objective, state: State) -> tuple[State, Costs]:
        shared, receivers, start = _shared(problem, method), self._receivers(problem), state.iterate
        equation = state.equation.value or equation_of(problem, start.contrast)
        tolerance: float | Scalar = PATTERN_TOLERANCE
        if self.accuracy is None:
            tolerance = PATTERNS_PER_FIELDS * _converging_tolerance(problem, state.progress)
        patterns = receivers.patterns(equation, start.total_field, state.patterns, tolerance)
        # The last step's method may have differed in its proxes.
        before_prox, now = start if method.proxes else None, method.at(state.variables, state.steps)
        state = state._replace(before_prox=before_prox, patterns=patterns, equation=HostOnly())
        proposal, trial = propose(self, shared, now, state, receivers.mixing)

        trial, field, equation_there = _search(
            *held_constant((problem, now, start, proposal, trial))
        )
        field = select(trial.is_accepted, field, start.total_field)
        contrast, *own, progress = _taken(shared, now, state.progress, proposal, trial)
        moved = image = fields_of(problem, contrast, field, proposal.tolerance)
        if method.proxes:
            contrast = _proxed(problem, now, contrast)
            image = predict(problem, contrast, field, proposal.tolerance).fields(contrast)
        equation_there = select(trial.is_accepted, equation_there, HostOnly(equation))
        costs, progress = _assessed(
            self, shared, method.at(own[1], progress.steps), image, progress
        )
        return State(image, before_prox and moved, *own, patterns, progress, equation_there), costs  # type: ignore[call-arg]

    def ending(self, state: State) -> Int[Array, ""]:
        return state.progress.ending

    @property
    def stops_early(self) -> bool:
        return any(limit is not None for limit in (self.damping, self.tolerance, self.enough))

    def prepared(self, problem: Problem, placement: Placement | None, steps: float) -> GaussNewton:
        receivers = self._receivers(problem)
        patterns = problem.incident if receivers.excitations is None else receivers.excitations
        require_memory(
            PATTERNS_AT_PEAK * patterns.nbytes + FIELDS_AT_PEAK * problem.incident.nbytes,
            f"Gauss-Newton on {problem.grid}",
            "Use larger cells or fewer frequencies.",
        )
        return replace(self, receivers=receivers.placed(placement) if placement else receivers)

    def longest_chunk(self, problem: Problem) -> int:
        """On a CPU, threads share a step's forward solves better than one program does."""
        return 1 if is_in_host_memory(problem.incident) else LONGEST_CHUNK

    def advance(
        self, problem: Problem, method: Objective, state: State, count: int
    ) -> tuple[State, Records]:
        if self.longest_chunk(problem) == 1:
            state, costs = self.step(problem, method, state)
            return state, np.hstack(gathered((costs, state.progress.misfit)))[None]
        state, records, done = advance(self, problem, method, state, count)
        return state, gathered(records)[: int(done)]

    def compiler(
        self, problem: Problem, method: Objective, placement: Placement | None
    ) -> Callable[[], Any]:
        if placement:  # how its fields are laid out is only known once they are solved
            return lambda: None
        shared = _shared(problem, method)
        _, *own, _ = _first(self, shared, method, problem.model.zero)
        state = self._state(problem, method, problem.shapes, *own)
        if self.longest_chunk(problem) > 1:
            return advance.compiler(self, problem, method, state, 1)
        now = method.at(state.variables, state.steps)
        return propose.compiler(self, shared, now, state, self._receivers(problem).mixing)

    def approach(
        self, problem: Problem, method: Objective, state: State, most: Any
    ) -> tuple[State, Scalar]:
        state, _ = self.step(problem, method, state)
        return state, state.progress.distance

    def point(self, problem: Problem, method: Objective, state: State) -> Point:
        now, mixing = method.at(state.variables, state.steps), self._receivers(problem).mixing
        subproblem = self.linearized(problem, now, state, mixing)
        return subproblem.point(subproblem.coordinates.limits(subproblem.start))

    def gradients(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> list[Array]:
        coordinates = Coordinates(problem, method)

        def solved(vector: Vector) -> tuple[Fields, Variables]:
            field, tolerance = state.iterate.total_field, finest_tolerance(problem)
            fields = fields_of(problem, coordinates.contrast(vector), field, tolerance)
            return fields, coordinates.variables(vector)

        (fields, variables), pull_back = jax.vjp(solved, unknowns[0])
        cost = _cost(problem, method.at(variables, state.steps), fields)
        return list(pull_back((jax.grad(cost)(fields), jax.grad(cost.in_variables())(variables))))

    def solution(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> tuple[Fields, PyTree, Variables]:
        coordinates, (vector,) = Coordinates(problem, method), unknowns
        contrast, variables = coordinates.contrast(vector), coordinates.variables(vector)
        if method.proxes:
            contrast = method.at(variables, state.steps).constrained(problem, contrast)
        fields = fields_of(problem, contrast, state.fields.total_field, finest_tolerance(problem))
        return fields, coordinates.parameters(vector), variables

    def linearized(
        self, problem: Problem, method: Objective, state: State, mixing: Mixing
    ) -> Subproblem:
        fields, coordinates = state.iterate, Coordinates(problem, method)
        point = Linearization.of(
            problem, fields.contrast, fields.total_field, mixing, state.patterns
        )
        start = coordinates.vector(fields.contrast, state.parameters, state.variables)
        jacobian = Jacobian.at(point, exact=self.accuracy is None)
        return Subproblem(_cost(problem, method, fields), jacobian, coordinates, start)

    def _receivers(self, problem: Problem) -> ReceiverFields:
        return self.receivers or ReceiverFields(*phi_factors(problem))


@Program
def advance(
    solver: GaussNewton, problem: Problem, method: Objective, state: State, count: int
) -> tuple[State, Float[Array, "step value"], Int[Array, ""]]:
    """Up to LONGEST_CHUNK steps as one program, their costs and misfits, and how many it took."""

    def goes_on(carry: tuple[State, Array, Array]) -> Bool[Array, ""]:
        state, _, done = carry
        return (done == 0) | ((done < count) & ~solver.finished(state))

    def one_more(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, costs = solver.step(problem, method, carry[0])
        return (
            state,
            carry[1].at[carry[2]].set(jnp.append(costs, state.progress.misfit)),
            carry[2] + 1,
        )

    records = jnp.zeros((LONGEST_CHUNK, len(method.terms) + 2), problem.illumination.dtype)
    return lax.while_loop(goes_on, one_more, (state, records, jnp.int32(0)))


@partial(Program, level=1)
def propose(
    solver: GaussNewton, problem: Problem, method: Objective, state: State, mixing: Mixing
) -> tuple[Proposal, Trial]:
    """The minimum of the linearized cost, and the state of a line search that has yet to begin."""
    progress, fields, usual = state.progress, state.iterate, Accuracy()
    subproblem = solver.linearized(problem, method, state, mixing)
    start, cost, misfit = (
        subproblem.start,
        subproblem.cost,
        relative_misfit(problem, fields.received),
    )
    steps, period, tolerance = (
        usual.inner_steps,
        usual.period,
        _converging_tolerance(problem, progress),
    )
    if accuracy := solver.accuracy:
        is_far = misfit > accuracy.loose_above
        steps = jnp.where(is_far, steps, accuracy.inner_steps).astype(int)
        period = jnp.where(is_far, period, accuracy.period).astype(int)
        tolerance = _rough_tolerance(accuracy, misfit)
    useful = jnp.where(progress.failures > 0, CAUTIOUS_STEPS, steps)
    limits = subproblem.coordinates.limits(start, solver.ceiling)
    target = subproblem.minimum(limits, steps, useful, period, solver.damping)

    maps = subproblem.maps + subproblem.unpacked(target - start)[0]
    change = root(
        ratio(energy(maps - subproblem.maps), jnp.maximum(energy(maps), energy(subproblem.maps)))
    )
    before = acceptable = cost(fields)
    distance = jnp.ones_like(change)  # rough fields cannot tell
    if accuracy is None:
        acceptable = before + SMALL_RISE * (change < SMALL_CHANGE) * jnp.abs(before)
        distance = subproblem.point(limits).distance
    if solver.damping is not None:  # Born's step is taken, however poor it is
        acceptable = jnp.where(subproblem.maps.any(), acceptable, jnp.inf)
    proposal = Proposal(start, target, cost.held, before, acceptable, change, distance, tolerance)
    may_move = (progress.ending < Ending.SMALL_GAIN) & (
        (progress.steps == 0) | (not method.is_direct)
    )
    first_length = jnp.minimum(1, 2 * progress.length)
    return proposal, Trial(2 * first_length, before, jnp.asarray(False), may_move)


def _search(
    problem: Problem, method: Objective, start: Fields, proposal: Proposal, trial: Trial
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
    solver: GaussNewton, problem: Problem, method: Objective, contrast: Contrast | None
) -> tuple[Contrast, PyTree, Variables, Progress, Scalar]:
    one, none = jnp.ones((), problem.illumination.dtype), jnp.int32(0)
    if (parameters := method.first_parameters(problem)) is not None:
        contrast = method.contrast_of(problem, parameters)
    contrast = problem.model.zero if contrast is None else contrast
    progress = Progress(one, one, one, one, one, none, none, none)
    tolerance = _converging_tolerance(problem, progress)
    if accuracy := solver.accuracy:
        tolerance = _rough_tolerance(accuracy, one * accuracy.least_misfit)
    contrast = method.bounds.clip(problem, contrast, solver.ceiling)
    return (
        contrast,
        parameters,
        method.first_variables(problem),
        progress,
        tolerance.astype(one.dtype),
    )


@ShortProgram
def _halfway(problem: Problem, method: Objective, proposal: Proposal, last: Trial) -> Contrast:
    return Coordinates(problem, method).contrast(_along(proposal, last.length / 2))


@ShortProgram
def _judged(
    problem: Problem, method: Objective, proposal: Proposal, last: Trial, fields: Fields
) -> Trial:
    problem, length = replace(problem, drift=None), last.length / 2
    variables = Coordinates(problem, method).variables(_along(proposal, length))
    terms = tuple(term.at(variables) for term in _terms(method))
    cost = Cost(problem, fields, terms, proposal.held, False)(fields)
    is_accepted = cost < proposal.acceptable
    return Trial(length, cost, is_accepted, ~is_accepted & (length / 2 > SHORTEST_STEP))


@ShortProgram
def _taken(
    problem: Problem, method: Objective, progress: Progress, proposal: Proposal, trial: Trial
) -> tuple[Contrast, PyTree, Variables, Progress]:
    vector = jnp.where(trial.is_accepted, _along(proposal, trial.length), proposal.start)
    penalties = (held.frozen for held in proposal.held if isinstance(held.frozen, Penalty))
    reducible = math.prod((penalty.reducible for penalty in penalties), start=proposal.cost)
    change = jnp.where(progress.failures > 0, progress.change, proposal.change)
    progress = progress._replace(
        length=jnp.where(trial.is_accepted, trial.length, progress.length),
        gain=jnp.where(
            trial.is_accepted, ratio(proposal.cost - trial.cost, reducible), progress.gain
        ),
        distance=jnp.maximum(change, proposal.distance),
        change=change,
        failures=jnp.where(trial.is_accepted, 0, progress.failures + 1),
        steps=progress.steps + 1,
    )
    found = Coordinates(problem, method)
    return (
        found.contrast(vector),
        found.parameters(vector),
        found.variables(vector),
        held_constant(progress),
    )


@ShortProgram
def _assessed(
    solver: GaussNewton, problem: Problem, method: Objective, fields: Fields, progress: Progress
) -> tuple[Costs, Progress]:
    """The costs after a step, and whether it was the last."""
    misfit = relative_misfit(problem, fields.received)
    is_steady = not asks_for_step((method.terms, method.proxes))  # or a later step may still help
    endings = {
        Ending.FITTED: solver.enough is not None and misfit <= solver.enough,
        Ending.SMALL_GAIN: solver.tolerance is not None and progress.gain < solver.tolerance,
        Ending.STATIONARY: is_steady
        and progress.distance <= FINEST_TOLERANCE[misfit.dtype.itemsize],
        Ending.STALLED: is_steady and progress.failures > 1,
    }
    ending = jnp.select(list(endings.values()), list(map(jnp.int32, endings)), jnp.int32(0))
    progress = held_constant(progress._replace(misfit=misfit, ending=ending))
    return record(method.frozen_at(problem, fields)), progress


@ShortProgram
def _proxed(problem: Problem, method: Objective, contrast: Contrast) -> Contrast:
    return method.constrained(problem, contrast)


def _along(proposal: Proposal, length: Scalar) -> Vector:
    """A whole step ends exactly on the bounds that the target has reached."""
    return jnp.where(
        length == 1, proposal.target, proposal.start + length * (proposal.target - proposal.start)
    )


def _terms(method: Objective) -> tuple[Term, ...]:
    if not method.proxes:
        return method.terms

    def anchor(problem: Problem, fields: Fields) -> tuple[Contrast, Scalar]:
        frequencies = problem.mask.any(axis=(1, 2)).sum(dtype=problem.illumination.dtype)
        weight = root(ratio(PROX_WEIGHT * frequencies, energy(fields.contrast)))
        return method.constrained(problem, fields.contrast), weight

    def distance(problem: Problem, fields: Fields, frozen: tuple[Contrast, Scalar]) -> Contrast:
        return frozen[1] * (fields.contrast - frozen[0])

    return (*method.terms, Term(distance, name="prox", residual=True, frozen=anchor))


def _cost(problem: Problem, method: Objective, fields: Fields) -> Cost:
    return Cost.at(replace(problem, drift=None), fields, _terms(method))


def _converging_tolerance(problem: Problem, progress: Progress) -> Scalar:
    """The fields are solved more closely as the steps get shorter."""
    return (FIELDS_PER_CHANGE * progress.change).clip(finest_tolerance(problem), LOOSEST_FIELDS)


def _rough_tolerance(accuracy: Accuracy, misfit: Scalar) -> Scalar:
    return jnp.maximum(accuracy.tolerance, accuracy.per_misfit * misfit).astype(misfit.dtype)


def _shared(problem: Problem, method: Objective) -> Problem:
    """As little of the problem as the cost needs, so that more problems share its programs."""
    if method.proxes or any(map(needs_operators, method.terms)):
        return problem
    return replace(problem.anonymous(), green=None, receivers=None)  # type: ignore[arg-type]
