"""A folder that keeps each finished or interrupted run, so that nothing is computed twice."""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

import jaxccsi as cs
from jaxccsi.reproduce.cases import Case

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
