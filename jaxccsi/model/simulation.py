"""The forward problem: contrast in, receiver data out, differentiable by the adjoint method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxccsi.core.arrays import Contrast, Data, PerSource, Stack
from jaxccsi.core.errors import InputError, SolverError
from jaxccsi.model.forward import Solution, material_of, solve_fields
from jaxccsi.model.material import Material, averaged
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.operators.assembly import Setup
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom, in_background


class Simulation(NamedTuple):
    """The solution of the forward problem, in the units of its :class:`Problem`."""

    scattered: Data
    sources: Stack
    total_field: Stack
    converged: Bool[Array, ""]
    residual: PerSource  # relative
    steps: Int[Array, ""]  # of the Krylov solver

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
        contrast: χ at the lowest frequency as an (x, y) array, or a phantom.
        tolerance: The relative residual to reach: 1e-4 in single precision, 1e-10 in double.
        strict: Raise if the solve does not converge. Under jit or vmap nothing can be raised, so
            read ``converged``. A derivative whose own solve does not converge is NaN.
    """
    if isinstance(contrast, Phantom):
        setup = problem.setup
        material = averaged(problem, contrast, Phantom(()) if setup is None else setup.background)
    else:
        material = material_of(problem, problem.checked(contrast))
    if problem.green.solves_directly:
        material = Material(material.diagonal)  # its scalar equation has no room for coupling
    if tolerance is None:
        tolerance = 1e-4 if problem.incident.dtype == np.complex64 else 1e-10
    incident = problem.incident
    solution = solve_fields(problem.green, material, incident, incident, tolerance, max_steps)
    result = _observe(problem, material, solution, tolerance)
    if strict and not isinstance(result.converged, jax.core.Tracer) and not result.converged:
        raise SolverError(
            f"The field solve reached a residual of {float(result.residual.max()):.1e}, "
            f"not {tolerance:.0e}, in {int(result.steps)} steps. "
            "Raise max_steps or the tolerance, use double precision, or use the solver 'fdfd'."
        )
    return result


@jax.jit
def _observe(
    problem: Problem, material: Material, solution: Solution, tolerance: float | Array
) -> Simulation:
    field, residual, steps = solution
    sources, converged = material(field), jnp.all(residual <= tolerance)
    return Simulation(problem.radiate(sources), sources, field, converged, residual, steps)


def measure(
    phantom: Phantom,
    experiment: Measurements,
    grid: Grid,
    *,
    solver: str = "fft",
    precision: str | None = None,
    background: Phantom | None = None,
) -> Measurements:
    """Simulate what the antennas of ``experiment`` would measure, with unit sources.

    ``grid`` must cover the phantom. ``background`` holds objects that are also there while the
    incident field is measured, and needs the solver ``"fdfd"``.
    """
    if phantom.background != VACUUM:
        experiment = in_background(experiment, phantom)
    _require_inside(phantom, grid)
    setup = Setup.of(experiment, solver, precision, "none", background, tolerance=1e-6)
    assembly = setup.assemble(grid)
    scattered = simulate(Problem.from_setup(setup, grid, assembly), phantom).scattered
    return replace(setup.data, scattered=np.asarray(scattered), incident=assembly.direct)


def _require_inside(phantom: Phantom, grid: Grid) -> None:
    if not phantom.shapes:
        return
    corners = np.reshape(phantom.extent, (2, 2)).T
    if not grid.contains(corners, 1e-6 * grid.cell).all():
        extent = ",".join(f"{1e3 * edge:.6g}" for edge in phantom.extent)
        raise InputError(
            f"The phantom spans {extent} mm, beyond the grid of {grid}. Enlarge the domain."
        )
