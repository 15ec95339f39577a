"""3-D: the forward solve, on exact data of spheres."""

from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row

SCENES = {  # from which the reference data were computed
    "pair": cs.Phantom([cs.Sphere((x, 0, 0), 0.025, cs.Medium(2.6)) for x in (-0.026, 0.026)]),
    "helmet": cs.Phantom(
        [
            cs.Sphere((-0.012, 0.004, 0), 0.040, cs.Medium(13, 0.1)),
            cs.Sphere((-0.012, 0.004, 0), 0.028, cs.Medium(42, 0.7)),
            cs.Sphere((0.040, -0.018, 0.022), 0.015, cs.Medium(55, 1.1)),
        ],
        cs.Medium(23, 0.2),
    ),
}
DENSITIES = (10, 20)  # cells per wavelength in the densest material


def forward(data: Path) -> None:
    header("Scene", *(f"{density} cells per wavelength" for density in DENSITIES), "Order")
    for name, phantom in SCENES.items():
        exact = cs.read(data / f"exact3d/{name}.csv", background=phantom.background)
        exact, errors = exact.select(top := exact.frequencies[-1], range(0, 48, 9)), []
        wavelength = min(shape.medium.wavelength(top) for shape in phantom.shapes)
        for density in DENSITIES:
            simulated = cs.measure(
                phantom, exact, cs.Grid.covering(phantom.extent, wavelength / density)
            )
            errors.append(
                np.linalg.norm(simulated.scattered - exact.scattered)
                / np.linalg.norm(exact.scattered)
            )
        row(name, *(f"{100 * e:.2g} %" for e in errors), f"{np.log2(errors[0] / errors[1]):.1f}")
