"""The forward solve, (I − G χ) e = b. Simulations, solvers and checks all go through it."""

import itertools
import weakref
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxccsi.core.arrays import Contrast, Data, PerSource, Scalar, Stack, energy, peaks, ratio, unit
from jaxccsi.core.processes import gathered
from jaxccsi.core.programs import Program
from jaxccsi.core.threads import on_all_cores
from jaxccsi.model.krylov import cocr
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.operators.coarse import Coarse
from jaxccsi.operators.interface import Diagonal, Operator
from jaxccsi.scene.measurements import Samples

Levels = Float[np.ndarray, " frequency"]
Response = Any  # of G's coarse modes, if it has any

PREDICTION_TOLERANCE = 2e-3  # far below any measurement's noise
PREDICTION_STEPS = 600
BLOCK_SIZES = (6, 5, 4, 7)  # by preference

_latest: list[tuple[weakref.ref, np.ndarray, list[Response]]] = []  # at most one, while its G lives


class Solution(NamedTuple):
    field: Stack
    residual: PerSource  # relative
    steps: Int[Array, ""]


class Prediction(NamedTuple):
    field: Stack
    data: Data
    residual: float  # the largest of any source


def solve_fields(
    green: Operator,
    material: Material,
    right: Stack,
    guess: Stack,
    tolerance: float | Array,
    max_steps: int | Array,
    like: int | None = None,
) -> Solution:
    """The total field of each excitation in ``right``, differentiable by the adjoint method.

    ``like`` is the number of excitations in another solve, whose compilation this one then shares.
    """
    if green.solves_directly:
        return _direct(green, material, right)
    arguments = green, material, right, guess, tolerance, max_steps
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    if traced or not green.divisible or jax.default_backend() != "cpu":
        return _at_once(*arguments)
    return _in_blocks(*arguments, width=like or right.shape[1])


def predict(
    problem: Problem,
    contrast: Contrast,
    guess: Stack | None = None,
    tolerance: float = PREDICTION_TOLERANCE,
    most_steps: int = PREDICTION_STEPS,
) -> Prediction:
    """The total field in a contrast and its data, accurate enough to compare with measurements."""
    problem, guess = problem.placeless, problem.incident if guess is None else guess
    material = material_of(problem.bare, contrast)
    field, residual, _ = solve_fields(
        problem.green, material, problem.incident, guess, tolerance, most_steps
    )
    data, worst = _received(problem, material, field, residual)
    return Prediction(field, data, float(worst))


def misfit(problem: Problem, predicted: Data | Samples) -> Levels:
    """‖predicted − y‖/‖y‖ at each frequency."""
    measured = np.asarray(problem.scattered, complex)
    error = np.linalg.norm(gathered(predicted) - measured, axis=(1, 2))
    return error / np.linalg.norm(measured, axis=(1, 2))


def overall(levels: Levels) -> float:
    return float(np.sqrt(np.mean(np.square(levels))))


def overall_misfit(problem: Problem, contrast: Contrast) -> float:
    return overall(misfit(problem, predict(problem, contrast).data))


@Program
def material_of(problem: Problem, contrast: Contrast) -> Material:
    return problem.material(contrast)


@Program
def radiated(problem: Problem, material: Material, field: Stack) -> Data:
    return problem.radiate(material(field))


@Program
def _received(
    problem: Problem, material: Material, field: Stack, residual: PerSource
) -> tuple[Data, Scalar]:
    data, strengths = problem.radiate(material(field)), problem.strengths
    return strengths.recorded(problem.scattered, data) if strengths else data, residual.max()


@Program
def _direct(green: Operator, material: Material, right: Stack) -> Solution:
    born = material(right)
    field = right + green.in_contrast(material.diagonal, born)
    mismatch = material(right - field + green(material(field)))
    residual = jnp.sqrt(ratio(*lax.stop_gradient((energy(mismatch, 2), energy(born, 2)))))
    # A direct solve leaves rounding errors only, which no tolerance can tighten.
    rounding = 10 * jnp.finfo(residual.dtype).eps ** 0.5
    return Solution(field, jnp.where(residual <= rounding, 0, residual), jnp.int32(0))


