"""Forward solves between the steps of an inversion, where no derivative is needed."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.forward import krylov
from jaxccsi.forward.material import Material
from jaxccsi.limits import usable_cores
from jaxccsi.operators.fdfd import SparseSolve
from jaxccsi.operators.interface import Operator
from jaxccsi.problem import Problem
from jaxccsi.shapes import Contrast, Data, PerSource, Stack

Levels = Float[np.ndarray, " frequency"]

TOLERANCE = 2e-3  # far below any measurement's noise
MOST_STEPS = 600
BLOCK_SIZES = (6, 5, 4, 7)  # by preference


class Prediction(NamedTuple):
    field: Stack
    data: Data
    residual: float  # the largest of any source


def predict(
    problem: Problem, contrast: Contrast, guess: Stack | None = None, tolerance: float = TOLERANCE
) -> Prediction:
    """The total field in a contrast, and what the receivers see of it."""
    guess = problem.incident if guess is None else guess
    field, residual = total_fields(problem, contrast, problem.incident, guess, tolerance)
    return Prediction(field, _received(problem, contrast, field), residual)


def total_fields(
    problem: Problem,
    contrast: Contrast,
    excitations: Stack,
    guess: Stack,
    tolerance: float,
    max_steps: int = MOST_STEPS,
) -> tuple[Stack, float]:
    """Each core of a CPU takes a few fields at a time: they stay in its cache, and easy ones
    finish early. Returns the fields and their largest residual.
    """
    solve = partial(_solve, problem.green, _material(problem, contrast), tolerance, max_steps)
    if jax.default_backend() != "cpu":
        field, residual = solve(0, excitations, guess)
        return field, float(residual.max())
    sources = problem.mask.shape[1]
    size = min(sources, min(BLOCK_SIZES, key=lambda size: -sources % size))
    rights, fields, x64 = np.asarray(excitations), np.array(guess), jax.enable_x64.value

    def solve_block(frequency: int, first: int) -> float:
        block = np.minimum(first + np.arange(size), rights.shape[1] - 1)
        right, start = rights[frequency, block][None], fields[frequency, block][None]
        if not right.any():
            return 0.0
        with jax.enable_x64(x64):  # a new thread does not inherit the caller's context
            field, residual = jax.device_get(solve(frequency, right, start))
        fields[frequency, block] = field[0]
        return residual.max()

    blocks = itertools.product(range(len(rights)), range(0, rights.shape[1], size))
    is_sparse = isinstance(problem.green, SparseSolve)  # its factors serve one thread at a time
    with ThreadPoolExecutor(1 if is_sparse else usable_cores()) as pool:
        residuals = list(pool.map(solve_block, *zip(*blocks, strict=True)))
    return jax.device_put(fields), float(np.max(residuals))


@jax.jit
def phi_factors(problem: Problem) -> tuple[Complex[Array, "frequency receiver rank"], Stack]:
    return problem.receivers.factors()  # type: ignore[attr-defined]


@jax.jit
def phi_mixing(problem: Problem) -> Complex[Array, "frequency receiver rank"]:
    """The small factor alone; the compiler drops the fields."""
    return phi_factors(problem)[0]


def misfit(problem: Problem, predicted: Data) -> Levels:
    """‖predicted − y‖/‖y‖ at each frequency."""
    measured = np.asarray(problem.scattered, complex)
    error = np.linalg.norm(np.asarray(predicted) - measured, axis=(1, 2))
    return error / np.linalg.norm(measured, axis=(1, 2))


def overall(levels: Levels) -> float:
    return float(np.sqrt(np.mean(np.square(levels))))


def overall_misfit(problem: Problem, contrast: Contrast) -> float:
    return overall(misfit(problem, predict(problem, contrast).data))


@jax.jit
def _material(problem: Problem, contrast: Contrast) -> Material:
    return Material(problem.spread(contrast))


@jax.jit
def _received(problem: Problem, contrast: Contrast, field: Stack) -> Data:
    return problem.radiate(problem.spread(contrast) * field)


@jax.jit
def _solve(
    green: Operator,
    material: Material,
    tolerance: float,
    max_steps: int,
    first: int,
    right: Stack,
    guess: Stack,
) -> tuple[Stack, PerSource]:
    """Solve at the frequencies from ``first`` on."""
    green, material = jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, first, len(right)), (green, material)
    )
    return krylov.solve(green, material, right, guess, tolerance, max_steps)[:2]
