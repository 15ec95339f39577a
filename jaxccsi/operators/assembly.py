"""From measurements and settings to G, Φ and the incident field on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxccsi.errors import InputError, require_choice
from jaxccsi.geometry import Grid
from jaxccsi.limits import require_memory
from jaxccsi.measurements import Measurements, gigahertz
from jaxccsi.operators import antennas, calibration, embedded, yee
from jaxccsi.operators.calibration import Amplitudes, Calibration, Model
from jaxccsi.operators.convolution import Convolution
from jaxccsi.operators.fdfd import SparseSolve
from jaxccsi.operators.interface import Operator
from jaxccsi.operators.receivers import Receivers
from jaxccsi.phantoms import Phantom

# Arrays of the size (frequency, source, component, x, y) that an inversion holds at its peak.
STACKS_AT_PEAK = 18


class Assembly(NamedTuple):
    green: Operator
    receivers: Operator
    incident: Complex[np.ndarray, "frequency source component x y"]  # divided by the scale
    scale: float


@dataclass(frozen=True)
class Setup:
    """All that defines a problem except its grid, so that it can be built on another."""

    data: Measurements
    calibration: Calibration
    background: Phantom
    solver: str
    dtype: np.dtype
    tolerance: float

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, ("fft", "fdfd"))
        if not 1e-8 <= self.tolerance < 1:
            raise InputError(f"Φ's tolerance must lie between 1e-8 and 1, not {self.tolerance}.")
        if not self.background.shapes:
            return
        if self.solver != "fdfd":
            raise InputError("An inhomogeneous background needs the solver 'fdfd'.")
        if self.data.source_type != "line" or isinstance(self.calibration, calibration.Multipole):
            raise InputError(
                "In an inhomogeneous background the sources are plain line currents. "
                "Use line sources, calibrated on the opposite receiver or over an arc."
            )

    def assemble(self, grid: Grid) -> Assembly:
        self._check(grid)
        data, known = self.data, bool(self.background.shapes)
        green: Operator
        if self.solver == "fft":
            green = Convolution.build(
                grid, data.frequencies, data.background, data.polarization, self.dtype
            )
        else:
            enclosed = data.antennas if known else None
            green = SparseSolve.build(
                grid, data.frequencies, self.background, data.polarization, self.dtype, enclosed
            )
        if known and isinstance(green, SparseSolve):
            unit, direct, rows = embedded.antenna_fields(green, data, grid)
            amplitudes, scale = self._calibrate(lambda order: direct)
            incident = (amplitudes[..., None, None] * unit).astype(self.dtype)
            return Assembly(
                green, Receivers.compress(rows, self.tolerance, self.dtype), incident, scale
            )
        amplitudes, scale = self._calibrate(partial(antennas.direct_field, data))
        receivers = Receivers.analytic(data, grid, self.tolerance, self.dtype)
        return Assembly(green, receivers, self._incident(grid, amplitudes), scale)

    def at(self, frequencies: np.ndarray) -> Setup:
        """The same set-up at some of its frequencies."""
        chosen = self.calibration
        if isinstance(chosen, calibration.Known) and np.ndim(chosen.amplitude) == 2:
            rows = np.isin(self.data.frequencies, frequencies)
            chosen = calibration.Known(np.asarray(chosen.amplitude)[rows])
        return replace(self, data=self.data.select(frequencies), calibration=chosen)

    def _calibrate(self, model: Model) -> tuple[Amplitudes, float]:
        """The amplitudes relative to the largest, and the largest."""
        amplitudes = calibration.calibrate(self.data, self.calibration, model)
        is_known = isinstance(self.calibration, calibration.Known)
        fitted = self.data.incident is not None and not is_known
        if fitted and calibration.fits_better_conjugated(self.data, model(0)):
            raise InputError(calibration.CONJUGATED)
        scale = float(np.abs(amplitudes).max())
        return amplitudes / scale, scale

    def _incident(self, grid: Grid, amplitudes: Amplitudes) -> np.ndarray:
        data, highest = self.data, amplitudes.shape[-1] // 2
        field = np.zeros(
            (*amplitudes.shape[:2], *yee.field_shape(grid, data.polarization)), self.dtype
        )
        for component, (x, y) in enumerate(yee.positions(grid, data.polarization)):
            for index, column in np.ndindex(len(amplitudes), amplitudes.shape[-1]):
                unit = antennas.source_field(data, index, x[:, None] + 1j * y, column - highest)
                field[index, :, component] += (
                    amplitudes[index, :, column, None, None] * unit[component]
                )
        return field

    def _check(self, grid: Grid) -> None:
        data = self.data
        frequencies, sources, _ = data.mask.shape
        samples = frequencies * sources * math.prod(yee.field_shape(grid, data.polarization))
        require_memory(
            STACKS_AT_PEAK * samples * self.dtype.itemsize,
            f"A grid of {grid}, with {frequencies} frequencies and {sources} sources,",
            "Check the unit of the cell size, or use larger cells, a smaller domain or fewer "
            "frequencies.",
        )
        # TE components reach half a cell beyond the upper and the right edge.
        inside = grid.contains(data.antennas, margin=grid.cell / 2)
        if inside.any():
            x, y = data.antennas[inside][0]
            raise InputError(
                f"The antenna at ({x:.6g}, {y:.6g}) m lies inside the domain ({grid}). "
                "Choose a smaller domain, or check the units of the domain and the antennas."
            )
        wavelength = data.background.wavelength(data.frequencies[-1])
        if grid.cell > wavelength / 2:
            raise InputError(
                f"Cells of {1e3 * grid.cell:.4g} mm cannot carry the wavelength of "
                f"{1e3 * wavelength:.4g} mm at {gigahertz(data.frequencies[-1])}. "
                f"Use cells of about {1e3 * wavelength / 15:.2g} mm, or check the units."
            )
