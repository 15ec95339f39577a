"""Descent by an optax optimizer, which sees only real, unbounded variables of order one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxccsi.base.arrays import Contrast
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import simulate
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.polak_ribiere import Costs
from jaxccsi.solvers.steps import Parts, join, split

Variables = tuple[PyTree, Parts | None]  # of the contrast, and of the sources


class State(NamedTuple):
    variables: Variables
    optimizer: optax.OptState


@dataclass(frozen=True)
class OptaxDescent:
    optimizer: optax.GradientTransformationExtraArgs
    method: Method
    source_scale: Float[Array, "frequency ..."] | None  # None if forward solves give the sources

    def init(self, problem: Problem, fields: Fields) -> State:
        if (parameters := self.method.first_parameters(problem)) is None:
            parameters = self.method.bounds.box(problem).unfold(problem.model.maps(fields.contrast))
        sources = None if self.source_scale is None else fields.sources / self.source_scale
        variables = split((parameters, sources))
        return State(variables, self.optimizer.init(variables))

    def step(self, problem: Problem, state: State) -> tuple[State, Costs]:
        fields, pull_back = jax.vjp(partial(self._fields, problem), state.variables)
        cost = self.method.frozen_at(problem, fields)
        value, partials = jax.value_and_grad(cost)(fields)
        (gradient,) = pull_back(partials)
        updates, optimizer_state = self.optimizer.update(
            gradient,
            state.optimizer,
            state.variables,
            value=value,
            grad=gradient,
            value_fn=lambda variables: cost(self._fields(problem, variables)),
        )
        variables = optax.apply_updates(state.variables, updates)
        after = self.method.frozen_at(problem, self._fields(problem, variables))
        return State(variables, optimizer_state), polak_ribiere.record(after)

    def contrast(self, problem: Problem, parameters: PyTree) -> Contrast:
        if self.method.parametrization:
            return self.method.contrast_of(problem, join(parameters))
        return problem.model.join(self.method.bounds.box(problem).fold(parameters))

    def _fields(self, problem: Problem, variables: Variables) -> Fields:
        contrast = self.contrast(problem, variables[0])
        if variables[1] is not None:
            return problem.fields(self.source_scale * join(variables[1]), contrast)
        simulation = simulate(problem, contrast)
        # The driver stops on a non-finite cost, so an unconverged solve cannot pass unnoticed.
        return simulation.fields(contrast)._replace(
            received=jnp.where(simulation.converged, simulation.scattered, jnp.nan)
        )
