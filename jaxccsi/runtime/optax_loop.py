"""An optax optimizer as a loop for the driver."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxccsi.core.arrays import Contrast, energy, expanded
from jaxccsi.core.errors import InputError
from jaxccsi.core.processes import gathered
from jaxccsi.core.traced import Traced, fingerprint
from jaxccsi.cost.method import Method
from jaxccsi.model.problem import Problem
from jaxccsi.results.segment import Records
from jaxccsi.runtime.loops import Loop
from jaxccsi.solvers import open_loop, optax_descent, polak_ribiere
from jaxccsi.solvers.variables import join


class OptaxLoop(Loop):
    solver, stride = "optax", polak_ribiere.LONGEST_CHUNK

    def __init__(
        self,
        problem: Problem,
        initial: Contrast | None,
        optimizer: optax.GradientTransformation,
        method: Method,
        eliminate_sources: bool,
    ) -> None:
        if method.proxes:
            raise InputError("An optax optimizer applies no prox. Run this method with invert.")
        self.problem, self.method, self.names = problem, method, method.names
        fields = open_loop.init(problem, replace(method, parametrization=None), initial).fields
        # Sources of order one, so that one learning rate serves them and the contrast.
        power = energy(fields.sources, keep=1) / fields.sources[0].size
        scale = None if eliminate_sources else expanded(jnp.sqrt(power), fields.sources)
        optimizer = optax.with_extra_args_support(optimizer)
        self.descent = optax_descent.OptaxDescent(optimizer, method, scale)
        self.first = self.descent.init(problem, fields)
        self._step = jax.jit(lambda *arguments: self.descent.step(*arguments))

    def functions(self) -> str:
        """An optimizer keeps its settings in closures, so its update is traced too."""
        variables, state = self.first

        def update(variables: PyTree, state: PyTree) -> PyTree:
            size = optax.tree.norm
            given = {"value": size(variables), "grad": variables, "value_fn": size}
            return self.descent.optimizer.update(variables, state, variables, **given)

        optimizer = Traced.of(update, variables, state, subject="The optimizer")
        return super().functions() + fingerprint(
            (optimizer, self.descent.method.traced(self.problem))
        )

    def start(self) -> optax_descent.State:
        return self.first

    def advance(
        self, state: optax_descent.State, count: int
    ) -> tuple[optax_descent.State, Records]:
        records = []
        for _ in range(count):
            state, record = self._step(self.problem, state)
            records.append(record)
        return state, np.array(records)

    def contrast(self, state: optax_descent.State) -> Contrast:
        return self.descent.contrast(self.problem, state.variables[0])

    def extras(self, state: optax_descent.State) -> dict[str, Any]:
        is_free = self.descent.method.parametrization is None
        return {} if is_free else {"parameters": join(state.variables[0])}

    def pack(self, state: optax_descent.State) -> list[np.ndarray]:
        return gathered(jax.tree.leaves(state))

    def unpack(self, arrays: list[np.ndarray]) -> optax_descent.State:
        leaves, structure = jax.tree.flatten(self.first)
        if [np.shape(leaf) for leaf in leaves] != [array.shape for array in arrays]:
            raise InputError(
                "This checkpoint is from another optimizer. Use the original one, or start afresh."
            )
        return jax.tree.unflatten(structure, jax.device_put(arrays))
