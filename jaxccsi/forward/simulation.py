"""The forward problem: contrast in, data out, differentiable by the adjoint method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxccsi.base.arrays import (
    Contrast,
    Data,
    PerSource,
    Scalar,
    Stack,
    complex_dtype,
    energy,
    real_dtype,
    root,
)
from jaxccsi.base.devices import ShortProgram, require_unforked
from jaxccsi.base.errors import InputError, SolverError, untraceable
from jaxccsi.base.parallel import gathered
from jaxccsi.forward.equation import Equation, FieldSolution
from jaxccsi.forward.material import Material, Unknowns
from jaxccsi.forward.operators import Operator
from jaxccsi.forward.problem import Fields, Problem, Readings
from jaxccsi.forward.setup import Setup, is_within_wall, require_room
from jaxccsi.instrument.flaws import Flaws
from jaxccsi.physics import staggered
from jaxccsi.physics.spreading import echo_factors
from jaxccsi.scene.grid import Grid, corners_of
from jaxccsi.scene.materials import VACUUM, Medium, complex_permittivity
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements, Samples
from jaxccsi.scene.phantoms import SUBCELL_POINTS, Phantom, in_background
from jaxccsi.scene.shapes import Uniform

Levels = Float[np.ndarray, " frequency"]

PREDICTION_TOLERANCE = 2e-3  # far below any measurement's noise
PREDICTION_STEPS = 600


Nodes = Sequence[Float[np.ndarray, " _node"]]


class Simulation(NamedTuple):
    """The solution of the forward problem, in the units of its ``Problem``.

    Attributes:
        scattered: The data, as (frequency, source, receiver).
        sources, total_field: j and e, as (frequency, source, component, x, y[, z]).
        converged: Whether every solve reached the tolerance.
        residual: Relative, for each frequency and source.
        steps: Of the Krylov solver.
    """

    scattered: Data
    sources: Stack
    total_field: Stack
    converged: Bool[Array, ""]
    residual: PerSource
    steps: Int[Array, ""]

    def fields(self, contrast: Contrast) -> Fields:
        return Fields(self.sources, self.total_field, self.scattered, contrast)


class Prediction(NamedTuple):
    """A simulation, as the solvers and the verdict compare it with the measurements."""

    simulation: Simulation
    data: Data  # with the gains that fit best, if those are estimated
    equation: Equation  # for further solves in the same contrast

    @property
    def field(self) -> Stack:
        return self.simulation.total_field

    @property
    def residual(self) -> float:
        """The largest of any source."""
        return float(gathered(self.simulation.residual).max())

    def fields(self, contrast: Contrast) -> Fields:
        return Fields(self.simulation.sources, self.field, self.data, contrast)


def predict(
    problem: Problem,
    contrast: Contrast | Material,
    guess: Stack | None = None,
    tolerance: float | Scalar = PREDICTION_TOLERANCE,
    max_steps: int = PREDICTION_STEPS,
) -> Prediction:
    """Solve for the total field in a contrast, and radiate its sources to the receivers."""
    equation, incident = equation_of(problem, contrast), problem.incident
    solution = equation.solve(incident, incident if guess is None else guess, tolerance, max_steps)
    arguments = problem.receivers, problem.readings, equation.material, solution, tolerance
    simulation, data = _observe(*arguments)
    return Prediction(simulation, data, equation)


def fields_of(
    problem: Problem, contrast: Contrast, field: Stack, tolerance: float | Scalar
) -> Fields:
    """Complete a total ``field`` that is solved already. It gets the derivative of a solution."""
    equation = equation_of(problem, contrast)
    field = equation.differentiable(problem.incident, field, tolerance, PREDICTION_STEPS)
    solution = FieldSolution(field, np.zeros(field.shape[:2], real_dtype(field.dtype)), np.int32(0))  # type: ignore[arg-type]
    arguments = problem.receivers, problem.readings, equation.material, solution, tolerance
    simulation, data = _observe(*arguments)
    return Fields(simulation.sources, field, data, contrast)


def echo_of(problem: Problem, prediction: Prediction) -> Samples:
    """At every pair, measured or not, in the units of the calibrated measurements."""
    received = _received(problem.receivers, prediction.simulation.sources)
    return float(problem.scale) * np.asarray(gathered(received), complex)


@ShortProgram
def _received(receivers: Operator, sources: Stack) -> Data:
    return receivers(sources)


@ShortProgram
def _observe(
    receivers: Operator,
    readings: Readings,
    material: Material,
    solution: FieldSolution,
    tolerance: float | Scalar,
) -> tuple[Simulation, Data]:
    field, residual, steps = solution
    sources, converged = material(field), jnp.all(residual <= tolerance)
    data = readings.observed(receivers(sources))
    return Simulation(data, sources, field, converged, residual, steps), readings.recorded(data)


def simulate(
    problem: Problem,
    contrast: Contrast | Phantom,
    *,
    tolerance: float | None = None,
    max_steps: int = 2000,
    strict: bool = True,
) -> Simulation:
    """Solve for the fields that a contrast scatters.

    Args:
        problem: Its sources, receivers and grid are used.
        contrast: χ at the lowest frequency as an (x, y) or (x, y, z) array, or a phantom.
        max_steps: The most steps of the Krylov solver.
        tolerance: The relative residual to reach: 1e-4 in single precision, 1e-10 in double.
        strict: Raise if the solve does not converge. Under jit or vmap nothing can be raised, so
            read ``converged``. A derivative whose own solve does not converge is NaN.
    """
    require_unforked()
    problem.require_single()
    target: Contrast | Material
    if isinstance(contrast, Phantom):
        with untraceable("A phantom", "Give simulate an array, as from problem.contrast."):
            target = averaged(problem, contrast, problem.known)
    else:
        target = problem.checked(contrast)
    if tolerance is None:
        tolerance = 1e-4 if problem.incident.dtype == np.complex64 else 1e-10
    result = predict(problem, target, None, tolerance, max_steps).simulation
    if strict and not isinstance(result.converged, jax.core.Tracer) and not result.converged:
        raise SolverError(
            f"The field solve reached a residual of {float(result.residual.max()):.1e}, "
            f"not {tolerance:.0e}, in {int(result.steps)} steps. "
            "Raise max_steps or the tolerance, use double precision, or use the solver 'fdfd'."
        )
    return result


@untraceable("measure", USE_SIMULATE)
def measure(
    phantom: Phantom,
    experiment: Measurements,
    grid: Grid,
    *,
    solver: str = "fft",
    precision: str | None = None,
    background: Phantom | None = None,
    flaws: Flaws | None = None,
) -> Measurements:
    """Simulate what the antennas of ``experiment`` would measure, with unit sources.

    Args:
        phantom: The target.
        experiment: The antennas and frequencies, as from ``experiment``.
        grid: It must cover the phantom; ``phantom.grid(frequency)`` makes one.
        solver, precision: As in ``Problem.from_measurements``.
        background: Objects that are also there while the incident field is measured. They need
            the solver ``"fdfd"``.
        flaws: Those of a real instrument, to add.
    """
    if phantom.background != VACUUM:
        experiment = in_background(experiment, phantom)
    if experiment.antenna_model == "coupled":
        raise InputError("Coupled antennas cannot be simulated. Use the model short-dipole.")
    require_unforked()
    if len(grid.shape) == experiment.dimension:
        require_room(grid, experiment, complex_dtype(precision))
    _require_inside(phantom, grid)
    nominal, experiment = experiment, flaws.displace(experiment) if flaws else experiment
    grid = _clear_of_antennas(phantom, grid, experiment)
    setup = Setup.of(experiment, solver, precision, "none", background, tolerance=1e-6)
    assembly = setup.assemble(grid)
    scattered = simulate(Problem.from_setup(setup, grid, assembly), phantom).scattered
    factors = echo_factors(experiment)
    data = replace(setup.data, scattered=factors * np.asarray(scattered), incident=assembly.direct)
    return flaws.distort(data, nominal) if flaws else data


def _clear_of_antennas(phantom: Phantom, grid: Grid, data: Measurements) -> Grid:
    """A target may fill a ring of antennas so well that its box does not fit inside."""
    crowded = grid.contains(data.antennas, grid.cell).any() or not is_within_wall(grid, data)
    if grid.region or not crowded or not phantom.shapes:
        return grid
    top = data.frequencies[-1]
    scene = Phantom(phantom.shapes, data.background)
    filled = ~np.isclose(scene.image(grid, top).relative(top).T, data.background.relative(top))
    return grid.masked(filled) if filled.any() else grid


def _require_inside(phantom: Phantom, grid: Grid) -> None:
    if not phantom.shapes:
        return
    corners = corners_of(phantom.extent)
    if corners.shape[1] != len(grid.shape):
        raise InputError(f"A {corners.shape[1]}-D phantom needs a grid and antennas to match.")
    if not replace(grid, region=None).contains(corners, 1e-6 * grid.cell).all():
        extent = ",".join(f"{1e3 * edge:.6g}" for edge in phantom.extent)
        raise InputError(
            f"The phantom spans {extent} mm, beyond the grid of {grid}. Enlarge the domain."
        )
    if grid.region:
        solid = [replace(s, medium=Medium(2)) for s in phantom.shapes if isinstance(s, Uniform)]  # type: ignore[type-var]
        if np.any(Phantom(solid).image(grid).permittivity.T[~grid.inside] > 1.75):
            raise InputError(f"The phantom reaches beyond {grid.region}. Enlarge the domain.")


def equation_of(problem: Problem, contrast: Contrast | Material) -> Equation:
    material = contrast if isinstance(contrast, Material) else _material(problem.unknowns, contrast)
    if problem.green.solves_directly:
        material = Material(material.diagonal)  # its scalar equation has no room for coupling
    return Equation(problem.green, material)


def misfit(problem: Problem, predicted: Data | Samples) -> Levels:
    """‖predicted − y‖/‖y‖ at each frequency."""
    measured = np.asarray(problem.scattered, complex)
    error = np.linalg.norm(gathered(predicted) - measured, axis=(1, 2))
    return error / np.linalg.norm(measured, axis=(1, 2))


def relative_misfit(problem: Problem, predicted: Data) -> Scalar:
    """The root mean square of those, under a trace."""
    return root(energy(problem.readings.frequency_weights() * (problem.scattered - predicted)))


def overall(levels: Levels) -> float:
    return float(np.sqrt(np.mean(np.square(levels))))


def finest_tolerance(problem: Problem) -> float:
    """The least residual that a field solve reaches reliably in the problem's precision."""
    return 2e-5 if problem.incident.dtype == np.complex64 else 1e-11


