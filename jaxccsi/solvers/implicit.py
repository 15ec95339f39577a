"""Run any method to convergence, and differentiate its solution by the condition that it meets.

At a solution z, the gradients F(z, θ) vanish in all unknowns that no bound holds. So a change of
anything else, θ, moves it by δz = −(∂F/∂z)⁻¹ ∂F/∂θ δθ. What a step holds fixed, such as η^D, is a
function of z in F, which makes ∂F/∂z nearly but not quite symmetric.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxccsi.base.arrays import Contrast, Scalar, energy, inner, is_traced, ratio
from jaxccsi.base.devices import Program, ShortProgram, batched_in_turn, is_in_host_memory
from jaxccsi.base.errors import InputError
from jaxccsi.base.tracing import concrete, while_loop
from jaxccsi.cost.term import Variables
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import predict, relative_misfit
from jaxccsi.solvers.coordinates import Coordinates, Vector
from jaxccsi.solvers.kinks import blame_terms
from jaxccsi.solvers.loop import Start, traced_method, unknowns_of
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.solver import FINEST_TOLERANCE, Guess, Point, State

# By the bytes of a real number: the tolerance of the derivative's own solve.
LINEAR_TOLERANCE = {4: 1e-3, 8: 1e-6}
MOST_LINEAR_STEPS = 10_000
SMALL = 50_000  # values of a stack, up to which a derivative takes longer to compile than to run


class Solution(NamedTuple):
    """What ``solve`` returns, as a pytree.

    Attributes:
        contrast: χ.
        fields: j, e, Φ j and χ.
        converged: Whether it is a stationary point, to the tolerance. If not, every derivative is
            NaN. A false minimum is one too, which only its ``misfit`` shows.
        steps: How many were taken.
        parameters: Those of ``Method.with_contrast``, or None.
        misfit: Of a forward solve on the image, relative to the data.
        variables: Those of each term that has any, by its name.
    """

    contrast: Contrast
    fields: Fields
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    parameters: PyTree
    misfit: Scalar
    variables: Variables


def solve(
    problem: Problem,
    method: Method,
    start: Start = None,
    tolerance: float | Scalar = 1e-6,
    *,
    max_steps: int | None = None,
) -> Solution:
    """Run a method until it converges. It is pure, and works under ``jit`` and ``vmap``.

    Its derivatives are those of the converged image, in memory that does not grow with the steps.
    They hold for the data, the antennas, weights, bounds, and whatever a term or a prox closes
    over. Where the method or the derivative's own solve does not converge, they are NaN, unless
    the loss ignores that solution. A method that stops early by design, such as ``dbim``, has none.

    Args:
        problem: The data on a grid.
        method: Such as ``gauss_newton()``.
        start: As for ``init``.
        tolerance: The relative change of χ in a step of Gauss-Newton, or in 256 iterations of the
            others, and the size of the scaled gradient. Single precision resolves no less than
            2e-3, which then takes its place.
        max_steps: By default 200 for Gauss-Newton, and 20 000 for the others.
    """
    method = traced_method(problem, method)
    if not (is_traced(tolerance) or tolerance > 0):
        raise InputError(f"The tolerance must be positive, not {tolerance}.")
    if max_steps is None:
        max_steps = method.iterations if method.solver.stops_early else method.solver.most_steps
    guess = unknowns_of(problem, method, start)
    if method.is_direct:
        return _one_step(problem, method, guess)
    given = concrete((problem, method, guess, tolerance, max_steps))
    if given is None or not is_in_host_memory(given):
        with _naming_callbacks():
            return _solve(problem, method, guess, tolerance, max_steps)
    # The host drives the steps, so that an edit to a term compiles no forward solve again.
    state, converged = _converge(*given)
    if not (converged or method.solver.stops_early):
        blame_terms(given[0], given[1].at(state.variables, state.steps), state.fields)
    solution = _found(given[0], given[1], state, converged)
    if not is_traced(causes := (problem, method, guess)):
        return solution
    at = Root(state, _point(*given[:2], state))
    if problem.incident.size <= SMALL:
        with suppress(TypeError):  # forward mode, which a custom VJP does not have
            return _with_brief_vjp(solution, causes, at)
    with _naming_callbacks():
        return _implicit_program(*causes, at, converged)


@contextmanager
def _naming_callbacks() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "callbacks do not support JVP" not in str(error):
            raise
        raise InputError(
            "A term or a prox calls the host, so the solution has no derivative. Write it with "
            "jax.numpy, or give it a jax.custom_jvp."
        ) from error


def _with_brief_vjp(solution: Solution, causes: PyTree, at: Root) -> Solution:
    """Under a plain ``jax.grad``, only a custom VJP can ask for less optimization."""
    varied, fixed = eqx.partition(causes, is_traced)
    values, rest = eqx.partition(solution, eqx.is_inexact_array)

    def forward(varied: PyTree) -> tuple[Solution, PyTree]:
        return values, custom_vjp_primal_tree_values(varied)

    def backward(varied: PyTree, cotangent: Solution) -> tuple[PyTree]:
        used = eqx.filter(cotangent, lambda leaf: isinstance(leaf, SymbolicZero), inverse=True)
        with _naming_callbacks():
            return _pull_back(varied, fixed, at, solution.converged, used)

    attached = jax.custom_vjp(lambda varied: values)
    attached.defvjp(forward, backward, symbolic_zeros=True)
    return eqx.combine(attached(varied), rest)


@ShortProgram
def _pull_back(
    varied: PyTree, fixed: PyTree, at: Root, converged: Array, cotangent: Solution
) -> tuple[PyTree]:
    """The ``cotangent`` has None for the members that the loss does not use."""

    def used(varied: PyTree) -> Solution:
        problem, method, start = eqx.combine(varied, fixed)
        solution = _implicit(problem, method, start, at, converged)
        return jax.tree.map(
            lambda weight, value: None if weight is None else value,
            cotangent,
            solution,
            is_leaf=lambda leaf: leaf is None,
        )

    return jax.vjp(used, varied)[1](cotangent)


@partial(Program, level=2)
def _solve(problem: Problem, method: Method, start: Guess, *limits: Any) -> Solution:
    at, converged = _root(*lax.stop_gradient((problem, method, start, *limits)))
    return _implicit(problem, method, start, at, converged)


@batched_in_turn
def _root(problem: Problem, method: Method, *rest: Any) -> tuple[Root, Bool[Array, ""]]:
    state, converged = _converge(problem, method, *rest)
    return Root(state, _point(problem, method, state)), converged


def _converge(
    problem: Problem, method: Method, start: Guess, tolerance: Any, max_steps: Any
) -> tuple[State, Bool[Array, ""]]:
    solver, real = method.solver, problem.illumination.dtype
    tolerance = jnp.maximum(tolerance, FINEST_TOLERANCE[real.itemsize])

    def goes_on(carry: tuple[State, Scalar]) -> Bool[Array, ""]:
        state, distance = carry
        return (distance > tolerance) & (state.steps < max_steps) & ~solver.finished(state)

    def approach(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        return solver.approach(problem, method, carry[0], max_steps - carry[0].steps)

    first = solver.init(problem, method, start), jnp.array(jnp.inf, real)
    state, distance = while_loop(goes_on, approach, first)
    return state, distance <= tolerance


@partial(Program, level=2)
def _one_step(problem: Problem, method: Method, start: Guess) -> Solution:
    state, _ = method.solver.step(problem, method, method.solver.init(problem, method, start))
    return _found(problem, method, state, jnp.array(True))


@ShortProgram
def _point(problem: Problem, method: Method, state: State) -> Point:
    return method.solver.point(problem, method, state)


def _found(problem: Problem, method: Method, state: State, converged: Array) -> Solution:
    fields = state.fields
    predicted = (
        predict(problem, fields.contrast, fields.total_field).data
        if method.solver.has_sources
        else fields.received
    )
    misfit = relative_misfit(problem, predicted)
    return Solution(
        fields.contrast, fields, converged, state.steps, state.parameters, misfit, state.variables
    )


def _implicit(
    problem: Problem, method: Method, start: Guess, at: Root, converged: Array
) -> Solution:
    """The solution, with its derivative."""
    if method.solver.stops_early:
        state = _without_derivative(at.state, problem, method, start)
        return _found(problem, method, state, converged)
    constants = lax.stop_gradient((problem, method))
    shift = _shift(at.residual(problem, method, at.no_shift), *constants, at, converged)
    found = method.solver.solution(problem, method, at.state, at.unknowns(problem, method, shift))
    state = at.state._replace(
        **dict(zip(("fields", "parameters", "variables"), found, strict=True))
    )
    return _found(problem, method, state, converged)


_implicit_program = jax.jit(_implicit)


@jax.custom_jvp
def _without_derivative(state: State, *causes: PyTree) -> State:
    return state


@_without_derivative.defjvp
def _refused(*_: Any) -> Any:
    raise InputError(
        "This method stops early by design, as dbim does, so its image meets no condition that "
        "could give its derivative. Differentiate its steps, with iterate."
    )


class Root(NamedTuple):
    """The condition about a state, in shifts of the unknowns that have a curvature of about one."""

    state: State
    point: Point

    @property
    def no_shift(self) -> Vector:
        return jnp.zeros_like(ravel_pytree(self.point.unknowns)[0])

    def unknowns(self, problem: Problem, method: Method, shift: Vector) -> list[Array]:
        unknowns, scales, sides, _ = self.point
        shifts = ravel_pytree(unknowns)[1](shift)
        first, *others = jax.tree.map(lambda z, s, w: z + s * w, unknowns, scales, shifts)
        if limits := Coordinates(problem, method).limits(first):
            first = jnp.select([sides < 0, sides > 0], list(limits), first)
        return [first, *others]

    def residual(self, problem: Problem, method: Method, shift: Vector) -> Vector:
        unknowns = self.unknowns(problem, method, shift)
        gradients = method.solver.gradients(problem, method, self.state, unknowns)
        return ravel_pytree(jax.tree.map(jnp.multiply, self.point.scales, gradients))[0]


@jax.custom_jvp
def _shift(
    residual: Vector, problem: Problem, method: Method, at: Root, converged: Array
) -> Vector:
    """Zero, with the derivative that keeps the ``residual`` as it is."""
    # The factor gives it the same batch axes as its derivative has, which JAX requires.
    return converged * jnp.zeros_like(residual)


@_shift.defjvp
def _shift_derivative(
    arguments: tuple[Any, ...], changes: tuple[Any, ...]
) -> tuple[Vector, Vector]:
    residual, problem, method, at, converged = arguments
    zeros = converged * _once_only(residual)
    # Both products come by reverse mode, which is all that the sparse solver has.
    pull_back = jax.vjp(partial(at.residual, problem, method), zeros)[1]
    push_forward = jax.vjp(lambda vector: pull_back(vector)[0], zeros)[1]

    def matrix(vector: Vector) -> Vector:
        return push_forward(vector)[0]

    def transpose(vector: Vector) -> Vector:
        return pull_back(vector)[0]

    def solver(forward: Callable[[Vector], Vector], backward: Callable[[Vector], Vector]) -> Any:
        return lambda _, right: _biconjugate_gradients(forward, backward, right, converged)

    def stand_in(vector: Vector) -> Vector:
        """JAX needs the matrix itself only for higher derivatives, which are refused."""
        return vector

    solvers = solver(matrix, transpose), solver(transpose, matrix)
    return zeros, -lax.custom_linear_solve(stand_in, changes[0] * (1 + zeros), *solvers)


@jax.custom_jvp
def _once_only(residual: Vector) -> Vector:
    return jnp.zeros_like(residual)


@_once_only.defjvp
def _second_derivative(*_: Any) -> Any:
    raise InputError(
        "solve has first derivatives only. Take finite differences of jax.grad, or differentiate "
        "a few steps of iterate twice."
    )


class _Pairs(NamedTuple):
    """The state of a solve beside its shadow, which runs with the transposed matrix."""

    solution: Vector
    residuals: Float[Array, "2 _entry"]
    directions: Float[Array, "2 _entry"]
    steps: Int[Array, ""]


def _biconjugate_gradients(
    matrix: Callable[[Vector], Vector],
    transpose: Callable[[Vector], Vector],
    right: Vector,
    is_wanted: Bool[Array, ""],
) -> Vector:
    """For a symmetric matrix they are the conjugate gradients. NaN unless they converge."""
    size = jnp.abs(right).max()
    right = ratio(right, size)
    goal = LINEAR_TOLERANCE[right.dtype.itemsize] ** 2 * energy(right)

    def goes_on(s: _Pairs) -> Bool[Array, ""]:
        return is_wanted & (energy(s.residuals[0]) > goal) & (s.steps < MOST_LINEAR_STEPS)

    def iterate(s: _Pairs) -> _Pairs:
        images = jnp.stack([matrix(s.directions[0]), transpose(s.directions[1])])
        product = inner(*s.residuals)
        length = product / inner(images[0], s.directions[1])
        residuals = s.residuals - length * images
        directions = residuals + inner(*residuals) / product * s.directions
        return _Pairs(s.solution + length * s.directions[0], residuals, directions, s.steps + 1)

    both = jnp.stack([right, right])
    last = lax.while_loop(goes_on, iterate, _Pairs(0 * right, both, both, jnp.int32(0)))
    # Rounding separates the recurrence's residual from the true one.
    is_solved = is_wanted & (energy(right - matrix(last.solution)) <= 100 * goal)
    # A loss that ignores this solution sends it zeros, which must not come back as NaN.
    return jnp.where(size == 0, 0, jnp.where(is_solved, size * last.solution, jnp.nan))
