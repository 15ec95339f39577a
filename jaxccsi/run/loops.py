"""A solver as the driver sees it: ``init`` and ``steps``, with any pytree for a state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.devices import compiling
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.base.tracing import fingerprint, require_values
from jaxccsi.cost.term import Variables
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.sharding import Placement, Shard, local_operator, put
from jaxccsi.run.record import Cause, Records, Stop
from jaxccsi.scene.image import Image
from jaxccsi.solvers.loop import unknowns_of
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.solver import Ending, Guess

ONE_STEP = Stop(Cause.CONVERGED, "the method has only one step")
ENDINGS: dict[int, Stop] = {
    Ending.STATIONARY: Stop(Cause.CONVERGED, "the image is a stationary point of the cost"),
    Ending.STALLED: Stop(Cause.STALLED, "no step lowered the cost further"),
    Ending.SMALL_GAIN: Stop(Cause.CONVERGED, "a step hardly lowered the cost"),
    Ending.FITTED: Stop(Cause.RULE, "the misfit is as low as the noise and the cells allow"),
}


@dataclass(frozen=True)
class Loop:
    problem: Problem
    solver: str  # its name in files and progress lines
    names: list[str]  # of the values that ``steps`` records after the cost
    init: Callable[[], PyTree]
    steps: Callable[[PyTree, int], tuple[PyTree, Any]]  # at most so many, with a record of each
    contrast: Callable[[PyTree], Contrast] = lambda state: state
    finished: Callable[[PyTree], Stop | None] = lambda state: None  # the solver's reason to stop
    extras: Callable[[PyTree], dict[str, Any]] = lambda state: {}  # for the result and its verdict
    variables: Callable[[PyTree], Variables] = lambda state: {}  # the terms' own
    method: Method | None = None  # whose cost it minimizes
    functions: str = ""  # a digest of the user's, by which a checkpoint knows them
    stride: int = 1  # the most steps between two looks at the image
    longest_chunk: int = 1
    holds_signals: bool = False  # its steps reuse the memory of the state, and so must finish

    def advance(self, state: PyTree, count: int) -> tuple[PyTree, Records]:
        state, records = self.steps(state, count)
        return state, np.asarray(records)[:count]

    def image(self, state: PyTree) -> Image:
        return self.problem.image(self.contrast(state))

    def restored(self, arrays: list[np.ndarray]) -> PyTree:
        """The state whose leaves a checkpoint holds, on whichever devices this run has."""
        leaves, structure = jax.tree.flatten(self.init())
        if [np.ndim(leaf) for leaf in leaves] != [array.ndim for array in arrays]:
            raise InputError(
                "This checkpoint is from another solver. Use that one, or start afresh."
            )
        return jax.tree.unflatten(structure, map(_in_place_of, leaves, arrays))


def _in_place_of(leaf: Any, array: np.ndarray) -> Any:
    """Another number of devices pads the sources or the frequencies with more or fewer zeros."""
    leaf = jnp.asarray(leaf)
    fitted, common = (
        np.zeros(leaf.shape, leaf.dtype),
        tuple(map(slice, np.minimum(leaf.shape, array.shape))),
    )
    fitted[common] = array[common]
    return put(fitted, leaf.sharding) if leaf.committed else jax.device_put(fitted)


def loop_of(
    problem: Problem,
    method: Method,
    start: Contrast | None,
    shard: Shard,
    iterations: float = math.inf,
) -> Loop:
    """The most ``iterations`` only tell how best to run."""
    placement = _placement(problem, method, shard)
    whole = replace(
        problem, green=local_operator(problem.green), receivers=local_operator(problem.receivers)
    )
    traced = method.traced(whole)
    require_values(traced)
    functions, placed = fingerprint(traced), problem.placed(placement) if placement else problem
    if not functions:  # only a user's function can ask where the grid lies
        placed = placed.anonymous()
    elif Placement.of(placed.green):
        traced = method.traced(placed)
    solver = traced.solver.prepared(problem, placement, iterations)
    traced, chunk = replace(traced, solver=solver), solver.longest_chunk(placed)

    def init() -> PyTree:
        job = f"{method.name} on {problem.grid}"
        with compiling(solver.compiler(placed, traced, placement), job):
            guess = unknowns_of(problem, method, start)
            if placement:
                guess = Guess(placement.shard(guess.sources), placement.replicate(guess.contrast))
            return solver.laid_out(solver.init(placed, traced, guess), placement)

    def finished(state: PyTree) -> Stop | None:
        return ONE_STEP if method.is_direct else ENDINGS.get(int(gathered(solver.ending(state))))

    further = solver.further_records
    return Loop(
        problem,
        method.name,
        [*(f"{name}_term" if name in further else name for name in method.names), *further],
        init,
        partial(solver.advance, placed, traced),
        # A copy, which outlasts the state.
        contrast=lambda state: jax.device_put(np.array(gathered(state.fields.contrast))),
        finished=finished,
        extras=partial(_extras, problem, placement),
        variables=lambda state: state.variables,
        method=method,
        functions=functions,
        stride=chunk if solver.has_sources else 1,
        longest_chunk=1 if method.is_direct else chunk,
        holds_signals=chunk > 1,
    )


def _extras(problem: Problem, placement: Placement | None, state: PyTree) -> dict[str, Any]:
    found = {"parameters": jax.device_put(gathered(state.parameters))}
    if placement is None:
        return found | {"fields": state.fields, "patterns": getattr(state, "patterns", None)}
    if jax.process_count() > 1:
        return found
    *stacks, contrast = gathered(state.fields)
    frequencies, sources, _ = problem.mask.shape
    fields = Fields._make([*(stack[:frequencies, :sources] for stack in stacks), contrast])
    return found | {"fields": jax.device_put(fields)}


def _placement(problem: Problem, method: Method, shard: Shard) -> Placement | None:
    is_divisible = problem.green.divisible and problem.receivers.divisible
    # Threads share forward solves among the cores better than devices do.
    if method.subspace or (
        shard is Shard.AUTO and not (method.solver.has_sources and is_divisible)
    ):
        return None
    return Placement.for_loop(shard, problem.incident.shape)
