"""Laboratory tanks of the reference data."""

import time
from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.runs import command, verdict

# The scenes from which the reference data were simulated.
_FAT, _BONE = cs.Debye(4, 6, 2.5e-11, 0.08), cs.Debye(5, 8, 3e-11, 0.08)
_BLEED = cs.Ellipse((0.028, 0.030), (0.015, 0.012), cs.Debye(20, 43, 1.4e-11, 1.35), 30)
TANKS = {
    "arm": cs.Phantom(
        [
            cs.Ellipse((0.003, -0.002), (0.041, 0.033), _FAT, 20),
            cs.Ellipse((0.003, -0.002), (0.038, 0.030), cs.Debye(22, 34, 1.6e-11, 0.8), 20),
            cs.Ellipse((-0.014, -0.012), (0.009, 0.007), _BONE, 50),
            cs.Ellipse((0.019, 0.003), (0.008, 0.010), _BONE),
        ],
        cs.Debye(5, 73, 9.2e-12, 0.65),
    ),
    "breast": cs.Phantom(
        [
            cs.Ellipse((0.002, 0.003), (0.050, 0.046), _FAT, 10),
            cs.Ellipse((-0.012, -0.008), (0.022, 0.014), cs.Debye(10, 26, 1.6e-11, 0.55), 35),
            cs.Disk((0.022, 0.020), 0.009, cs.Debye(12, 44, 1.4e-11, 0.85)),
        ],
        cs.Debye(7, 36, 1.6e-10, 0.05),
    ),
    "head_after": cs.Phantom(
        [
            cs.Ellipse((0, 0), (0.074, 0.092), _BONE),
            cs.Ellipse((0, 0), (0.067, 0.085), cs.Debye(15, 30, 2.2e-11, 0.55)),
            _BLEED,
        ],
        cs.Debye(5, 19, 2e-11, 0.12),
    ),
}
MEASURED_ROD = (0.024, -0.022)  # where linear imaging puts it; no position was published


def bleed_figures(result: cs.Result) -> tuple[float, float]:
    """How far the largest rise is from the bleed, and the clutter beyond 30 mm against it."""
    change, distances = result.permittivity_change, _distances(result, _BLEED.centre)
    return distances.flat[change.argmax()], np.abs(change[distances > 0.03]).max() / change.max()


def rod_figures(result: cs.Result) -> tuple[float, float, float]:
    """How far the lowest permittivity is from the rod, its value, and the error beyond 28 mm."""
    values, distances = result.permittivity, _distances(result, MEASURED_ROD)
    return (
        distances.flat[values.argmin()],
        values.min(),
        np.abs(values[distances > 0.028] - 52).max(),
    )


def tank_command(data: Path, name: str) -> list[object]:
    liquid, wall = data / f"tanks/{name.split('_')[0]}_liquid.csv", ["--enclosure", "135mm"]
    files = data / f"tanks/{name}.csv", "--background", liquid
    return ["invert", *files, "--polarization", "tm", *wall * name.startswith("head")]


def reference(folder: Path, data: Path) -> None:
    header("Data", "Found", "Verdict")
    for name, phantom in TANKS.items():
        result, *_ = command(folder, name, *tank_command(data, name))
        row(name, f"error {result.error(phantom):.2f}", verdict(result))
    result, *_ = command(folder, "arm-regions", *tank_command(data, "arm"), "--regions")
    row("arm, as regions", f"error {result.error(TANKS['arm']):.2f}", verdict(result))
    before = data / "tanks/head_before.csv"
    result, *_ = command(folder, "stroke", *tank_command(data, "head_after"), "--baseline", before)
    distance, clutter = bleed_figures(result)
    found = f"peak {1e3 * distance:.1f} mm from the bleed, clutter {clutter:.2f}"
    row("head_after against head_before", found, verdict(result))
    files = (
        data / "osmi/rod.s12p",
        "--empty",
        data / "osmi/empty.s12p",
        "--antennas",
        data / "osmi/ports.csv",
    )
    result, *_ = command(
        folder, "osmi", "invert", *files, "--polarization", "tm", "--background", "52,0.55"
    )
    distance, lowest, departure = rod_figures(result)
    found = f"ε_r {lowest:.0f}, {1e3 * distance:.1f} mm from the rod; "
    found += f"within {departure:.0f} of the liquid beyond 28 mm"
    row("osmi, measured", found, verdict(result))

    reading = {
        "polarization": "tm",
        "background": data / "tanks/head_liquid.csv",
        "enclosure": 0.135,
    }
    baseline = cs.Baseline(cs.read(before, **reading), cs.load(folder / "runs/stroke.nc"))
    frame, times = cs.read(data / "tanks/head_after.csv", **reading), []
    for _ in range(20):
        start = time.perf_counter()
        baseline.change(frame)
        times.append(time.perf_counter() - start)
    print(f"\nA further frame takes {1e3 * np.median(times):.0f} ms.")


def _distances(image: cs.Image, point: tuple[float, float]) -> np.ndarray:
    return np.hypot(image.grid.x - point[0], image.grid.y[:, None] - point[1])
