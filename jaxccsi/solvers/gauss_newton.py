"""Gauss-Newton on the contrast alone, with bounds by an active set and a line search.

Forward solves eliminate the fields, and the Jacobian comes by reciprocity, so the inner iterations
need no solve.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxccsi.core.arrays import Cells, Contrast, Data, Maps, Stack, ratio
from jaxccsi.core.resources import require_memory
from jaxccsi.cost.bounds import Bounds
from jaxccsi.model.forward import PREDICTION_TOLERANCE, material_of, predict, solve_fields
from jaxccsi.model.jacobian import Jacobian, phi_factors
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Mixing, Patterns
from jaxccsi.solvers.objective import Objective, frequency_weights, weighted_residual

JACOBIAN_TOLERANCE = 4e-2
JACOBIAN_STEPS = 200  # a rough Jacobian only slows the descent: the line search has the true cost
RANK_TOLERANCE = 5e-3
REWEIGHTINGS = 4
INNER_STEPS = 15
SHORTEST_STEP = 0.05
FIELD_ACCURACY = 1 / 30  # of the misfit, which is all that the line search must resolve
PATTERNS_AT_PEAK, FIELDS_AT_PEAK = 14, 6  # arrays of each size that a step holds


class Descent(NamedTuple):
    """What stays fixed during the steps."""

    problem: Problem
    bounds: Bounds
    smoothing: float
    sparsity: Cells
    mixing: Mixing
    excitations: Patterns  # Φ's leading singular vectors

    @classmethod
    def of(
        cls, problem: Problem, bounds: Bounds, smoothing: float, sparsity: np.ndarray
    ) -> Descent:
        mixing, patterns = map(np.asarray, phi_factors(problem))
        sizes = np.linalg.norm(mixing, axis=1)
        needed = sizes > RANK_TOLERANCE * sizes[:, :1]
        patterns, rank = (patterns.T * needed.T).T, needed.sum(axis=1).max()
        require_memory(
            PATTERNS_AT_PEAK * patterns[:, :rank].nbytes + FIELDS_AT_PEAK * problem.incident.nbytes,
            f"Gauss-Newton on {problem.grid}",
            "Use larger cells or fewer frequencies.",
        )
        arrays = sparsity.astype(problem.illumination.dtype), mixing[..., :rank], patterns[:, :rank]
        return cls(problem, bounds, smoothing, *jax.device_put(arrays))


class State(NamedTuple):
    contrast: Contrast
    field: Stack
    predicted: Data
    patterns: Patterns  # the total fields of the excitations, at the previous contrast
    length: float  # of the last step; 0 if none was found
    gain: float  # the fraction by which it lowered the objective


def init(descent: Descent, contrast: Contrast) -> State:
    contrast = descent.bounds.clip(descent.problem, contrast)
    field, predicted, _ = predict(descent.problem, contrast)
    return State(contrast, field, predicted, descent.excitations, 1.0, 1.0)


def step(descent: Descent, state: State) -> State:
    problem, contrast = descent.problem, state.contrast
    patterns, _, _ = solve_fields(
        problem.green,
        material_of(problem, contrast),
        descent.excitations,
        state.patterns,
        JACOBIAN_TOLERANCE,
        JACOBIAN_STEPS,
        like=problem.mask.shape[1],
    )
    jacobian = Jacobian(problem, state.field, descent.mixing, patterns)
    objective = Objective.at(
        problem, contrast, state.predicted, descent.smoothing, descent.sparsity
    )
    target = _minimize_linearized(jacobian, descent.bounds, objective, contrast, state.predicted)
    return _backtrack(problem, objective, state._replace(patterns=patterns), target)


def _backtrack(problem: Problem, objective: Objective, state: State, target: Contrast) -> State:
    """Every point on the way to the target is within the bounds."""
    length = min(1.0, 2 * state.length)
    tolerance = max(PREDICTION_TOLERANCE, FIELD_ACCURACY * float(objective.squared_misfit) ** 0.5)
    while length > SHORTEST_STEP:
        contrast = state.contrast + length * (target - state.contrast)
        trial = predict(problem, contrast, state.field, tolerance)
        gain = 1 - float(objective.relative(problem, contrast, trial.data))
        if gain > 0:
            return State(contrast, trial.field, trial.data, state.patterns, length, gain)
        length /= 2
    return state._replace(length=0.0, gain=0.0)


@jax.jit
def _minimize_linearized(
    jacobian: Jacobian, bounds: Bounds, objective: Objective, contrast: Contrast, predicted: Data
) -> Contrast:
    """Reweighted least squares, with the cells that press against a bound held there."""
    problem, model = jacobian.problem, jacobian.problem.model
    weights, box = frequency_weights(problem), bounds.box(problem)
    start, residual = model.maps(contrast), weighted_residual(problem, predicted)
    diagonal = jacobian.diagonal(weights * problem.mask)
    balance = model.maps(model.balanced(model.join(jnp.ones_like(start)))) ** 2
    neighbours = 2 * objective.sparsity.ndim

    def forth(change: Maps) -> Data:
        return weights * jacobian(model.join(change))

    def back(data: Data) -> Maps:
        return model.maps(jacobian.adjoint(weights * data))

    def reweighted(_: int, point: Maps) -> Maps:
        # A quadratic that touches the penalty at ``point`` and lies above it elsewhere.
        shares = objective.shares(problem, model.join(point))
        edges = ratio(
            objective.squared_misfit * objective.smoothing, 2 * objective.penalty * shares
        )
        smooth = jax.grad(lambda v: jnp.sum(edges * objective.squares(problem, model.join(v))) / 2)
        descent = back(residual - forth(point - start)) - smooth(point)
        free = ~box.blocks(point, descent)
        stiffness = neighbours * edges[0] + objective.sparsity**2 * edges[1]
        scale = ratio(free.astype(edges.dtype), diagonal + balance * stiffness[None])
        change, _ = jax.scipy.sparse.linalg.cg(
            lambda v: free * (back(forth(v)) + smooth(v)),
            free * descent,
            maxiter=INNER_STEPS,
            M=lambda v: scale * v,
            tol=1e-3,
        )
        return box.clip(point + change)

    return model.join(lax.fori_loop(0, REWEIGHTINGS, reweighted, start))
