"""Run any method to convergence, and differentiate its solution by the condition that it meets.

At a solution z, the gradients F(z, θ) vanish in all unknowns that no bound holds. So a change of
anything else, θ, moves it by δz = −(∂F/∂z)⁻¹ ∂F/∂θ δθ. What a step holds fixed, such as η^D, is a
function of z in F, which makes ∂F/∂z nearly but not quite symmetric.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxccsi.base.arrays import Contrast, Scalar, Stack, energy, inner, is_traced, ratio, root
from jaxccsi.base.devices import Program, batched_in_turn
from jaxccsi.base.errors import InputError
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.solvers import gauss_newton, polak_ribiere
from jaxccsi.solvers.loop import Start, State, solver_of, traced_method, unknowns_of
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.polak_ribiere import LONGEST_CHUNK
from jaxccsi.solvers.steps import Vector

MOST_NEWTON_STEPS, MOST_ITERATIONS = 200, 20_000
CHUNKS_PER_CHECK = 8  # Polak-Ribière's steps are short, so only many show how far it has to go
# By the bytes of a real number: the finest tolerance that rounding allows, and that of an adjoint.
FINEST_TOLERANCE = {4: 2e-3, 8: 1e-10}
LINEAR_TOLERANCE = {4: 1e-3, 8: 1e-6}
MOST_LINEAR_STEPS = 10_000


class Solution(NamedTuple):
    """What ``solve`` returns, as a pytree.

    Attributes:
        contrast: χ.
        fields: j, e, Φ j and χ.
        converged: Whether the tolerance was reached. If not, every derivative is NaN.
        steps: How many were taken.
        parameters: Those of ``Method.with_contrast``, or None.
    """

    contrast: Contrast
    fields: Fields
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    parameters: PyTree = None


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
    over. Where the method or the derivative's own solve does not converge, they are NaN.

    Args:
        problem: The data on a grid.
        method: Such as ``gauss_newton()``.
        start: As for ``init``.
        tolerance: The relative change of χ in a step of Gauss-Newton, or in 256 iterations of the
            others. Single precision resolves no less than 2e-3, which then takes its place.
        max_steps: By default 200 for Gauss-Newton, and 20 000 for the others.
    """
    method = traced_method(problem, method)
    if not (is_traced(tolerance) or tolerance > 0):
        raise InputError(f"The tolerance must be positive, not {tolerance}.")
    if max_steps is None:
        max_steps = MOST_NEWTON_STEPS if method.newton else MOST_ITERATIONS
    try:
        return _solve(problem, method, unknowns_of(problem, method, start), tolerance, max_steps)
    except ValueError as error:
        if "callbacks do not support JVP" not in str(error):
            raise
        raise InputError(
            "A term or a prox calls the host, so the solution has no derivative. Write it with "
            "jax.numpy, or give it a jax.custom_jvp."
        ) from error


@partial(Program, level=2)
def _solve(
    problem: Problem,
    method: Method,
    start: tuple[Stack | None, Contrast | None],
    tolerance: Scalar,
    max_steps: Int[Array, ""],
) -> Solution:
    solver = solver_of(method)
    if method.is_direct:
        state, _ = solver.step(problem, method, solver.init(problem, method, *start))
        fields = state.fields
        return Solution(fields.contrast, fields, jnp.array(True), jnp.int32(1), state.parameters)
    constants = lax.stop_gradient((problem, method))
    at, converged, steps = _converge(*constants, *lax.stop_gradient((start, tolerance)), max_steps)
    shift = _shift(at.residual(problem, method, at.no_shift), *constants, at, converged)
    fields, parameters = solver.solution(
        problem, method, at.state, at.unknowns(problem, method, shift)
    )
    return Solution(fields.contrast, fields, converged, steps, parameters)


