"""What the driver needs of an iterative solver, and the Polak-Ribière loop in that form."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from jaxccsi.problem import Fields, Problem
from jaxccsi.shapes import Contrast
from jaxccsi.solvers import polak_ribiere, prediction
from jaxccsi.solvers.leg import Records
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.polak_ribiere import Conjugate, State
from jaxccsi.solvers.sharding import place


class Loop(Protocol):
    problem: Problem
    label: str
    names: list[str]  # of the values in a record, after the cost
    stride: int  # the iterations between two looks at the stop rules

    def start(self) -> PyTree: ...

    def advance(self, state: PyTree, count: int) -> tuple[PyTree, Records]: ...

    def contrast(self, state: PyTree) -> Contrast: ...

    def finished(self, state: PyTree) -> str | None:
        """The solver's own reason to stop."""

    def extras(self, state: PyTree) -> dict[str, Any]:
        """Attributes of the result beyond its image."""

    def pack(self, state: PyTree) -> list[np.ndarray]:
        """The state as arrays for a checkpoint. Their order is part of the file format."""

    def unpack(self, arrays: list[np.ndarray]) -> PyTree: ...


def initial_fields(problem: Problem, contrast: Contrast | None) -> Fields | None:
    """The fields of a forward solve on the contrast, if there is one."""
    if contrast is None:
        return None
    field, received, _ = prediction.predict(problem, contrast)
    return Fields(problem.spread(contrast) * field, field, received, contrast)


class ContrastSourceLoop:
    stride = polak_ribiere.LONGEST_CHUNK

    def __init__(
        self, problem: Problem, method: Method, initial: Contrast | None, shard: str
    ) -> None:
        self.problem, self.method, self.initial = problem, method, initial
        self.label, self.names = method.name, method.names
        self.placement = place(problem, shard)
        self.placed = self.placement.problem() if self.placement else problem

    def start(self) -> State:
        fields = self._scatter(initial_fields(self.problem, self.initial))
        layout = self._compile_side_by_side(fields)
        return jax.device_put(polak_ribiere.init(self.placed, self.method, fields), layout)

    def advance(self, state: State, count: int) -> tuple[State, Records]:
        state, records = polak_ribiere.advance(self.placed, self.method, state, count)
        return state, np.asarray(records)[:count]

    def contrast(self, state: State) -> Contrast:
        return jax.device_put(np.array(state.fields.contrast))

    def finished(self, state: State) -> None:
        return None

    def extras(self, state: State) -> dict[str, Any]:
        if self.placement is None:
            return {"fields": state.fields}
        if jax.process_count() > 1:
            return {}
        return {"fields": jax.device_put(self.placement.gather(state.fields))}

    def pack(self, state: State) -> list[np.ndarray]:
        return jax.tree.leaves(
            self.placement.gather(state) if self.placement else jax.device_get(state)
        )

    def unpack(self, arrays: list[Any]) -> State:
        return self._scatter(
            State(Fields(*arrays[:4]), Conjugate(*arrays[4:6]), Conjugate(*arrays[6:]))
        )

    def _compile_side_by_side(self, fields: Fields | None) -> PyTree:
        """Fill jit's cache for both functions at once, as one compilation leaves a core idle.

        Returns the shardings of the state that ``advance`` now expects.
        """
        first = polak_ribiere.init.lower(self.placed, self.method, fields)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(first.compile)
            state = polak_ribiere.init.eval_shape(self.placed, self.method, fields)
            layout = self.placement.layout(state) if self.placement else None
            if layout is not None:
                state = jax.tree.map(lambda leaf, own: leaf.update(sharding=own), state, layout)
            polak_ribiere.advance.lower(self.placed, self.method, state, 1).compile()
        return layout

    def _scatter(self, tree: PyTree) -> PyTree:
        return self.placement.scatter(tree) if self.placement else jax.device_put(tree)
