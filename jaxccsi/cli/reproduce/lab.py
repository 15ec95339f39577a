"""The paper's targets and set-ups, and a folder that keeps each finished or interrupted run."""

import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

import jaxccsi as cs

NOISE_SEED = 0
MR_POWERS = (0, 0.01, 0.1)

# The arguments of ``invert``, by the name of a run.
RUNS: dict[str, dict[str, Any]] = {
    "auto": {"method": cs.auto()},
    "csi": {"method": cs.csi()},
    "mr-csi": {"method": cs.mr_csi()},
    "cc-csi": {"method": cs.cc_csi()},
    "cc-csi_stopped": {"method": cs.cc_csi(), "stop": [cs.Discrepancy(), cs.Stagnation()]},
    **{
        f"mr-csi_power{power:g}": {"method": cs.mr_csi().with_weight("multiplicative_tv", power)}
        for power in MR_POWERS
    },
}


@dataclass(frozen=True)
class Scene:
    """A target inside two rings of antennas, and the grid on which the paper inverts it."""

    name: str
    phantom: cs.Phantom
    gigahertz: tuple[float, ...]
    sources: int
    receivers: int
    radius: float
    domain: tuple[float, float, float, float]
    cell: float

    def simulate(self, polarization: str, cells_per_wavelength: float) -> cs.Measurements:
        """On a grid of its own, which shares neither cell size nor edges with an inversion's."""
        frequencies = 1e9 * np.array(self.gigahertz)
        rings = cs.ring(self.sources, self.radius), cs.ring(self.receivers, self.radius)
        experiment = cs.experiment(frequencies, *rings, polarization, gap=60)
        grid = self.phantom.grid(frequencies[-1], cells_per_wavelength)
        return cs.measure(self.phantom, experiment, grid)


AUSTRIA1 = Scene(
    "austria1",
    cs.Phantom.named("austria1"),
    gigahertz=(0.1, 0.2, 0.3, 0.4, 0.5),
    sources=12,
    receivers=72,
    radius=3.0,
    domain=(-1.2, 1.2, -1.2, 1.2),
    cell=0.03,
)
AUSTRIA2 = replace(AUSTRIA1, name="austria2", phantom=cs.Phantom.named("austria2"))
_FAINT = [replace(shape, medium=cs.Medium(1.5, 0.001)) for shape in AUSTRIA1.phantom.shapes]  # type: ignore[type-var]
FAINT_AUSTRIA = replace(AUSTRIA1, name="faint-austria", phantom=cs.Phantom(_FAINT))
TWIN = Scene(
    "foam-twin-diel",
    cs.Phantom.named("foam-twin-diel"),
    gigahertz=(7, 8, 9, 10),
    sources=18,
    receivers=360,
    radius=0.2,  # as in the paper's simulation; the real antennas stood at 1.67 m
    domain=(-0.0975, 0.0675, -0.0825, 0.0825),
    cell=0.0015,
)


@dataclass(frozen=True)
class Case:
    """``band`` is in GHz. Without an SNR the data are noise-free, unless they are measured."""

    scene: Scene
    polarization: str
    band: tuple[float, float]
    snr: float | None = None
    measured: bool = False

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        low, high = self.band
        return 1e9 * np.array([f for f in self.scene.gigahertz if low <= f <= high])

    @property
    def data_label(self) -> str:
        if self.measured:
            return "measured"
        return "noise-free" if self.snr is None else f"{self.snr:g} dB"

    @property
    def band_label(self) -> str:
        return f"{self.band[0]:g}–{self.band[1]:g} GHz"

    @property
    def name(self) -> str:
        """A stem for files."""
        words = self.scene.name, self.polarization, self.band_label, self.data_label
        return "_".join(words).replace(" ", "").replace("–", "-")

    def error(self, image: cs.Image) -> float:
        return self.scene.phantom.error(image, self.frequencies[-1])


@dataclass(frozen=True)
class Lab:
    folder: Path
    quick: bool = False
    fresnel: Path | None = None

    @property
    def runs(self) -> Path:
        return self.folder / "runs"

    @property
    def iterations(self) -> int:
        return 64 if self.quick else 2048

    def measured_file(self, case: Case) -> Path | None:
        names = [f"foamtwindiel{case.polarization}{suffix}" for suffix in (".exp", ".txt")]
        files = sorted(self.fresnel.iterdir()) if self.fresnel else []
        return next((file for file in files if file.name.lower() in names), None)

    def data(self, case: Case) -> cs.Measurements:
        if case.measured:
            return cs.read(self.measured_file(case) or "").select(case.frequencies)
        path = self.runs / f"data_{case.scene.name}_{case.polarization}.nc"
        if not path.exists():
            print(f"Simulating {case.scene.name} in {case.polarization.upper()}", file=sys.stderr)
            cs.write(case.scene.simulate(case.polarization, 7 if self.quick else 33), path)
        data = cs.read(path)
        if case.snr is not None:
            data = cs.add_noise(data, case.snr, NOISE_SEED)
        return data.select(case.frequencies)

    def problem(self, case: Case) -> cs.Problem:
        cell = case.scene.cell * (3.5 if self.quick else 1)
        grid = cs.Grid.covering(case.scene.domain, cell)
        return cs.Problem.from_measurements(self.data(case), grid)

    def result(self, case: Case, run: str) -> cs.Result:
        """A named method on the paper's grid, or ``auto`` on its own. The error is the monitor."""
        path = self.runs / f"{case.name}_{run}.nc"
        if path.exists():
            return cs.load(path)
        print(f"Running {path.stem}", file=sys.stderr)
        checkpoint = path.with_suffix(".checkpoint.nc")
        unbounded = run == "auto" and not self.quick
        with warnings.catch_warnings(action="ignore", category=cs.QualityWarning):  # in the tables
            result = cs.invert(
                self.data(case) if unbounded else self.problem(case),
                iterations=None if unbounded else self.iterations,
                monitor=case.error,
                checkpoint=checkpoint,
                resume=checkpoint.exists(),
                **RUNS[run],
            )
        if result.fields is not None and run != "auto":
            field = np.asarray(result.fields.total_field)
            np.savez(path.with_suffix(".npz"), format_version=1, total_field=field)
        result.save(path)
        checkpoint.unlink()
        return result

    def total_field(
        self, case: Case, run: str
    ) -> Complex[np.ndarray, "frequency source component x y"]:
        """The field that a named method ended with, which result files do not hold."""
        self.result(case, run)
        with np.load(self.runs / f"{case.name}_{run}.npz") as stored:
            return stored["total_field"]
