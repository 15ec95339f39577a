"""What ``check-gradients`` and ``check-device`` compute."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

from jaxccsi.base.arrays import Contrast, Scalar, Stack, energy
from jaxccsi.base.devices import Program
from jaxccsi.base.errors import require_choice
from jaxccsi.cost.checks import (
    Check,
    check_adjoint,
    check_gradient,
    check_step,
    random_like,
    relative_error,
)
from jaxccsi.cost.library import total_variation
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import simulate
from jaxccsi.imaging.descent import GaussNewton
from jaxccsi.imaging.inversion import invert
from jaxccsi.instrument.flaws import add_noise
from jaxccsi.physics.antennas import direct_field, experiment
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.physics.series import exact_cylinder, exact_sphere
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import dome, ring
from jaxccsi.scene.materials import Debye, Medium
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.scene.shapes import Disk, Sphere
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.implicit import solve
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.presets import cc_csi, gauss_newton
from jaxccsi.solvers.steps import contrast_step, source_step

BAND, MEDIUM, RADIUS, SIDE = [3e9, 4e9, 5e9], Medium(2.0, 0.02), 0.02, 0.06
QUIETLY: dict[str, Any] = {"shard": "no", "assess": False, "progress": False}
# What each job returns, and how far rounding in single precision may move that.
JOBS: dict[str, tuple[Callable[[Problem, Phantom], Any], float]] = {
    "forward solve": (lambda problem, truth: simulate(problem, truth).scattered, 1e-3),
    "16 iterations of CC-CSI": (
        lambda problem, _: invert(problem, cc_csi(), 16, **QUIETLY).contrast,
        5e-3,
    ),
    "2 steps of Gauss-Newton": (
        lambda problem, _: invert(problem, GaussNewton(2), **QUIETLY).contrast,
        2e-2,
    ),
}


def random_state(
    polarization: str, solver: str, seed: int = 0, model: str = "paper"
) -> tuple[Problem, Fields]:
    """A small lossy problem in double precision, with random data on a partial aperture.

    The ``model`` is the paper's, ``"subcell"``, ``"total"`` for sources of unknown strength, or
    ``"tank"``: a round domain in a dispersive liquid, in 2-D within a metal wall.
    """
    rng, is_solid, is_tank = np.random.default_rng(seed), polarization == "3d", model == "tank"
    require_choice("polarization", polarization, PHYSICS)
    real, imaginary = rng.normal(size=(2, 2, 2, 11))
    scattered, mask = 0.1 * (real + 1j * imaginary), rng.random(real.shape) < 0.7
    positions, directions = dome(7, 1.5)
    data = Measurements(
        np.array([2e8, 3e8]),
        positions[:2] if is_solid else ring(2, 1.5, 10),
        positions[3:] if is_solid else ring(11, 1.6),
        scattered * (1e-3 if is_solid else 1),
        polarization,
        mask=mask,
        background=Debye(1.2, 0.8, 5e-10, 1e-3) if is_tank else Medium(1.5, 1e-3),
        transmitter_directions=directions[:2] if is_solid else None,
        receiver_directions=directions[3:] if is_solid else None,
        enclosure=1.9 if is_tank and not is_solid else None,
    )
    grid = Grid(-0.2, -0.3, 0.1, (4, 5, 3), -0.1) if is_solid else Grid(-0.5, -0.4, 0.1, (10, 9))
    grid = (
        grid.masked(np.linalg.norm(mesh(*grid.axes), axis=-1) < grid.domain[1]) if is_tank else grid
    )
    options: dict[str, Any] = {"material": model if model == "subcell" else "paper"}
    if model == "total":
        data = replace(data, scattered=data.scattered + 2j * direct_field(data), total_only=True)
    else:
        options["calibration"] = "none"
    problem = Problem.from_measurements(data, grid, solver=solver, precision="double", **options)
    maps = rng.uniform(0.1, 1, problem.model.maps(problem.model.zero).shape) * grid.inside
    contrast = problem.model.join(jnp.asarray((maps.T * np.resize([2, -1, 0.1, 0.1], len(maps))).T))
    return problem, jax.jit(Problem.fields)(
        problem, 0.2 * random_like(problem.incident, rng), contrast
    )


def run_checks(problem: Problem, fields: Fields, method: Method | None = None) -> Iterator[Check]:
    method = method or cc_csi()
    sources, contrast = fields.sources, fields.contrast
    cost = method.frozen_at(problem, fields)
    in_sources, in_contrast = jax.jit(cost.in_sources), jax.jit(cost.in_contrast)
    renormalized = jax.jit(partial(cost.in_contrast, renormalize=True))

    @jax.jit
    def by_hand(problem: Problem, fields: Fields, direction: Stack) -> tuple[jax.Array, ...]:
        cost = method.frozen_at(problem, fields)
        in_j, in_chi = cost.source_gradient(), cost.contrast_gradient()
        descent = polak_ribiere.precondition(problem, fields, in_chi)
        return in_j, in_chi, source_step(cost, direction), descent, contrast_step(cost, descent)

    direction = random_like(sources, np.random.default_rng(1))
    in_j, in_chi, alpha, descent, beta = by_hand(problem, fields, direction)
    yield replace(check_gradient(in_sources, in_j, sources), name="gradient in j = jax.grad")
    yield replace(check_gradient(in_contrast, in_chi, contrast), name="gradient in χ = jax.grad")
    yield replace(
        check_step(in_sources, alpha, sources, direction), name="derivative vanishes at α"
    )

    first = -1e-3 * np.linalg.norm(contrast) / np.linalg.norm(descent)
    brent = minimize_scalar(
        lambda b: float(renormalized(contrast + b * descent)),
        bracket=(0, first),
        method="brent",
        tol=1e-12,
    )
    # A search on values alone finds only half the digits.
    yield Check("β = SciPy's Brent", relative_error(beta, brent.x), 1e-6)

    for name, operator, adjoint in (
        ("G", problem.green, problem.green.adjoint),
        ("Φ", problem.radiate, problem.radiate_adjoint),
    ):
        check = check_adjoint(
            jax.jit(lambda x, f=operator: f(x)), sources, jax.jit(lambda y, f=adjoint: f(y))
        )
        yield replace(check, name=f"adjoint of {name}")

    # Central differences are exact for a quadratic, whatever the step.
    quadratic = jax.jit(lambda sources: energy(problem.incident + problem.green(sources)))
    difference = (quadratic(sources + direction) - quadratic(sources - direction)) / 2
    slope = jnp.sum(jax.grad(quadratic)(sources) * direction).real
    yield Check("VJP of G = finite differences", relative_error(slope, difference), 1e-10)


def check_solutions(seed: int = 0) -> Iterator[Check]:
    """The derivative of ``solve`` in the data and in a weight, with cells at their bounds."""
    rod, antennas = Disk((0.01, 0.0), 0.04, Medium(2.0, 0.01)), (ring(4, 0.5), ring(16, 0.5, 4))
    data = add_noise(exact_cylinder(rod, experiment([1e9, 2e9], *antennas)), 26, seed)
    problem = Problem.from_measurements(data, Grid.square(0.14, 10), precision="double")
    change = add_noise(problem.scattered, 20, seed + 1) - problem.scattered
    for method in (cc_csi(), gauss_newton()):

        def image(step: Scalar, method: Method = method) -> Contrast:
            smoothed = method.with_term(total_variation(), 0.01 * (1 + step))
            changed = problem.with_scattered(problem.scattered + step * change)
            return solve(changed, smoothed, tolerance=1e-8).contrast

        with_slope = Program(lambda step, image=image: jax.jvp(image, (step,), (1.0,)), level=1)
        (before, _), (_, slope), (after, _) = (with_slope(step) for step in (-1e-4, 0.0, 1e-4))
        error = relative_error(slope, (after - before) / 2e-4)
        yield Check(f"derivative of solve, {method.name} = finite differences", error, 3e-2)


class Comparison(NamedTuple):
    check: Check
    seconds: list[float]  # on each device, once compiled


def compare(polarization: str, cells: int, devices: list[jax.Device]) -> Iterator[Comparison]:
    """``cells`` are along a plane's side. A volume gets a quarter as many."""
    truth, data = _scene(polarization)
    grid = Grid.square(SIDE, cells // 4 if data.dimension == 3 else cells, [0.0] * data.dimension)
    for name, (job, tolerance) in JOBS.items():
        results, seconds = [], []
        for device in devices:
            with jax.default_device(device):
                problem = Problem.from_measurements(data, grid, precision="single")
                job(problem, truth)
                started = time.perf_counter()
                results.append(np.asarray(job(problem, truth)))
                seconds.append(time.perf_counter() - started)
        yield Comparison(Check(name, relative_error(*results), tolerance), seconds)


def _scene(polarization: str) -> tuple[Phantom, Measurements]:
    if polarization != "3d":
        disk, setup = (
            Disk((0.0, 0.0), RADIUS, MEDIUM),
            experiment(BAND, ring(12, 0.5, 5), ring(36, 0.5), polarization),
        )
        return Phantom([disk]), exact_cylinder(disk, setup)
    ball, (positions, directions) = Sphere((0.0, 0.0, 0.0), RADIUS, MEDIUM), dome(12, 0.3)
    setup = experiment(
        BAND,
        positions,
        positions,
        transmitter_directions=directions,
        receiver_directions=directions,
    )
    return Phantom([ball]), exact_sphere(ball, setup)
