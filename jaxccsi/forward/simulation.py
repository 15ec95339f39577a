"""The forward problem: contrast in, receiver data out, differentiable by the adjoint method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxccsi.errors import InputError, SolverError
from jaxccsi.forward import krylov
from jaxccsi.forward.material import Material, averaged
from jaxccsi.geometry import VACUUM, Grid
from jaxccsi.measurements import Measurements
from jaxccsi.operators import antennas, embedded, fdfd
from jaxccsi.phantoms import Phantom
from jaxccsi.problem import Fields, Problem, in_background
from jaxccsi.shapes import Contrast, Data, PerSource, Stack, energy, peaks, ratio, unit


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
    elif jnp.shape(contrast) == problem.grid.shape:
        material = Material(problem.spread(jnp.asarray(contrast).astype(problem.incident.dtype)))
    else:
        raise InputError(
            f"Give the contrast as (x, y) = {problem.grid.shape}, not {jnp.shape(contrast)}."
        )
    if tolerance is None:
        tolerance = 1e-4 if problem.incident.dtype == np.complex64 else 1e-10
    result = _simulate(problem, material, tolerance, max_steps)
    if strict and not isinstance(result.converged, jax.core.Tracer) and not result.converged:
        raise SolverError(
            f"The field solve reached a residual of {float(result.residual.max()):.1e}, "
            f"not {tolerance:.0e}, in {int(result.steps)} steps. "
            "Raise max_steps or the tolerance, use double precision, or use the solver 'fdfd'."
        )
    return result


@jax.jit
def _simulate(
    problem: Problem, material: Material, tolerance: float | Array, max_steps: int
) -> Simulation:
    if isinstance(problem.green, fdfd.SparseSolve):
        material = Material(material.diagonal)  # the scalar Hz equation has no room for coupling
        born = material(problem.incident)
        field = problem.incident + fdfd.solve(problem.green.keys, material.diagonal, born)
        mismatch = material(problem.incident - field + problem.green(material(field)))
        residual = jnp.sqrt(
            ratio(*lax.stop_gradient((energy(mismatch, keep=2), energy(born, keep=2))))
        )
        # A direct solve leaves rounding errors only, which no tolerance can tighten.
        tolerance = jnp.maximum(tolerance, 10 * jnp.finfo(residual.dtype).eps ** 0.5)
        steps = jnp.int32(0)
    else:
        field, residual, steps = _iterative(problem, material, tolerance, max_steps)
    sources = material(field)
    converged = jnp.all(residual <= tolerance)
    return Simulation(problem.radiate(sources), sources, field, converged, residual, steps)


def _iterative(
    problem: Problem, material: Material, tolerance: float | Array, max_steps: int
) -> tuple[Stack, PerSource, Int[Array, ""]]:
    green = problem.green
    # The solution and its report come from a solve that is not differentiated.
    fixed = lax.stop_gradient((green, material, problem.incident, problem.incident))
    field, residual, steps = krylov.solve(*fixed, tolerance, max_steps)

    def apply(field: Stack) -> Stack:
        return field - green(material(field))

    def solve(_: Any, right: Stack) -> Stack:
        # Tangents and cotangents come in any size.
        solution, left, _ = krylov.solve(
            green, material, unit(right), unit(right), tolerance, max_steps
        )
        return jnp.where(jnp.all(left <= 10 * tolerance), solution * peaks(right), jnp.nan)

    def solve_transposed(_: Any, right: Stack) -> Stack:
        return right + material(solve(None, green(right)))

    # This right-hand side is zero, so it takes no steps, yet it carries every derivative.
    imbalance = problem.incident - apply(field)
    imbalance -= lax.stop_gradient(imbalance)
    field += lax.custom_linear_solve(apply, imbalance, solve, solve_transposed)
    return field, residual, steps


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
    problem = Problem.from_measurements(
        experiment,
        grid,
        solver=solver,
        precision=precision,
        calibration="none",
        background=background,
        tolerance=1e-6,
    )
    data = problem.setup.data  # type: ignore[union-attr]
    if background is not None and background.shapes and isinstance(problem.green, fdfd.SparseSolve):
        incident = embedded.antenna_fields(problem.green, data, grid)[1]
    else:
        incident = antennas.direct_field(data)
    return replace(
        data, scattered=np.asarray(simulate(problem, phantom).scattered), incident=incident
    )


def _require_inside(phantom: Phantom, grid: Grid) -> None:
    if not phantom.shapes:
        return
    corners = np.reshape(phantom.extent, (2, 2)).T
    if not grid.contains(corners, 1e-6 * grid.cell).all():
        extent = ",".join(f"{1e3 * edge:.6g}" for edge in phantom.extent)
        raise InputError(
            f"The phantom spans {extent} mm, beyond the grid of {grid}. Enlarge the domain."
        )
