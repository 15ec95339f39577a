"""The distorted Born iteration: Tikhonov-regularized updates, with no line search."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxccsi.base.arrays import Contrast, Data, Maps, Scalar, energy, ratio
from jaxccsi.base.devices import Brief, Program
from jaxccsi.cost.bounds import Bounds, Limits
from jaxccsi.forward.jacobian import Jacobian, Point
from jaxccsi.forward.problem import Readings
from jaxccsi.forward.simulation import predict
from jaxccsi.solvers.gauss_newton import Descent, Effort, State, listened, point_of
from jaxccsi.solvers.subproblem import minimize_linearized


class Tikhonov(NamedTuple):
    """``weight`` times the squared norm, in the form that the linearized problem asks for."""

    weight: Scalar

    def stiffness(self, maps: Maps) -> Float[Array, " 2 *cell"]:
        return jnp.zeros((2, *maps.shape[1:]), maps.dtype)

    def pull(self, stiffness: Float[Array, " 2 *cell"], maps: Maps) -> Maps:
        return self.weight * maps

    def diagonal(self, stiffness: Float[Array, " 2 *cell"]) -> Scalar:
        return self.weight


def step(descent: Descent, state: State) -> State:
    """The first step is always taken, and a later one only if it lowers the misfit."""
    problem, state = descent.problem, listened(descent, state)
    settings = descent.bounds, descent.prior.smoothing, descent.effort
    contrast = _updated(point_of(descent, state), state.predicted, *settings)
    trial = predict(problem, contrast, state.field)
    before, after = (float(_cost(problem.readings, data)) for data in (state.predicted, trial.data))
    if after >= before and np.asarray(state.contrast).any():
        return state._replace(length=0.0, gain=0.0)
    return State(contrast, *trial[:2], state.patterns, 1.0, 1 - after / before, trial.equation)


@Brief
def _cost(readings: Readings, predicted: Data) -> Scalar:
    return energy(readings.frequency_weights() * (readings.scattered - predicted))


@partial(Program, level=1)
def _updated(
    point: Point, predicted: Data, bounds: Bounds, regularization: Scalar, effort: Effort
) -> Contrast:
    jacobian, model, readings = Jacobian.at(point), point.unknowns.model, point.readings
    weights, residual = readings.frequency_weights(), readings.scattered - predicted
    gradient = jacobian.adjoint(weights**2 * residual)
    curvature = ratio(energy(weights * jacobian(gradient)), energy(gradient))
    maps, limits = model.maps(point.contrast), bounds.box(point.unknowns)
    change = minimize_linearized(
        jacobian,
        Limits(limits.low - maps, limits.high - maps),
        Tikhonov(regularization * curvature),
        jnp.zeros_like(maps),
        weights,
        residual,
        *effort[:2],
    )
    return model.join(limits.clip(maps + change))
