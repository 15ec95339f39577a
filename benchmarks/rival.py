"""eispy2d on a problem that both can run: one frequency, TM, plane waves, a full aperture."""

import importlib.util
from functools import partial

import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.speed import seconds

FREQUENCY, RADIUS, SOURCES, RECEIVERS, ITERATIONS = 3e8, 3.0, 16, 32, 64
GRID = cs.Grid.square(1.5, 32)
LAYERS = [cs.Disk((0.1, -0.05), 0.45, cs.Medium(1.5)), cs.Disk((0.1, -0.05), 0.2, cs.Medium(2.5))]


def compare() -> None:
    if importlib.util.find_spec("eispy2d") is None:
        print("Skipped: eispy2d is not installed. Install it with: pip install '.[benchmark]'")
        return
    # eispy2d's plane wave number n travels towards the angle n, so it comes from the far side.
    setup = cs.experiment(
        [FREQUENCY], -cs.ring(SOURCES, RADIUS), cs.ring(RECEIVERS, RADIUS), source_type="plane"
    )
    data = cs.exact_cylinder(LAYERS, setup)
    header("CSI by", "First run (s)", "Second run (s)", "Error")
    for package, run in (("eispy2d", _theirs), ("jaxccsi", _ours)):
        (first, _), (second, image) = (seconds(partial(run, data)) for _ in range(2))
        error = cs.Phantom(LAYERS).error(image, FREQUENCY)
        row(package, f"{first:.1f}", f"{second:.2f}", f"{error:.2f}")


def _ours(data: cs.Measurements) -> cs.Image:
    problem = cs.Problem.from_measurements(data, GRID, precision="single")
    return cs.invert(problem, cs.csi(), ITERATIONS, assess=False, progress=False)


def _theirs(data: cs.Measurements) -> cs.Image:
    from eispy2d import Configuration, InputData
    from eispy2d.discretization.richmond import Richmond
    from eispy2d.solvers.inverse import csi
    from eispy2d.utils.stopcriteria import StopCriteria

    side = GRID.cell * GRID.shape[0]
    configuration = Configuration(
        name="cylinder",
        number_measurements=RECEIVERS,
        number_sources=SOURCES,
        observation_radius=RADIUS,
        frequency=FREQUENCY,
        image_size=[side, side],
        wavelength_unit=False,
    )
    measured = InputData(
        "cylinder",
        configuration,
        GRID.shape,
        np.ascontiguousarray(data.scattered[0].T),
        indicators=[],
    )
    solver = csi.ContrastSourceInversion(StopCriteria(max_iterations=ITERATIONS))
    cells = Richmond(configuration, GRID.shape, state=False)
    result = solver.solve(measured, cells, print_info=False)
    return cs.Image(GRID, result.rel_permittivity, result.conductivity)