@batched_in_turn
def _converge(
    problem: Problem,
    method: Method,
    start: tuple[Stack | None, Contrast | None],
    tolerance: Scalar,
    max_steps: Int[Array, ""],
) -> tuple[Root, Bool[Array, ""], Int[Array, ""]]:
    precision = problem.illumination.dtype.itemsize
    tolerance = jnp.maximum(tolerance, FINEST_TOLERANCE[precision])

    def goes_on(carry: tuple[State, Scalar, Array]) -> Bool[Array, ""]:
        state, distance, steps = carry
        is_stuck = isinstance(state, gauss_newton.State) and state.progress.failures > 1
        return (distance > tolerance) & (steps < max_steps) & ~jnp.asarray(is_stuck)

    def newton_step(carry: tuple[State, Scalar, Array]) -> tuple[State, Scalar, Array]:
        state, _ = gauss_newton.step(problem, method, carry[0])  # type: ignore[arg-type]
        return state, state.progress.change, carry[2] + 1

    def iterations(carry: tuple[State, Scalar, Array]) -> tuple[State, Scalar, Array]:
        before, _, steps = carry

        def chunk(index: Array, state: Any) -> Any:
            count = jnp.clip(max_steps - steps - index * LONGEST_CHUNK, 0, LONGEST_CHUNK)
            return polak_ribiere.advance(problem, method, state, count)[0]

        state = lax.fori_loop(0, CHUNKS_PER_CHECK, chunk, before)
        count = jnp.minimum(CHUNKS_PER_CHECK * LONGEST_CHUNK, max_steps - steps).astype(steps.dtype)
        sources, _, _, contrast = state.fields
        change = root(ratio(energy(contrast - before.fields.contrast), energy(contrast)))
        # e and Φ j follow j by updates, whose rounding errors would add up.
        state = state._replace(fields=problem.fields(sources, contrast))
        # A loop that stands still may also be stuck, which only its gradients tell.
        distance = jnp.maximum(change, Root.at(problem, method, state).distance(problem, method))
        return state, distance, steps + count

    far = jnp.array(jnp.inf, problem.illumination.dtype)
    first = solver_of(method).init(problem, method, *start), far, jnp.int32(0)
    state, distance, steps = lax.while_loop(
        goes_on, newton_step if method.newton else iterations, first
    )
    return Root.at(problem, method, state), distance <= tolerance, steps


class Root(NamedTuple):
    """The condition about a state, in shifts of the unknowns that have a curvature of about one.

    The unknowns are a list of real arrays, whose first holds the maps or the parameters.
    """

    state: State
    point: list[Array]
    scales: list[Array]
    sides: Int[Array, "..."]  # −1 where the lower bound holds a map, 1 for the upper, and else 0

    @classmethod
    def at(cls, problem: Problem, method: Method, state: State) -> Root:
        solver = solver_of(method)
        point, curvatures = solver.unknowns(problem, method, state)
        scales = [root(ratio(1, curvature)) for curvature in curvatures]
        sides = jnp.zeros(point[0].shape, jnp.int8)
        if solver.holds_bounds(method):
            limits, gradients = (
                method.bounds.box(problem),
                solver.gradients(problem, method, state, point),
            )
            is_held = limits.blocks(point[0], -gradients[0]) | (limits.low == limits.high)
            sides = jnp.where(is_held, jnp.where(point[0] <= limits.low, -1, 1), sides)
        return cls(state, point, [(sides == 0) * scales[0], *scales[1:]], sides)

    @property
    def no_shift(self) -> Vector:
        return jnp.zeros_like(ravel_pytree(self.point)[0])

    def unknowns(self, problem: Problem, method: Method, shift: Vector) -> list[Array]:
        shifts = ravel_pytree(self.point)[1](shift)
        first, *others = jax.tree.map(lambda z, s, w: z + s * w, self.point, self.scales, shifts)
        if solver_of(method).holds_bounds(method):
            low, high = method.bounds.box(problem)
            first = jnp.select([self.sides < 0, self.sides > 0], [low, high], first)
        return [first, *others]

    def residual(self, problem: Problem, method: Method, shift: Vector) -> Vector:
        unknowns = self.unknowns(problem, method, shift)
        gradients = solver_of(method).gradients(problem, method, self.state, unknowns)
        return ravel_pytree(jax.tree.map(jnp.multiply, self.scales, gradients))[0]

    def distance(self, problem: Problem, method: Method) -> Scalar:
        size = sum(
            energy(ratio(z, scale)) for z, scale in zip(self.point, self.scales, strict=True)
        )
        return root(ratio(energy(self.residual(problem, method, self.no_shift)), size))  # type: ignore[arg-type]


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
    return jnp.where(is_solved, size * last.solution, jnp.nan)
