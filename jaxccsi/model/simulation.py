"""The forward problem: contrast in, receiver data out, differentiable by the adjoint method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxccsi.core.arrays import Contrast, Data, PerSource, Stack
from jaxccsi.core.errors import InputError, SolverError, untraceable
from jaxccsi.core.forks import require_unforked
from jaxccsi.core.precision import complex_dtype
from jaxccsi.core.programs import Program
from jaxccsi.model.averaging import averaged
from jaxccsi.model.equation import Equation, Solution
from jaxccsi.model.forward import material_of
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.model.readings import Readings
from jaxccsi.operators.assembly import Setup
from jaxccsi.operators.interface import Operator
from jaxccsi.operators.limits import is_within_wall, require_room
from jaxccsi.physics.flaws import Flaws
from jaxccsi.physics.spreading import echo_factors
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import VACUUM, Medium
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements
from jaxccsi.scene.phantoms import Phantom, in_background
from jaxccsi.scene.regions import corners_of
from jaxccsi.scene.shapes import Uniform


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
    if isinstance(contrast, Phantom):
        with untraceable("A phantom", "Give simulate an array, as from problem.contrast."):
            material = averaged(problem, contrast, problem.known)
    else:
        material = material_of(problem.unknowns, problem.checked(contrast))
    if problem.green.solves_directly:
        material = Material(material.diagonal)  # its scalar equation has no room for coupling
    if tolerance is None:
        tolerance = 1e-4 if problem.incident.dtype == np.complex64 else 1e-10
    incident = problem.incident
    solution = Equation(problem.green, material).solve(incident, incident, tolerance, max_steps)
    result = _observe(problem.receivers, problem.readings, material, solution, tolerance)
    if strict and not isinstance(result.converged, jax.core.Tracer) and not result.converged:
        raise SolverError(
            f"The field solve reached a residual of {float(result.residual.max()):.1e}, "
            f"not {tolerance:.0e}, in {int(result.steps)} steps. "
            "Raise max_steps or the tolerance, use double precision, or use the solver 'fdfd'."
        )
    return result


@Program
def _observe(
    receivers: Operator,
    readings: Readings,
    material: Material,
    solution: Solution,
    tolerance: float | Array,
) -> Simulation:
    field, residual, steps = solution
    sources, converged = material(field), jnp.all(residual <= tolerance)
    data = readings.observed(receivers(sources))
    return Simulation(data, sources, field, converged, residual, steps)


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
