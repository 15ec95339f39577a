"""Descent by an optax optimizer, which sees only real, unbounded variables of order one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree

from jaxccsi.base.arrays import Contrast, energy, expanded
from jaxccsi.base.tracing import Traced, fingerprint
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import simulate
from jaxccsi.solvers import loop
from jaxccsi.solvers.coordinates import Parts, join, split
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.objective import Costs, record

Variables = tuple[PyTree, Parts | None, PyTree]  # of the contrast, the sources and the terms


class State(NamedTuple):
    variables: Variables
    optimizer: optax.OptState
    steps: Int[Array, ""]


@dataclass(frozen=True)
class OptaxDescent:
    optimizer: optax.GradientTransformationExtraArgs
    method: Method
    source_scale: Float[Array, "frequency ..."] | None  # None if forward solves give the sources

    @classmethod
    def starting(
        cls,
        problem: Problem,
        method: Method,
        start: Contrast | None,
        optimizer: optax.GradientTransformation,
        eliminate_sources: bool,
    ) -> tuple[OptaxDescent, State]:
        fields = loop.init(problem, replace(method, parametrization=None), start).fields
        # Sources of order one, so that one learning rate serves them and the contrast.
        power = energy(fields.sources, keep=1) / fields.sources[0].size
        is_eliminated = eliminate_sources or not method.solver.has_sources
        scale = None if is_eliminated else expanded(jnp.sqrt(power), fields.sources)
        descent = cls(optax.with_extra_args_support(optimizer), method, scale)
        return descent, descent.init(problem, fields)

    def digest(self, problem: Problem, state: State) -> str:
        """An optimizer keeps its settings in closures, so its update is traced too."""

        def update(variables: PyTree, state: PyTree) -> PyTree:
            size = optax.tree.norm
            given = {"value": size(variables), "grad": variables, "value_fn": size}
            return self.optimizer.update(variables, state, variables, **given)

        optimizer = Traced.of(update, *state[:2], subject="The optimizer")
        return fingerprint((optimizer, self.method.traced(problem)))

    def init(self, problem: Problem, fields: Fields) -> State:
        if (parameters := self.method.first_parameters(problem)) is None:
            parameters = self.method.bounds.box(problem).unfold(problem.model.maps(fields.contrast))
        sources = None if self.source_scale is None else fields.sources / self.source_scale
        variables = split((parameters, sources, self.method.first_variables(problem)))
        return State(variables, self.optimizer.init(variables), jnp.int32(0))

    def step(self, problem: Problem, state: State) -> tuple[State, Costs]:
        fields, pull_back = jax.vjp(partial(self._fields, problem), state.variables)
        cost = self.method.at(state.variables[2], state.steps).frozen_at(problem, fields)

        def cost_of(fields: Fields, own: PyTree) -> Array:
            return replace(cost, terms=tuple(term.at(own) for term in cost.terms))(fields)

        value, (partials, in_own) = jax.value_and_grad(cost_of, (0, 1))(fields, state.variables[2])
        gradient = *pull_back(partials)[0][:2], in_own
        updates, optimizer_state = self.optimizer.update(
            gradient,
            state.optimizer,
            state.variables,
            value=value,
            grad=gradient,
            value_fn=lambda variables: cost_of(self._fields(problem, variables), variables[2]),
        )
        variables = optax.apply_updates(state.variables, updates)
        state = State(variables, optimizer_state, state.steps + 1)
        method = self.method.at(variables[2], state.steps)
        return state, record(method.frozen_at(problem, self._fields(problem, variables)))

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
