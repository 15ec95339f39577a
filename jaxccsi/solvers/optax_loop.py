"""An optax optimizer as a stage and a loop. It sees only real, unbounded variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxccsi.errors import InputError
from jaxccsi.forward.simulation import simulate
from jaxccsi.problem import Fields, Problem
from jaxccsi.shapes import Contrast, energy, lead
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.estimate import Estimate
from jaxccsi.solvers.leg import Records
from jaxccsi.solvers.loops import initial_fields
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.run import Run
from jaxccsi.solvers.variables import Box, Parts, join, split


@dataclass(frozen=True)
class Optax:
    optimizer: optax.GradientTransformation
    method: Method
    iterations: int
    contrast: Callable[[PyTree], Contrast] | None
    parameters: PyTree
    eliminate_sources: bool
    name: str = "optax"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        loop = OptaxLoop(estimate.problem, estimate.contrast, self)
        return estimate.after(run.iterate(loop, self.iterations))


class State(NamedTuple):
    variables: tuple[PyTree, Parts | None]  # of the contrast, and of the sources
    optimizer: optax.OptState


class OptaxLoop:
    label = "optax"
    stride = polak_ribiere.LONGEST_CHUNK

    def __init__(self, problem: Problem, initial: Contrast | None, stage: Optax) -> None:
        self.problem, self.stage, self.names = problem, stage, stage.method.names
        self.optimizer = optax.with_extra_args_support(stage.optimizer)
        self.box = Box.between(*stage.method.bounds.corners(problem))
        fields = polak_ribiere.init(problem, stage.method, initial_fields(problem, initial)).fields
        # Sources of order one, so that one learning rate serves them and the contrast.
        power = energy(fields.sources, keep=1) / fields.sources[0].size
        self.source_scale = lead(jnp.sqrt(power), fields.sources)
        sources = None if stage.eliminate_sources else fields.sources / self.source_scale
        parameters = self.box.free(fields.contrast) if stage.contrast is None else stage.parameters
        self.first = split((parameters, sources))
        self._step = jax.jit(self._step_uncompiled)

    def start(self) -> State:
        return State(self.first, self.optimizer.init(self.first))

    def advance(self, state: State, count: int) -> tuple[State, Records]:
        records = []
        for _ in range(count):
            state, record = self._step(self.problem, state)
            records.append(record)
        return state, np.array(records)

    def contrast(self, state: State) -> Contrast:
        return self._contrast(self.problem, state.variables[0])

    def finished(self, state: State) -> None:
        return None

    def extras(self, state: State) -> dict[str, Any]:
        return {} if self.stage.contrast is None else {"parameters": join(state.variables[0])}

    def pack(self, state: State) -> list[np.ndarray]:
        return jax.device_get(jax.tree.leaves(state))

    def unpack(self, arrays: list[np.ndarray]) -> State:
        leaves, structure = jax.tree.flatten(self.start())
        if [np.shape(leaf) for leaf in leaves] != [array.shape for array in arrays]:
            raise InputError(
                "This checkpoint is from another optimizer. Use the original one, or start afresh."
            )
        return jax.tree.unflatten(structure, jax.device_put(arrays))

    def _step_uncompiled(
        self, problem: Problem, state: State
    ) -> tuple[State, polak_ribiere.Record]:
        method = self.stage.method
        fields, pull_back = jax.vjp(
            lambda variables: self._fields(problem, variables), state.variables
        )
        cost = method.frozen_at(problem, fields)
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
        after = method.frozen_at(problem, self._fields(problem, variables))
        return State(variables, optimizer_state), polak_ribiere.record(after)

    def _fields(self, problem: Problem, variables: tuple[PyTree, Parts | None]) -> Fields:
        contrast = self._contrast(problem, variables[0])
        if variables[1] is not None:
            return problem.fields(self.source_scale * join(variables[1]), contrast)
        simulation = simulate(problem, contrast)
        # The driver stops on a non-finite cost, so an unconverged solve cannot pass unnoticed.
        return simulation.fields(contrast)._replace(
            received=jnp.where(simulation.converged, simulation.scattered, jnp.nan)
        )

    def _contrast(self, problem: Problem, parameters: PyTree) -> Contrast:
        if self.stage.contrast is None:
            return self.box.contrast(parameters)
        contrast = jnp.asarray(self.stage.contrast(join(parameters)), problem.incident.dtype)
        if contrast.shape != problem.grid.shape:
            raise InputError(
                f"The contrast function returns shape {contrast.shape}, "
                f"not (x, y) = {problem.grid.shape}."
            )
        return self.stage.method.bounds.clip(problem, contrast)
