"""The paper's cases, and a folder that keeps each finished or interrupted run."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxccsi as cs

METHODS: dict[str, Callable[[], cs.Method]] = {
    "cc-csi": cs.cc_csi,
    "mr-csi": cs.mr_csi,
    "csi": cs.csi,
}
METHODS |= {
    f"mr-csi^{power:g}": lambda power=power: cs.mr_csi().with_weight("multiplicative_tv", power)
    for power in (0, 0.1, 10)
}
AUSTRIA_DOMAIN = (-1.2, 1.2, -1.2, 1.2)
TWIN_DOMAIN = (-0.0975, 0.0675, -0.0825, 0.0825)
SEED = 0


@dataclass(frozen=True)
class Case:
    """``band`` is in GHz. Without an SNR the data are noise-free, unless they are measured."""

    target: str
    polarization: str
    band: tuple[float, float]
    snr: float | None = None
    measured: bool = False

    @property
    def is_austria(self) -> bool:
        return self.target.startswith("austria")

    @property
    def phantom(self) -> cs.Phantom:
        return cs.Phantom.named(self.target)

    @property
    def frequencies(self) -> np.ndarray:
        step = 0.1 if self.is_austria else 1.0
        return np.arange(self.band[0], self.band[1] + step / 2, step).round(6) * 1e9

    @property
    def data_label(self) -> str:
        return (
            "measured"
            if self.measured
            else "noise-free"
            if self.snr is None
            else f"{self.snr:g} dB"
        )

    @property
    def band_label(self) -> str:
        return f"{self.band[0]:g}–{self.band[1]:g} GHz"

    @property
    def name(self) -> str:
        band = f"{self.band[0]:g}-{self.band[1]:g}GHz"
        return f"{self.target}_{self.polarization}_{band}_{self.data_label.replace(' ', '')}"


@dataclass(frozen=True)
class Lab:
    folder: Path
    quick: bool = False
    fresnel: Path | None = None

    @property
    def iterations(self) -> int:
        return 64 if self.quick else 2048

    def grid(self, case: Case) -> cs.Grid:
        if case.is_austria:
            return cs.Grid.covering(AUSTRIA_DOMAIN, 0.1 if self.quick else 0.03)
        return cs.Grid.covering(TWIN_DOMAIN, 0.0055 if self.quick else 0.0015)

    def measured_file(self, case: Case) -> Path | None:
        stem = f"foamtwindiel{case.polarization}"
        files = sorted(self.fresnel.iterdir()) if self.fresnel else []
        return next(
            (f for f in files if f.stem.lower() == stem and f.suffix.lower() in (".exp", ".txt")),
            None,
        )

    def data(self, case: Case) -> cs.Measurements:
        if case.measured:
            return cs.read(self.measured_file(case) or "").select(case.frequencies)
        path = self._path(f"data_{case.target}_{case.polarization}.nc")
        if not path.exists():
            cs.write(self._simulate(case), path)
        data = cs.read(path)
        return (data if case.snr is None else cs.add_noise(data, case.snr, SEED)).select(
            case.frequencies
        )

    def problem(self, case: Case) -> cs.Problem:
        return cs.Problem.from_measurements(self.data(case), self.grid(case))

    def result(self, case: Case, method: str, stop: bool = False) -> cs.Result:
        """A named method on the paper's grid, or ``auto`` on its own. The error is the monitor."""
        path = self._path(f"{case.name}_{method}{'_stopped' * stop}.nc")
        if path.exists():
            return cs.load(path)
        print(f"{case.name}: {method}", file=sys.stderr)
        checkpoint, highest = path.with_suffix(".checkpoint.nc"), case.frequencies[-1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.QualityWarning)  # the table reports them
            result = cs.invert(
                self.data(case) if method == "auto" and not self.quick else self.problem(case),
                cs.auto() if method == "auto" else METHODS[method](),
                None if method == "auto" and not self.quick else self.iterations,
                stop=[cs.Discrepancy(), cs.Stagnation()] if stop else [],
                monitor=lambda image: case.phantom.error(image, highest),
                checkpoint=checkpoint,
                resume=checkpoint.exists(),
            )
        if result.fields is not None and case.is_austria:
            field = np.asarray(result.fields.total_field)
            np.savez(path.with_suffix(".npz"), format_version=1, total_field=field)
        result.save(path)
        checkpoint.unlink()
        return result

    def total_field(self, case: Case, method: str) -> np.ndarray:
        """The field that a named method ended with, which result files do not hold."""
        self.result(case, method)
        with np.load(self._path(f"{case.name}_{method}.npz")) as stored:
            return stored["total_field"]

    def _path(self, name: str) -> Path:
        folder = self.folder / "runs"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / name

    def _simulate(self, case: Case) -> cs.Measurements:
        """On a grid of its own, which shares neither cell size nor edges with an inversion's."""
        if case.is_austria:
            frequencies, antennas = 1e8 * np.arange(1, 6), (cs.ring(12, 3.0), cs.ring(72, 3.0))
        else:
            frequencies, antennas = 1e9 * np.arange(7, 11), (cs.ring(18, 1.67), cs.ring(360, 1.67))
        phantom = case.phantom
        densest = max(getattr(shape, "medium").permittivity for shape in phantom.shapes)  # noqa: B009
        cell = cs.Medium(densest).wavelength(frequencies[-1]) / (7 if self.quick else 33)
        experiment = cs.experiment(frequencies, *antennas, case.polarization, gap=60)
        return cs.measure(phantom, experiment, cs.Grid.covering(phantom.extent, cell))
