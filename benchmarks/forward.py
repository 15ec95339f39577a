"""The forward solvers against exact data for Austria 1."""

from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row

CELLS = (0.05, 0.025, 0.0125)


def convergence(folder: Path) -> None:
    phantom = cs.Phantom.named("austria1")
    header("", "G", *(f"{1e3 * cell:g} mm cells" for cell in CELLS), "Order")
    for polarization in ("tm", "te"):
        exact = cs.read(folder / f"austria_case1_{polarization}.csv")
        for solver in ("fft", "fdfd"):
            errors = []
            for cell in CELLS:
                data = cs.measure(
                    phantom, exact, cs.Grid.covering(phantom.extent, cell), solver=solver
                )
                difference, size = (
                    np.linalg.norm(x, axis=(1, 2))
                    for x in (data.scattered - exact.scattered, exact.scattered)
                )
                errors.append(np.max(difference / size))
            row(
                polarization.upper(),
                solver,
                *(f"{100 * e:.2g} %" for e in errors),
                f"{np.log2(errors[-2] / errors[-1]):.1f}",
            )
