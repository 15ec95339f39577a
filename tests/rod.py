"""One small lossy rod with exact data. Tests share its shapes, so that they share compilations."""

import numpy as np

import jaxccsi as cs

DISK = cs.Disk((0.01, -0.015), 0.04, cs.Medium(2.0, 0.01))
PHANTOM = cs.Phantom([DISK])
GRID = cs.Grid.square(0.2, 20)
OPTIONS = ("--domain=-100,100,-100,100mm", "--cell", "10mm", "--precision", "double")


def experiment(polarization="tm", **options):
    return cs.experiment(
        [1e9, 2e9], cs.ring(3, 0.5, 7), cs.ring(40, 0.55), polarization, gap=30, **options
    )


def data(polarization="tm", **options):
    return cs.exact_cylinder(DISK, experiment(polarization, **options))


def invert(problem, method, iterations=None, **options):
    return cs.invert(problem, method, iterations, **{"assess": False, "progress": False} | options)


def error(values, reference):
    return np.linalg.norm(np.asarray(values) - reference) / np.linalg.norm(reference)


def mean_within(image, centre, radius, layer="permittivity"):
    distance = np.hypot(image.grid.x[None] - centre[0], image.grid.y[:, None] - centre[1])
    return getattr(image, layer)[distance < radius].mean()
