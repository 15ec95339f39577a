"""Any method's loop as pure functions, for ``jit``, ``scan``, ``vmap`` and ``grad``."""

import math
import numbers
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.devices import ShortProgram
from jaxccsi.base.errors import InputError
from jaxccsi.base.tracing import Traced
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import simulate
from jaxccsi.scene.image import Image
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.solvers import gauss_newton, polak_ribiere
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.objective import Costs
from jaxccsi.solvers.solver import Guess

Start = Contrast | Fields | Image | Phantom | None
Observer = Callable[[Problem, Fields], PyTree]

State = polak_ribiere.State | gauss_newton.State


def init(problem: Problem, method: Method, start: Start = None) -> State:
    """The state before the first iteration.

    Args:
        problem: The data on a grid.
        method: Such as ``cc_csi()``.
        start: A contrast, whose sources a forward solve gives; or ``Fields``, whose sources and
            contrast are taken. An image or a phantom serves too. By default it is
            back-propagation, and for Gauss-Newton an empty image.
    """
    method = traced_method(problem, method)
    return _init(problem, method, unknowns_of(problem, method, start))


def step(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    """One iteration: the new state, and its costs.

    The costs are one array: the total, and then each term's unweighted value, in the order of
    ``method.names``.

    Args:
        problem: The one that the state was made for. Other data or another ``method`` may follow
            at any step, but other operators or antennas need ``init(start=state.fields)``.
        method: Such as ``cc_csi()``.
        state: From ``init`` or ``step``.
    """
    method = traced_method(problem, method)
    is_of_its_solver = isinstance(state, State) and method.solver.has_sources == isinstance(
        state, polak_ribiere.State
    )
    if not (
        is_of_its_solver
        and (state.parameters is None) == (not method.parametrization)
        and state.variables.keys() == method.first_variables(problem).keys()
    ):
        raise InputError("step needs the state that init(problem, method) or step returned.")
    return _step(problem, method, state)


def iterate(
    problem: Problem,
    method: Method,
    iterations: int,
    *,
    start: Start = None,
    observe: Observer | None = None,
) -> tuple[PyTree, ...]:
    """``init``, and then a fixed number of steps, as one compiled and differentiable function.

    Returns the final fields and the total cost after each iteration, and with ``observe`` also what
    that saw. Its derivative is the exact one of these steps, which is of use for a few dozen of
    them; ``solve`` gives that of a converged image. The backward pass recomputes iterations, and
    keeps about 2√iterations states.

    Args:
        problem: The data on a grid.
        method: Such as ``cc_csi()``.
        iterations: How many; a new number compiles again.
        start: As for ``init``.
        observe: A function of ``(problem, fields)``, called after each iteration. It may return
            any pytree of arrays, which is stacked along a new first axis.
    """
    if not (isinstance(iterations, numbers.Integral) and iterations > 0):
        raise InputError(
            f"The number of iterations must be a plain whole number of at least 1, not "
            f"{iterations}. For one that is traced, call step inside jax.lax.fori_loop."
        )
    method = traced_method(problem, method)
    observer = observe and Traced.of(observe, problem, problem.shapes, subject="observe")
    results = _iterate(
        problem, method, unknowns_of(problem, method, start), observer, int(iterations)
    )
    return results if observe else results[:2]


def unknowns_of(problem: Problem, method: Method, start: Start) -> Guess:
    """The sources and the contrast that a start gives."""
    if start is None:
        return Guess()
    if isinstance(start, State):
        raise InputError("A start is a contrast or Fields. Pass state.fields, or go on with step.")
    if isinstance(start, Fields):
        if jnp.shape(start.sources) != (shape := problem.incident.shape):
            raise InputError(
                f"Give the start's sources as (frequency, source, component, *cell) = {shape}, "
                f"not {jnp.shape(start.sources)}."
            )
        sources = jnp.asarray(start.sources, problem.incident.dtype)
        return Guess(sources, problem.checked(start.contrast, "start's contrast"))
    start = problem.contrast_of(start) if isinstance(start, Image | Phantom) else start
    contrast = problem.checked(start, "start")
    if not method.solver.has_sources:
        return Guess(None, contrast)
    # Sources that have not converged are still a start, since e and Φ j are computed from them.
    return Guess(simulate(problem, contrast, strict=False).sources, contrast)


def traced_method(problem: Problem, method: Method) -> Method:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The loop needs a Problem, not {type(problem).__name__}. "
            "Make one with Problem.from_measurements(data, grid)."
        )
    if not isinstance(method, Method):
        raise InputError(
            "The loop needs a Method, as gauss_newton() and cc_csi() return. "
            "auto and the other stages decide on the host, so only invert runs them."
        )
    problem.require_single()
    return method.traced(problem)


@ShortProgram
def _init(problem: Problem, method: Method, start: Guess) -> State:
    return method.solver.init(problem, method, start)


@jax.jit
def _step(problem: Problem, method: Method, state: State) -> tuple[State, Costs]:
    return method.solver.step(problem, method, state)


@partial(jax.jit, static_argnames="iterations")
def _iterate(
    problem: Problem,
    method: Method,
    start: Guess,
    observe: Traced | None,
    iterations: int,
) -> tuple[Fields, Float[Array, " iteration"], PyTree]:
    """In blocks of √iterations, of which the backward pass keeps only the first state."""

    def run(state: State) -> tuple[State, PyTree]:
        state, costs = method.solver.step(problem, method, state)
        return state, (costs[0], observe and observe(problem, state.fields))

    def skip(state: State) -> tuple[State, PyTree]:
        shapes = jnp.zeros((), problem.illumination.dtype), observe and observe.graph.output
        return state, jax.tree.map(jnp.zeros_like, shapes)

    one = jax.checkpoint(lambda state, index: lax.cond(index < iterations, run, skip, state))
    block = jax.checkpoint(lambda state, row: lax.scan(one, state, row))
    length = math.isqrt(iterations - 1) + 1
    indices = jnp.arange(length**2).reshape(length, length)
    state, stacked = lax.scan(block, method.solver.init(problem, method, start), indices)
    costs, seen = jax.tree.map(lambda blocks: jnp.concatenate(blocks)[:iterations], stacked)
    return state.fields, costs, seen
