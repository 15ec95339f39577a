"""Forward solves between the steps of an inversion, where no derivative is needed."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.forward import krylov
from jaxccsi.forward.material import Material
from jaxccsi.operators.convolution import CONCURRENT_FIELDS
from jaxccsi.operators.interface import Operator
from jaxccsi.problem import Problem
from jaxccsi.shapes import Contrast, Data, PerSource, Stack

Levels = Float[np.ndarray, " frequency"]

TOLERANCE = 2e-3  # far below any measurement's noise
MOST_STEPS = 600


class Prediction(NamedTuple):
    field: Stack
    data: Data
    residual: float  # the largest of any source


def predict(
    problem: Problem, contrast: Contrast, guess: Stack | None = None, tolerance: float = TOLERANCE
) -> Prediction:
    """The total field in a contrast, and what the receivers see of it."""
    field, residual = total_fields(
        problem, contrast, problem.incident, problem.incident if guess is None else guess, tolerance
    )
    return Prediction(field, _received(problem, contrast, field), residual)


def total_fields(
    problem: Problem,
    contrast: Contrast,
    excitations: Stack,
    guess: Stack,
    tolerance: float,
    max_steps: int = MOST_STEPS,
) -> tuple[Stack, float]:
    """A CPU takes a few fields at a time: they stay in its cache, and easy ones finish early."""
    material = _material(problem, contrast)
    if jax.default_backend() != "cpu":
        field, residual = _solve(
            problem.green, material, 0, excitations, guess, tolerance, max_steps
        )
        return field, float(residual.max())
    sources = problem.mask.shape[1]
    size = min(
        sources, min(range(CONCURRENT_FIELDS, CONCURRENT_FIELDS + 4), key=lambda n: -sources % n)
    )
    rights, fields, worst = np.asarray(excitations), np.array(guess), 0.0
    for frequency, first in np.ndindex(len(rights), -(-rights.shape[1] // size)):
        block = np.minimum(first * size + np.arange(size), rights.shape[1] - 1)
        right, start = rights[frequency, block][None], fields[frequency, block][None]
        if right.any():
            field, residual = jax.device_get(
                _solve(problem.green, material, frequency, right, start, tolerance, max_steps)
            )
            fields[frequency, block], worst = field[0], np.maximum(worst, residual.max())
    return jax.device_put(fields), float(worst)


@jax.jit
def phi_factors(problem: Problem) -> tuple[Complex[Array, "frequency receiver rank"], Stack]:
    return problem.receivers.factors()  # type: ignore[attr-defined]


def misfit(problem: Problem, predicted: Data) -> Levels:
    """‖predicted − y‖/‖y‖ at each frequency."""
    measured = np.asarray(problem.scattered, complex)
    return np.linalg.norm(np.asarray(predicted) - measured, axis=(1, 2)) / np.linalg.norm(
        measured, axis=(1, 2)
    )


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
    first: int,
    right: Stack,
    guess: Stack,
    tolerance: float,
    max_steps: int,
) -> tuple[Stack, PerSource]:
    """Solve at the frequencies from ``first`` on."""
    green, material = jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, first, len(right)), (green, material)
    )
    return krylov.solve(green, material, right, guess, tolerance, max_steps)[:2]
