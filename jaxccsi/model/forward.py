"""The data that a contrast predicts, and their misfit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxccsi.core.arrays import Contrast, Data, Stack
from jaxccsi.core.processes import gathered
from jaxccsi.core.programs import Brief
from jaxccsi.model.equation import Equation
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.model.readings import Readings
from jaxccsi.model.unknowns import Unknowns
from jaxccsi.operators.interface import Operator
from jaxccsi.scene.measurements import Samples

Levels = Float[np.ndarray, " frequency"]

PREDICTION_TOLERANCE = 2e-3  # far below any measurement's noise
PREDICTION_STEPS = 600


class Prediction(NamedTuple):
    field: Stack
    data: Data
    residual: float  # the largest of any source
    equation: Equation  # for further solves in the same contrast


def equation_of(problem: Problem, contrast: Contrast) -> Equation:
    return Equation(problem.green, material_of(problem.unknowns, contrast))


def predict(
    problem: Problem,
    contrast: Contrast,
    guess: Stack | None = None,
    tolerance: float = PREDICTION_TOLERANCE,
    most_steps: int = PREDICTION_STEPS,
) -> Prediction:
    """The total field in a contrast and its data, accurate enough to compare with measurements."""
    equation, guess = equation_of(problem, contrast), problem.incident if guess is None else guess
    field, residual, _ = equation.solve(problem.incident, guess, tolerance, most_steps)
    data = _received(problem.receivers, problem.readings, equation.material, field)[1]
    return Prediction(field, data, float(gathered(residual).max()), equation)


def misfit(problem: Problem, predicted: Data | Samples) -> Levels:
    """‖predicted − y‖/‖y‖ at each frequency."""
    measured = np.asarray(problem.scattered, complex)
    error = np.linalg.norm(gathered(predicted) - measured, axis=(1, 2))
    return error / np.linalg.norm(measured, axis=(1, 2))


def overall(levels: Levels) -> float:
    return float(np.sqrt(np.mean(np.square(levels))))


def overall_misfit(problem: Problem, contrast: Contrast) -> float:
    return overall(misfit(problem, predict(problem, contrast).data))


material_of = Brief(Unknowns.material)


def radiated(problem: Problem, prediction: Prediction) -> Data:
    """Its data for sources of unit strength."""
    return _received(
        problem.receivers, problem.readings, prediction.equation.material, prediction.field
    )[0]


@Brief
def _received(
    receivers: Operator, readings: Readings, material: Material, field: Stack
) -> tuple[Data, Data]:
    data = readings.observed(receivers(material(field)))
    return data, readings.recorded(data)
