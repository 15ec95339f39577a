"""Reading a network analyser's longest usual sweep."""

import tempfile
from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.speed import isolated, peak_gigabytes, seconds

PORTS, POINTS = 24, 1601


def touchstone() -> None:
    ring, rng = cs.ring(PORTS, 0.1), np.random.default_rng(0)
    real, imaginary = rng.normal(size=(2, 2, POINTS, PORTS, PORTS))
    scattered, incident = real + 1j * imaginary
    data = cs.Measurements(np.linspace(5e8, 3e9, POINTS), ring, ring, scattered, "tm", incident)
    header("Ports", "Points", "Size of each file (MB)", "Seconds for both", "Peak memory (GB)")
    with tempfile.TemporaryDirectory() as folder:
        cs.write(data, path := Path(folder, f"target.s{PORTS}p"))
        elapsed, gigabytes = isolated(_time_reading, path)
        row(PORTS, POINTS, f"{path.stat().st_size / 1e6:.0f}", f"{elapsed:.1f}", f"{gigabytes:.2f}")


def _time_reading(path: Path) -> tuple[float, float]:
    empty, antennas = path.with_suffix(f".empty{path.suffix}"), path.with_suffix(".antennas.csv")
    return seconds(lambda: cs.read(path, empty=empty, antennas=antennas))[0], peak_gigabytes()