def _krylov(green: Operator, material: Material, response: Response, *rest: Any) -> Solution:
    coarse = green.coarse
    correction = (lambda field: coarse.radiate(response, material(field))) if coarse else None
    return Solution(*cocr(green, material, correction, *rest))


def _response(coarse: Coarse | None, diagonal: Diagonal) -> Response:
    return coarse and coarse.response(diagonal[:, 0, 0])


def _derivative(arguments: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Solution, Solution]:
    """A change in the equation's imbalance is the excitation of the change in the field."""
    green, material, response, _, _, *limits = arguments
    solution = _iterative(*arguments)

    def imbalance(green: Operator, material: Material, _: Response, right: Stack) -> Stack:
        return right + green(material(solution.field))

    def inverse(_: Any, right: Stack) -> Stack:
        # Tangents and cotangents come in any size.
        field, left, _ = _krylov(green, material, response, unit(right), unit(right), *limits)
        return jnp.where(jnp.all(left <= 10 * limits[0]), field * peaks(right), jnp.nan)

    change = lax.custom_linear_solve(
        lambda field: field - green(material(field)),
        jax.jvp(imbalance, arguments[:4], changes[:4])[1],
        inverse,
        lambda _, right: right + material(inverse(None, green(right))),
    )
    no_steps: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(change, jnp.zeros_like(solution.residual), no_steps)


_iterative = jax.custom_jvp(_krylov)
_iterative.defjvp(_derivative)


@Program
def _at_once(green: Operator, material: Material, *rest: Any) -> Solution:
    response = _response(*lax.stop_gradient((green.coarse, material.diagonal)))
    return _iterative(green, material, response, *rest)


def _responses(coarse: Coarse | None, diagonal: Diagonal) -> list[Response]:
    """One for each frequency, worked out on the host. Two solves in turn often share them."""
    if coarse is None:
        return [None] * len(diagonal)
    for owner, contrast, responses in list(_latest):
        if owner() is coarse.stiffness and np.array_equal(contrast, diagonal):
            return responses
    _latest.clear()
    on_host = jax.device_get((coarse, diagonal))
    jobs = (jax.tree.map(itemgetter([index]), on_host) for index in range(len(diagonal)))
    responses = jax.device_put(on_all_cores(_response, jobs))
    owner = weakref.ref(coarse.stiffness, lambda _: _latest.clear())
    _latest[:] = [(owner, np.array(diagonal), responses)]
    return responses


def _in_blocks(
    green: Operator, material: Material, right: Stack, guess: Stack, *limits: Any, width: int
) -> Solution:
    """Each core takes a few fields at a time: they stay in its cache, and easy ones end early."""
    rights, fields = np.asarray(right), np.array(guess)
    frequencies, count = rights.shape[:2]
    size = min(width, min(BLOCK_SIZES, key=lambda size: -width % size))
    residuals = np.zeros((frequencies, count), fields.real.dtype)
    responses = _responses(green.coarse, material.diagonal)

    def solve_block(frequency: int, first: int) -> int:
        block = np.minimum(first + np.arange(size), count - 1)
        right, start = rights[frequency, block][None], fields[frequency, block][None]
        if not right.any():
            fields[frequency, block] = 0
            return 0
        given = green, material, responses[frequency], right, start
        solution = jax.device_get(_block(frequency, *given, *limits))
        fields[frequency, block], residuals[frequency, block] = solution[0][0], solution[1][0]
        return int(solution.steps)

    blocks = itertools.product(range(frequencies), range(0, count, size))
    steps = max(on_all_cores(solve_block, blocks))
    return Solution(*jax.device_put((fields, residuals, np.int32(steps))))


@Program
def _block(frequency: int, green: Operator, material: Material, *rest: Any) -> Solution:
    own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, frequency, 1), (green, material))
    return _krylov(*own, *rest)
