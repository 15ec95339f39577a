"""A solver as the driver sees it: ``init`` and ``step``, with any pytree for a state."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxccsi.base.arrays import Contrast, HostOnly, Stack
from jaxccsi.base.devices import compiling, is_in_host_memory
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.base.resources import require_memory
from jaxccsi.base.tracing import fingerprint, require_values
from jaxccsi.forward.jacobian import ReceiverFields
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.sharding import Placement, Shard, local_operator, put
from jaxccsi.forward.simulation import misfit, overall
from jaxccsi.run.record import Records
from jaxccsi.scene.image import Image
from jaxccsi.solvers import gauss_newton, polak_ribiere
from jaxccsi.solvers.loop import unknowns_of
from jaxccsi.solvers.method import Accuracy, Method, Newton
from jaxccsi.solvers.steps import Conjugate

BRIEF = 1.2e7  # values of a stack times iterations, which take about as long as compiling
ONE_STEP = "the method has only one step"
PATTERNS_AT_PEAK, FIELDS_AT_PEAK = 14, 6  # arrays of each size that a Gauss-Newton step holds


@dataclass(frozen=True)
class Loop:
    problem: Problem
    solver: str  # its name in files and progress lines
    names: list[str]  # of the values that ``step`` returns after the cost
    init: Callable[[], PyTree]
    step: Callable[[PyTree], tuple[PyTree, Any]]
    contrast: Callable[[PyTree], Contrast] = lambda state: state
    finished: Callable[[PyTree], str | None] = lambda state: None  # the solver's reason to stop
    extras: Callable[[PyTree], dict[str, Any]] = lambda state: {}  # for the result and its verdict
    method: Method | None = None  # whose cost it minimizes
    functions: str = ""  # a digest of the user's, by which a checkpoint knows them
    stride: int = 1  # the most steps between two looks at the image
    longest_chunk: int = 1
    # Several steps as one program, which may end early, and reuse the memory of its state.
    steps: Callable[[PyTree, int], tuple[PyTree, Any]] | None = None

    def advance(self, state: PyTree, count: int) -> tuple[PyTree, Records]:
        if self.steps:
            state, chunk = self.steps(state, count)
            return state, np.asarray(chunk)[:count]
        records = []
        for _ in range(count):
            state, values = self.step(state)
            records.append(values)
        return state, np.array(records)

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
    tolerance: float = 0.0,
    iterations: float = math.inf,
    enough: float = 0.0,
) -> Loop:
    """Gauss-Newton ends at a step that gains less than the ``tolerance``.

    The most ``iterations``, and the misfit that will be low ``enough``, only tell how best to run.
    """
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
    if traced.newton:
        traced = replace(traced, newton=_with_receivers(traced.newton, problem, placement))
    job = f"{method.name} on {problem.grid}"

    def unknowns() -> tuple[Stack | None, Contrast | None]:
        sources, contrast = unknowns_of(problem, method, start)
        return (
            (placement.shard(sources), placement.replicate(contrast))
            if placement
            else (sources, contrast)
        )

    def extras(state: PyTree) -> dict[str, Any]:
        found = {"parameters": jax.device_put(gathered(state.parameters))}
        if placement is None:
            return found | {"fields": state.fields, "patterns": getattr(state, "patterns", None)}
        if jax.process_count() > 1:
            return found
        *stacks, contrast = gathered(state.fields)
        frequencies, sources, _ = problem.mask.shape
        fields = Fields._make([*(stack[:frequencies, :sources] for stack in stacks), contrast])
        return found | {"fields": jax.device_put(fields)}

    def contrast(state: PyTree) -> Contrast:
        return jax.device_put(np.array(gathered(state.fields.contrast)))  # a copy, which lasts

    common: dict[str, Any] = {
        "contrast": contrast,
        "extras": extras,
        "method": method,
        "functions": functions,
    }
    if method.newton:

        def first_step() -> gauss_newton.State:
            with (
                nullcontext()
                if placement
                else compiling(gauss_newton.compiler(placed, traced), job)
            ):
                return gauss_newton.init(placed, traced, *unknowns())

        def step(state: gauss_newton.State) -> tuple[gauss_newton.State, list[float]]:
            state, costs = gauss_newton.step(placed, traced, state)
            frequencies, sources, _ = problem.mask.shape
            levels = misfit(problem, gathered(state.fields.received)[:frequencies, :sources])
            total, *terms = gathered(costs).tolist()
            return state, [total, *terms, overall(levels)]

        names = [*(f"{n}_term" if n == "misfit" else n for n in method.names), "misfit"]
        finished = partial(_reason_to_stop, method, tolerance)
        loop = Loop(problem, method.name, names, first_step, step, finished=finished, **common)
        if is_in_host_memory(placed.incident):  # where threads do better than one program
            return loop
        limits = tolerance, enough

        def steps(state: gauss_newton.State, count: int) -> tuple[gauss_newton.State, Records]:
            state = state._replace(equation=HostOnly())
            state, records, done = gauss_newton.advance(placed, traced, state, count, *limits)
            return state, gathered(records)[: int(done)]

        def init_alone() -> gauss_newton.State:
            state = gauss_newton.init(placed, traced, *unknowns())._replace(equation=HostOnly())
            with compiling(gauss_newton.advance.compiler(placed, traced, state, 1, *limits), job):
                return state

        longest = 1 if method.is_direct else gauss_newton.LONGEST_CHUNK
        return replace(loop, init=init_alone, steps=steps, longest_chunk=longest)

    is_brief = iterations * problem.incident.size < BRIEF
    advance = polak_ribiere.advance_briefly if is_brief else polak_ribiere.advance

    def init() -> polak_ribiere.State:
        blank = jax.eval_shape(polak_ribiere.init, placed, traced)
        layout = placement and _layout(placement, blank)
        if layout:
            blank = jax.tree.map(lambda leaf, where: leaf.update(sharding=where), blank, layout)
        with compiling(advance.compiler(placed, traced, blank, 1), job):
            return jax.device_put(polak_ribiere.init(placed, traced, *unknowns()), layout)

    return Loop(
        problem,
        method.name,
        method.names,
        init,
        partial(polak_ribiere.step, placed, traced),
        finished=lambda _: ONE_STEP if method.is_direct else None,
        stride=polak_ribiere.LONGEST_CHUNK,
        longest_chunk=polak_ribiere.LONGEST_CHUNK,
        steps=partial(advance, placed, traced),
        **common,
    )


def _placement(problem: Problem, method: Method, shard: Shard) -> Placement | None:
    is_divisible = problem.green.divisible and problem.receivers.divisible
    # Threads share Gauss-Newton's forward solves among the cores better than devices do.
    if method.subspace or (shard is Shard.AUTO and (method.newton or not is_divisible)):
        return None
    return Placement.for_loop(shard, problem.incident.shape)


def _layout(placement: Placement, state: polak_ribiere.State) -> polak_ribiere.State:
    """The stacks and the data are shared out, and each device has the whole contrast."""
    stacks, layout = placement.stacks, jax.tree.map(lambda _: placement.replicated, state)
    fields = layout.fields._replace(sources=stacks, total_field=stacks, received=stacks)
    return layout._replace(fields=fields, source_search=Conjugate(stacks, stacks))  # type: ignore[arg-type]


def _with_receivers(newton: Newton, problem: Problem, placement: Placement | None) -> Newton:
    receivers = ReceiverFields.of(problem)
    patterns = problem.incident if receivers.excitations is None else receivers.excitations
    require_memory(
        PATTERNS_AT_PEAK * patterns.nbytes + FIELDS_AT_PEAK * problem.incident.nbytes,
        f"Gauss-Newton on {problem.grid}",
        "Use larger cells or fewer frequencies.",
    )
    accuracy = newton.accuracy or (Accuracy() if newton.damping is None else gauss_newton.DAMPED)
    receivers = receivers.placed(placement) if placement else receivers
    return replace(newton, accuracy=accuracy, receivers=receivers)


def _reason_to_stop(method: Method, tolerance: float, state: gauss_newton.State) -> str | None:
    progress = gathered(state.progress)
    if method.is_direct:
        return ONE_STEP
    if progress.failures > 1:
        return "no Gauss-Newton step lowered the cost further"
    if gauss_newton.has_settled(progress, tolerance):
        return f"a Gauss-Newton step lowered the cost by less than {100 * tolerance:g} %"
    return None
