"""Gauss-Newton on the contrast alone, with bounds by an active set and a line search.

Forward solves eliminate the fields, and the Jacobian comes by reciprocity, so the inner iterations
need no solve.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxccsi.base.arrays import Cells, Contrast, Data, Stack
from jaxccsi.base.devices import Brief, Program
from jaxccsi.base.resources import require_memory
from jaxccsi.cost.bounds import Bounds
from jaxccsi.cost.penalty import Objective, Prior
from jaxccsi.forward.equation import Equation
from jaxccsi.forward.jacobian import Jacobian, Listening, Point
from jaxccsi.forward.operators import Patterns
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import PREDICTION_TOLERANCE, equation_of, predict
from jaxccsi.solvers.subproblem import minimize_linearized

SHORTEST_STEP = 0.2
PATTERNS_AT_PEAK, FIELDS_AT_PEAK = 14, 6  # arrays of each size that a step holds


class Effort(NamedTuple):
    rounds: int = 4  # of reweighting the penalty
    inner_steps: int = 15
    accuracy: float = 1 / 30  # of the fields, per misfit: all that the line search must resolve
    tolerance: float = PREDICTION_TOLERANCE  # of the fields, at the least

    def tolerance_at(self, misfit: float) -> float:
        return max(self.tolerance, self.accuracy * misfit)


LOOSE = Effort(accuracy=1 / 10)  # the images are as good, and the solves shorter
CAUTIOUS = Effort(rounds=4, inner_steps=2)


class Descent(NamedTuple):
    """What stays fixed during the steps."""

    problem: Problem
    bounds: Bounds
    prior: Prior
    listening: Listening
    effort: Effort

    @classmethod
    def of(cls, problem: Problem, bounds: Bounds, prior: Prior, effort: Effort) -> Descent:
        listening = Listening.of(problem)
        patterns = problem.incident if listening.excitations is None else listening.excitations
        require_memory(
            PATTERNS_AT_PEAK * patterns.nbytes + FIELDS_AT_PEAK * problem.incident.nbytes,
            f"Gauss-Newton on {problem.grid}",
            "Use larger cells or fewer frequencies.",
        )
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, problem.illumination.dtype), prior)
        return cls(problem, bounds, prior, listening, effort)


class State(NamedTuple):
    contrast: Contrast
    field: Stack
    predicted: Data
    patterns: Patterns  # the total fields of the excitations, at the previous contrast
    length: float  # of the last step; 0 if none was found
    gain: float  # the fraction by which it lowered the objective
    equation: Equation | None = None  # of this contrast, if it has been solved


class Linearized(NamedTuple):
    """The problem of one step."""

    objective: Objective
    point: Point
    predicted: Data
    bounds: Bounds
    ceiling: Cells | None


def init(descent: Descent, contrast: Contrast) -> State:
    contrast = _clipped(descent.bounds, descent.problem.unknowns, contrast, descent.prior.ceiling)
    least_misfit = max(float(descent.prior.noise), float(descent.prior.model_error))
    tolerance = descent.effort.tolerance_at(least_misfit)
    field, data, _, equation = predict(descent.problem, contrast, None, tolerance)
    excitations = descent.listening.excitations
    patterns = field if excitations is None else excitations
    return State(contrast, field, data, patterns, 1.0, 1.0, equation)


def listened(descent: Descent, state: State) -> State:
    """With the patterns of its own contrast."""
    equation = state.equation or equation_of(descent.problem, state.contrast)
    patterns = descent.listening.patterns(equation, state.field, state.patterns)
    return state._replace(patterns=patterns, equation=None)


def point_of(descent: Descent, state: State) -> Point:
    mixing = descent.listening.mixing
    return Point.of(descent.problem, state.contrast, state.field, mixing, state.patterns)


def step(descent: Descent, state: State) -> State:
    state = listened(descent, state)
    about = linearized(descent, state)
    objective = about.objective
    # No close solve pays until the data fit.
    effort = LOOSE if descent.prior.sharp_below and objective.power == 1 else descent.effort
    moved = _backtrack(descent, objective, state, propose(about, effort))
    if not moved.length:  # clipping to the bounds can turn a long step uphill
        moved = _backtrack(descent, objective, state, propose(about, CAUTIOUS))
    # Noise is most of the objective and never falls, so gains count against the rest.
    share = float(objective.exponent) / float(descent.prior.smoothing) if descent.prior.noise else 1
    return moved._replace(gain=moved.gain / min(share, 1))


def linearized(descent: Descent, state: State) -> Linearized:
    problem, bounds, prior = descent[:3]
    objective = _objective(problem.model, problem.readings, state.contrast, state.predicted, prior)
    return Linearized(objective, point_of(descent, state), state.predicted, bounds, prior.ceiling)


def compiler(descent: Descent, contrast: Contrast) -> Callable[[], Any]:
    """Of the largest program of a step, to run while the first fields are solved."""
    problem, excitations = descent.problem, descent.listening.excitations
    patterns = problem.incident if excitations is None else excitations
    state = State(contrast, problem.incident, problem.scattered, patterns, 1.0, 1.0)
    return propose.compiler(linearized(descent, state), descent.effort)


@partial(Program, level=1)
def propose(about: Linearized, effort: Effort) -> Contrast:
    """The minimum of the linearized objective."""
    objective, point, predicted, bounds, ceiling = about
    model = point.unknowns.model
    maps = minimize_linearized(
        Jacobian.at(point),
        bounds.box(point.unknowns, ceiling),
        objective,
        model.maps(point.contrast),
        objective.weights,
        point.readings.scattered - predicted,
        effort.rounds,
        effort.inner_steps,
    )
    return model.join(maps)


def _backtrack(descent: Descent, objective: Objective, state: State, target: Contrast) -> State:
    """Every point on the way to the target is within the bounds."""
    problem, length = descent.problem, min(1.0, 2 * state.length)
    tolerance = descent.effort.tolerance_at(float(objective.squared_misfit) ** 0.5)
    while length > SHORTEST_STEP:
        contrast = _between(state.contrast, target, length)
        trial = predict(problem, contrast, state.field, tolerance)
        gain = 1 - float(
            _relative(objective, problem.model, problem.readings, contrast, trial.data)
        )
        if gain > 0:
            return State(contrast, *trial[:2], state.patterns, length, gain, trial.equation)
        length /= 2
    return state._replace(length=0.0, gain=0.0)


@Brief
def _between(start: Contrast, end: Contrast, share: float) -> Contrast:
    return start + share * (end - start)


_clipped = Brief(Bounds.clip)
_relative = Brief(Objective.relative)
_objective = Brief(Objective.at)
