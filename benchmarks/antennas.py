"""Experiments without ideal antennas or an empty scan, from the reference data."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, maximum_filter

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.runs import command, verdict

# The scenes from which the reference data were simulated, and the published tumours.
DISK = cs.Phantom([cs.Disk((2.0, 3.0), 1.0, cs.Medium(20, 0.001))], cs.Medium(6, 0.001))
LIMB = cs.Phantom(
    [cs.Disk((0.005, -0.004), r, cs.Medium(*m)) for r, *m in ((0.036, 42, 0.7), (0.012, 12, 0.1))],
    cs.Medium(25, 0.45),
)
RODS = np.array([(0.07, 0.04), (-0.09, -0.02), (0, -0.1)])
TUMOURS = {"B0_P3": (0.015, 0, 0.035), "B0_P5": (0.015, 0, 0.030)}


def focus_figures(result: cs.Result, place: ArrayLike) -> tuple[float, float]:
    """How far the peak is from a place, and the clutter beyond 30 mm of the peak."""
    points, values = _points(result), result.indicator.ravel()
    gaps = np.linalg.norm(points - (peak := points[values.argmax()]), axis=1)
    return np.linalg.norm(peak - place), values[gaps > 0.03].max()


def reference(folder: Path, data: Path) -> None:
    def empty_tank(result: cs.Result) -> str:
        fit = result.calibration
        before, after = (np.sqrt(np.mean(own**2)) for own in (fit.misfit_before, fit.misfit))
        return f"{fit.antenna_model}; empty tank {100 * after:.2g} %, from {100 * before:.0f} %"

    def run(name: str, *options: object) -> tuple[cs.Result, str, str]:
        return command(folder, Path(name).stem, "invert", data / name, *options)

    header("Data", "Found", "Verdict")
    result, *_ = run("crosshole/disk.npz", "--background", "6,0.001")
    row("Two boreholes", f"error {result.error(DISK):.2f}", verdict(result))
    tm = "--polarization", "tm"
    result, *_ = run("antennas/short_dipoles.csv", *tm, "--background", "25,0.45")
    found = f"error {result.error(LIMB):.2f}; {empty_tank(result)}"
    row("Short dipoles", found, verdict(result))
    empty, ports = (data / f"antennas/wires.{end}" for end in ("empty.s20p", "ports.csv"))
    result, *_ = run("antennas/wires.s20p", *tm, "--empty", empty, "--antennas", ports)
    sizes = gaussian_filter(np.abs(result.contrast.T), 2)
    peaks = _points(result)[np.argsort(-sizes * (sizes == maximum_filter(sizes, 7)), None)[:3]]
    worst = np.linalg.norm(RODS[:, None] - peaks, axis=-1).min(axis=1).max()
    found = f"rods within {1e3 * worst:.0f} mm, misfit {result.assessment.evidence['misfit']:.0%}"
    row("Coupled wires", f"{found}; {empty_tank(result)}", verdict(result))
    for name, place in TUMOURS.items():
        turned = "--baseline", data / f"galway/{name}_p036.npz"
        result, *_ = run(f"galway/{name}_p000.npz", *turned, "--background", "8,0")
        distance, clutter = focus_figures(result, place)
        found = f"peak {1e3 * distance:.1f} mm from the tumour, clutter {clutter:.2f}"
        row(f"Breast {name}, measured", found, "places only")


def _points(image: cs.Image) -> np.ndarray:
    axes = np.meshgrid(*image.grid.axes[::-1], indexing="ij")[::-1]
    return np.column_stack([axis.ravel() for axis in axes])
