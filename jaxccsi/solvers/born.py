"""The distorted Born iteration: Tikhonov-regularized updates, with no line search."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxccsi.core.arrays import Contrast, Data, Maps, Scalar, energy, ratio
from jaxccsi.core.programs import Brief, Program
from jaxccsi.cost.bounds import Limits
from jaxccsi.model.forward import predict
from jaxccsi.model.jacobian import Jacobian
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import LowRank
from jaxccsi.solvers.gauss_newton import Descent, State, listened
from jaxccsi.solvers.objective import frequency_weights, weighted_residual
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
    problem, bare = descent.problem, descent.problem.bare
    state = listened(descent, state)
    contrast = _updated(descent._replace(problem=bare), state)
    trial = predict(problem, contrast, state.field)
    before, after = (float(_cost(bare, data)) for data in (state.predicted, trial.data))
    if after >= before and np.asarray(state.contrast).any():
        return state._replace(length=0.0, gain=0.0)
    return State(contrast, *trial[:2], state.patterns, 1.0, 1 - after / before, trial.equation)


@Brief
def _cost(problem: Problem, predicted: Data) -> Scalar:
    return energy(weighted_residual(problem, predicted))


@partial(Program, level=1)
def _updated(descent: Descent, state: State) -> Contrast:
    problem, model = descent.problem, descent.problem.model
    receivers = LowRank(descent.listening.mixing, state.patterns)
    jacobian = Jacobian.at(problem, state.contrast, state.field, receivers)
    weights, residual = frequency_weights(problem), problem.scattered - state.predicted
    gradient = jacobian.adjoint(weights**2 * residual)
    curvature = ratio(energy(weights * jacobian(gradient)), energy(gradient))
    maps, limits = model.maps(state.contrast), descent.bounds.box(problem)
    change = minimize_linearized(
        jacobian,
        Limits(limits.low - maps, limits.high - maps),
        Tikhonov(descent.prior.smoothing * curvature),
        jnp.zeros_like(maps),
        weights,
        residual,
        *descent.effort[:2],
    )
    return model.join(limits.clip(maps + change))
