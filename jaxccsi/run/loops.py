"""What the driver needs of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxccsi.base.arrays import Contrast, Stack
from jaxccsi.base.devices import device_memory, require_device_memory
from jaxccsi.base.parallel import gathered, on_another_thread
from jaxccsi.base.tracing import fingerprint, require_values
from jaxccsi.forward.operators import Patterns
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.sharding import AXES, Shard, local_operator, place, stacks_of
from jaxccsi.forward.simulation import misfit, overall, predict
from jaxccsi.run.record import Records
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image
from jaxccsi.solvers import gauss_newton, polak_ribiere
from jaxccsi.solvers.loop import unknowns_of
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.polak_ribiere import State
from jaxccsi.solvers.steps import Conjugate, as_vector


class Loop(ABC):
    """A solver on one problem, with its state kept outside."""

    problem: Problem
    solver: str  # its name in files and progress lines
    names: list[str]  # of the values in a record, after the cost
    stride: int  # the most iterations in one call of ``advance``
    method: Method | None = None  # whose cost it minimizes, if not the plain misfit
    consumes_state = False  # ``advance`` reuses the memory of the state that it is given

    @abstractmethod
    def start(self) -> PyTree: ...

    @abstractmethod
    def advance(self, state: PyTree, count: int) -> tuple[PyTree, Records]: ...

    @abstractmethod
    def contrast(self, state: PyTree) -> Contrast: ...

    @abstractmethod
    def pack(self, state: PyTree) -> list[np.ndarray]:
        """The state as arrays for a checkpoint. Their order is part of the file format."""

    @abstractmethod
    def unpack(self, arrays: list[np.ndarray]) -> PyTree: ...

    def compiling(self, compiler: Callable[[], Any]) -> AbstractContextManager[None]:
        """Beside the start on a CPU. An accelerator must first be known to hold the program."""
        if not device_memory():
            return on_another_thread(compiler)
        require_device_memory(compiler(), f"{self.solver} on {self.problem.grid}")
        return nullcontext()

    def functions(self) -> str:
        """A digest of the user's functions as they trace, by which a checkpoint knows them."""
        return self.problem.own_operators

    def finished(self, state: PyTree) -> str | None:
        """The solver's own reason to stop."""
        return None

    def extras(self, state: PyTree) -> dict[str, Any]:
        """Attributes of the result beyond its image."""
        return {}

    def warm_start(self, state: PyTree) -> tuple[Stack | None, Patterns | None]:
        """Guesses of the sources' and of the receivers' total fields."""
        return None, None

    def image(self, state: PyTree) -> Image:
        return self.problem.image(self.contrast(state))


class ContrastSourceLoop(Loop):
    method: Method
    stride = polak_ribiere.LONGEST_CHUNK
    consumes_state = True

    def __init__(
        self, problem: Problem, method: Method, initial: Contrast | None, shard: Shard
    ) -> None:
        self.problem, self.method, self.initial = problem, method, initial
        self.solver, self.names = method.name, method.names
        whole_operators = {
            name: local_operator(getattr(problem, name)) for name in ("green", "receivers")
        }
        self.traced = method.traced(replace(problem, **whole_operators))  # type: ignore[arg-type]
        require_values(self.traced)
        self.digest = fingerprint(self.traced)
        is_built_in = (
            not self.digest and problem.setup_key is not None and not problem.own_operators
        )
        self.placement = place(problem, shard, is_built_in)
        self.placed = self.placement.problem() if self.placement else problem
        if not self.digest:  # only a user's function can ask for the grid, so all share a program
            grid = Grid.from_corner([0.0] * len(problem.grid.shape), 1.0, problem.grid.shape)
            self.placed = replace(self.placed, grid=grid, setup_key=None, antennas=None)
        elif stacks_of(self.placed.green):
            self.traced = method.traced(self.placed)

    def functions(self) -> str:
        return super().functions() + self.digest

    def start(self) -> State:
        blank = self._blank_state()
        with self.compiling(polak_ribiere.advance.compiler(self.placed, self.traced, blank, 1)):
            unknowns = unknowns_of(self.problem, self.initial)
            if self.placement and self.initial is not None:
                unknowns = self.placement.shard(unknowns[0]), self.placement.replicate(self.initial)
            state = polak_ribiere.init(self.placed, self.traced, *unknowns)
            return jax.device_put(state, self.placement and self.placement.layout(state))

    def advance(self, state: State, count: int) -> tuple[State, Records]:
        state, records = polak_ribiere.advance(self.placed, self.traced, state, count)
        return state, np.asarray(records)[:count]

    def contrast(self, state: State) -> Contrast:
        return jax.device_put(np.array(gathered(state.fields.contrast)))

    def extras(self, state: State) -> dict[str, Any]:
        extras = {"parameters": jax.device_put(gathered(state.parameters))}
        if self.placement is None:
            return extras | {"fields": state.fields}
        if jax.process_count() > 1:
            return extras
        return extras | {"fields": jax.device_put(self.placement.gather(state.fields))}

    def pack(self, state: State) -> list[np.ndarray]:
        return jax.tree.leaves(self.placement.gather(state) if self.placement else gathered(state))

    def unpack(self, arrays: list[Any]) -> State:
        state = jax.tree.unflatten(jax.tree.structure(self._blank_state()), arrays)
        return self.placement.scatter(state) if self.placement else jax.device_put(state)

    def _blank_state(self) -> State:
        """The shapes and shardings that ``advance`` expects."""
        fields, parameters = self.placed.shapes, self.method.first_parameters(self.problem)
        unknown = fields.contrast if parameters is None else as_vector(parameters)[0]
        searches = (Conjugate._make([own, own]) for own in (fields.sources, unknown))
        state = State(fields, next(searches), next(searches), parameters)
        state = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype), state)
        if self.placement is None:
            return state
        layout = self.placement.layout(state)
        return jax.tree.map(lambda leaf, own: leaf.update(sharding=own), state, layout)


