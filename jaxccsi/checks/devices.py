"""The same work on two devices: do they agree, and how fast is each?"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxccsi.checks.derivatives import Check, relative_error
from jaxccsi.cost.method import cc_csi
from jaxccsi.methods.inversion import invert
from jaxccsi.methods.solving import GaussNewton
from jaxccsi.model.problem import Problem
from jaxccsi.model.simulation import simulate
from jaxccsi.physics.experiments import experiment
from jaxccsi.physics.series import exact_cylinder, exact_sphere
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import dome, ring
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.scene.shapes import Disk
from jaxccsi.scene.solids import Sphere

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