def overall_misfit(problem: Problem, contrast: Contrast) -> float:
    return overall(misfit(problem, predict(problem, contrast).data))


_material = ShortProgram(Unknowns.material)


def averaged(problem: Problem, phantom: Phantom, known: Phantom) -> Material:
    """The contrast of ``phantom`` painted over the ``known`` background.

    In a cell that an interface cuts, the permittivity is the arithmetic mean along the interface
    and the harmonic mean across it.
    """
    whole = Phantom([*known.shapes, *phantom.shapes], known.background)
    grid, physics, frequencies = problem.grid, problem.physics, np.array(problem.frequencies)

    def sampled(scene: Phantom, axes: Nodes, entries: list[tuple[int, int]]) -> np.ndarray:
        """(frequency, entry, *node) of the tensor; with no entries, of the plain mean."""
        if not scene.shapes:
            return scene.background.relative(frequencies).reshape(-1, 1, *[1] * len(axes))
        bands = frequencies[:, None] if scene.is_dispersive else frequencies[None]
        reducers = [
            (scene.at_frequency(b[0]), partial(_tensor, b, entries, len(axes))) for b in bands
        ]
        return np.concatenate(
            [plain.reduced(axes, grid.cell, reduce) for plain, reduce in reducers]
        )

    diagonal = [
        sampled(whole, axes, [(index, index)] * physics.is_vector) - sampled(known, axes, [])
        for index, axes in enumerate(physics.positions(grid))
    ]
    shape = len(frequencies), *physics.field_shape(grid)
    parts = [np.broadcast_to(np.concatenate(diagonal, axis=1), shape)]
    if physics.is_vector and whole.shapes:
        parts.append(sampled(whole, grid.axes, staggered.pairs(physics.dimension)))
    return Material(
        *jax.device_put([part[:, None].astype(problem.incident.dtype) for part in parts])
    )


def _tensor(
    frequencies: Float[np.ndarray, " frequency"],
    entries: list[tuple[int, int]],
    dimension: int,
    samples: Float[np.ndarray, "2 cell sample"],
) -> Complex[np.ndarray, "frequency entry cell"]:
    permittivity, conductivity = samples.mean(axis=-1)
    along = complex_permittivity(permittivity, conductivity, frequencies[:, None])
    if not entries:
        return along[:, None]
    tensor = np.stack([along * (a == b) for a, b in entries], axis=1)
    cut = np.ptp(samples, axis=-1).any(axis=0)
    values = complex_permittivity(samples[0, cut], samples[1, cut], frequencies[:, None, None])
    excess = 1 / np.mean(1 / values, axis=-1) - along[:, cut]
    # The first moment of the material in a cell points across the interface.
    moment = np.abs(values[0] - values[0, :, :1]) @ SUBCELL_POINTS[dimension]
    normal = (moment / np.linalg.norm(moment, axis=-1, keepdims=True).clip(min=1e-300)).T
    tensor[:, :, cut] += np.stack([normal[a] * normal[b] for a, b in entries]) * excess[:, None]
    return tensor
