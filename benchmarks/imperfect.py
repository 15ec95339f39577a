"""The reference data of a working day: drift, glitches, stray objects, a series and slow feeds."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.antennas import DISK, focus_figures
from benchmarks.report import header, row
from benchmarks.runs import kept, verdict

LIQUID = cs.Medium(25, 0.3)
BODY = cs.Phantom([cs.Ellipse((0.012, -0.008), (0.024, 0.018), cs.Medium(40, 0.8), 20)], LIQUID)
IN_TANK = ("clean", "drift", "port_drift", "loose_cable", "glitches", "jammed")
IN_AIR = {
    "faint_second_tm.csv": [
        cs.Disk((-0.12, 0), 0.03, cs.Medium(3)),
        cs.Disk((0.13, 0), 0.012, cs.Medium(1.4)),
    ],
    "far_tm.csv": [cs.Disk((0.35, 0), 0.012, cs.Medium(2))],
    "wide_faint.npz": [cs.Disk((0, 0), 0.5, cs.Medium(1.08))],
}
LESION_RADIUS, FEEDS_POINT = 0.008, (0.015, 0, 0.035)


def _with_baseline(total: np.ndarray, times: np.ndarray) -> np.ndarray:
    return total + np.abs(total).max() / 4 * np.exp(-times / 50e-9)[:, None, None]


def _with_time_zero(total: np.ndarray, times: np.ndarray) -> np.ndarray:
    frequencies = np.fft.rfftfreq(len(times), times[1] - times[0])[:, None, None]
    turns = np.exp(-2j * np.pi * frequencies * np.linspace(0, 3e-9, total.shape[1])[:, None])
    return np.fft.irfft(turns * np.fft.rfft(total, axis=0), len(times), axis=0)


def _with_bad_traces(total: np.ndarray, times: np.ndarray) -> np.ndarray:
    total = total.copy()
    total[:, 3] *= -1
    total[:, 6, 20] = np.abs(total).max() * np.random.default_rng(0).normal(size=len(times))
    return total


TRACE_FAULTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "a slow baseline": _with_baseline,
    "a drifting time zero": _with_time_zero,
    "a wrong sign and a trace of noise": _with_bad_traces,
}


def traces(data: Path, fault: str, scratch: Path) -> cs.Measurements:
    arrays = dict(np.load(data / "crosshole/disk.npz"))
    arrays["total"] = TRACE_FAULTS[fault](arrays["total"], arrays["time_s"])
    np.savez(path := scratch / "traces.npz", **arrays)
    return cs.read(path, background=DISK.background)


def share_found(result: cs.Result, disk: cs.Disk) -> float:
    """The image's contrast about a disk in air, integrated, against the disk's own."""
    grid, (x, y) = result.grid, disk.centre
    is_near = np.hypot(grid.x - x, grid.y[:, None] - y) < 1.2 * disk.radius + 0.015
    integral = np.sum(is_near * (result.permittivity - 1)) * grid.cell**2
    return integral / (np.pi * disk.radius**2 * (disk.medium.permittivity - 1))


def table(folder: Path, data: Path) -> None:
    warnings.simplefilter("ignore", cs.QualityWarning)

    def report(name: str, scan: cs.Measurements, figure: Callable[[cs.Result], str]) -> None:
        result = kept(folder, f"imperfect-{name}", lambda: cs.invert(scan, progress=False))
        row(name, figure(result), verdict(result), " ".join(result.assessment.findings))

    def in_tank(name: str) -> cs.Measurements:
        return cs.read(data / f"imperfect/{name}.csv", polarization="tm", background=LIQUID)

    def error(truth: cs.Phantom) -> Callable[[cs.Result], str]:
        return lambda result: f"error {result.error(truth):.2f}"

    header("Data", "Found", "Verdict", "Findings")
    for name in IN_TANK:
        report(name, in_tank(name), error(BODY))
    for name in TRACE_FAULTS:
        with tempfile.TemporaryDirectory() as scratch:
            report(name, traces(data, name, Path(scratch)), error(DISK))
    for name, disks in IN_AIR.items():

        def shares(result: cs.Result, disks: list[cs.Disk] = disks) -> str:
            return ", ".join(f"{share_found(result, disk):.0%}" for disk in disks)

        report(Path(name).stem, cs.read(data / "imperfect" / name), shares)

    ports, rod = cs.ring(16, 0.075), cs.Disk((0.012, -0.008), 0.02, cs.Medium(40, 0.8))
    setup = cs.experiment(np.linspace(7e8, 13e8, 201), ports, ports, background=LIQUID)
    sweep = cs.add_noise(cs.exact_cylinder(rod, setup), 0)
    for name, scan in (("201 points at 0 dB", sweep), ("9 of those", sweep.thinned(9))):
        report(name, scan, error(cs.Phantom([rod], LIQUID)))

    baseline = cs.Baseline(in_tank("series/before"), progress=False)
    series = baseline.series(in_tank(f"series/frame{number}") for number in range(1, 6))
    sums = series.changes["permittivity_change"].sum(axis=(1, 2)) * series.baseline.grid.cell**2
    found = ", ".join(f"{value:z.2f}" for value in sums / (np.pi * LESION_RADIUS**2))
    row("series", found, series.verdicts[-1].value, " ".join(series.remarks[-1]))
    replace(series, names=tuple(f"frame{n}" for n in range(1, 6))).plot(
        folder / "series.png", overwrite=True
    )

    scans = (data / f"imperfect/{name}.npz" for name in ("feeds", "feeds_before"))
    places = cs.focus(*(cs.read(path, background=cs.Medium(8)) for path in scans))
    found = f"peak {1e3 * focus_figures(places, FEEDS_POINT)[0]:.1f} mm from the point"
    row("feeds", found, "places only", " ".join(places.assessment.findings))