class GaussNewtonLoop(Loop):
    stride = 1

    def __init__(
        self,
        descent: gauss_newton.Descent,
        initial: Contrast,
        tolerance: float,
        shard: Shard = Shard.NO,
        step: Callable[
            [gauss_newton.Descent, gauss_newton.State], gauss_newton.State
        ] = gauss_newton.step,
        solver: str = "gauss-newton",
    ) -> None:
        self.problem, self.solver, self.names = descent.problem, solver, ["misfit"]
        self.initial, self.tolerance, self.step = initial, tolerance, step
        # On one machine's cores, threads share the solves better than devices do.
        self.placement = place(self.problem, shard) if shard in AXES else None
        if self.placement:
            listening = self.placement.listening(descent.listening)
            descent = descent._replace(problem=self.placement.problem(), listening=listening)
            self.initial = self.placement.replicate(initial)
        self.descent = descent

    def start(self) -> gauss_newton.State:
        if self.placement or self.step is not gauss_newton.step:
            return gauss_newton.init(self.descent, self.initial)
        with self.compiling(gauss_newton.compiler(self.descent, self.initial)):
            return gauss_newton.init(self.descent, self.initial)

    def advance(self, state: gauss_newton.State, count: int) -> tuple[gauss_newton.State, Records]:
        state = self.step(self.descent, state)
        levels = misfit(self.problem, self._gather(state.predicted))
        return state, np.array([[np.sum(levels**2), overall(levels)]])

    def contrast(self, state: gauss_newton.State) -> Contrast:
        return jax.device_put(gathered(state.contrast)) if self.placement else state.contrast

    def warm_start(self, state: gauss_newton.State) -> tuple[Stack | None, Patterns | None]:
        return (None, None) if self.placement else (state.field, state.patterns)

    def finished(self, state: gauss_newton.State) -> str | None:
        if state.length == 0:
            return "no Gauss-Newton step lowered the cost further"
        if state.gain < self.tolerance:
            return f"a Gauss-Newton step lowered the cost by less than {100 * self.tolerance:g} %"
        return None

    def pack(self, state: gauss_newton.State) -> list[np.ndarray]:
        stacks = self._gather(state.field), self._gather(state.predicted)
        patterns = gathered(state.patterns)[: len(self.problem.frequencies)]
        return [gathered(state.contrast), *stacks, patterns, np.array(state[4:6])]

    def unpack(self, arrays: list[np.ndarray]) -> gauss_newton.State:
        excitations = self.descent.listening.excitations
        fits = arrays[3].shape == (arrays[1] if excitations is None else excitations).shape
        if self.placement or not fits:  # from other devices or an earlier release: solve again
            start = (
                self.placement.replicate(arrays[0]) if self.placement else jax.device_put(arrays[0])
            )
            return gauss_newton.State(
                *gauss_newton.init(self.descent, start)[:4], *arrays[4].tolist()
            )
        return gauss_newton.State(*jax.device_put(arrays[:4]), *arrays[4].tolist())

    def _gather(self, stack: Array) -> np.ndarray:
        return self.placement.unpadded(stack) if self.placement else gathered(stack)


class DirectLoop(Loop):
    """One step, which makes the image."""

    stride = 1

    def __init__(self, problem: Problem, solver: str, image: Callable[[], Contrast]) -> None:
        self.problem, self.solver, self.names, self.make = problem, solver, ["misfit"], image

    def start(self) -> Contrast:
        return self.problem.model.zero

    def advance(self, state: Contrast, count: int) -> tuple[Contrast, Records]:
        levels = misfit(self.problem, predict(self.problem, contrast := self.make()).data)
        return contrast, np.array([[np.sum(levels**2), overall(levels)]])

    def contrast(self, state: Contrast) -> Contrast:
        return state

    def finished(self, state: Contrast) -> str | None:
        return "the method has only one step"

    def pack(self, state: Contrast) -> list[np.ndarray]:
        return [gathered(state)]

    def unpack(self, arrays: list[np.ndarray]) -> Contrast:
        return jax.device_put(arrays[0])
