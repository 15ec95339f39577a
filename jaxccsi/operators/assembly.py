"""From measurements and settings to G, Φ and the incident field on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.core.precision import complex_dtype
from jaxccsi.core.resources import require_memory
from jaxccsi.operators import embedded
from jaxccsi.operators.convolution import Convolution
from jaxccsi.operators.fdfd import SparseSolve
from jaxccsi.operators.interface import Operator
from jaxccsi.operators.receivers import Receivers
from jaxccsi.physics import calibration
from jaxccsi.physics.antennas import Instrument, Space, direct_field
from jaxccsi.physics.calibration import Calibration, Model
from jaxccsi.physics.diagnosis import heed
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements, Samples, gigahertz
from jaxccsi.scene.phantoms import Phantom, in_background

# Arrays of the size (frequency, source, component, x, y) that an inversion holds at its peak.
STACKS_AT_PEAK = 18


class Assembly(NamedTuple):
    green: Operator
    receivers: Operator
    incident: Complex[np.ndarray, "frequency source component *node"]  # divided by the scale
    scale: float
    instrument: Instrument | None = None
    direct: Samples | None = None  # unit sources at the receivers


@dataclass(frozen=True)
class Setup:
    """All that defines a problem except its grid, so that it can be built on another."""

    data: Measurements
    calibration: Calibration
    background: Phantom
    solver: str
    dtype: np.dtype
    tolerance: float
    is_new: bool = True  # its data have yet to be checked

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

    @classmethod
    def of(
        cls,
        data: Measurements,
        solver: str,
        precision: str | None,
        chosen: Calibration | str | None,
        background: Phantom | None,
        tolerance: float,
    ) -> Setup:
        background = background or Phantom((), data.background)
        data, dtype = in_background(data, background), complex_dtype(precision)
        return cls(data, calibration.resolve(chosen, data), background, solver, dtype, tolerance)

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.data.polarization]

    def assemble(self, grid: Grid) -> Assembly:
        self._check(grid)
        return self._embedded(grid) if self.background.shapes else self._analytic(grid)

    def _analytic(self, grid: Grid) -> Assembly:
        data = self.data
        green = (
            Convolution.build(grid, data, self.dtype) if self.solver == "fft" else self._fdfd(grid)
        )
        model = cache(partial(direct_field, data))
        instrument, scale = self._calibrate(model)
        receivers = Receivers.analytic(data, grid, self.tolerance, self.dtype)
        return Assembly(
            green, receivers, self._incident(grid, instrument), scale, instrument, model(0)
        )

    def _embedded(self, grid: Grid) -> Assembly:
        """Among known objects, the antennas' fields come from the FDFD operator too."""
        green = self._fdfd(grid, self.data.antennas)
        unit, direct, rows = embedded.antenna_fields(green, self.data, grid)
        instrument, scale = self._calibrate(lambda order: direct)
        incident = (instrument.amplitudes[..., None, None] * unit).astype(self.dtype)
        receivers = Receivers.compress(rows, self.tolerance, self.dtype)
        return Assembly(green, receivers, incident, scale, instrument, direct)

    def _fdfd(self, grid: Grid, enclosed: Points | None = None) -> SparseSolve:
        return SparseSolve.build(
            grid, self.data.frequencies, self.background, self.physics, self.dtype, enclosed
        )

    def at(self, frequencies: np.ndarray) -> Setup:
        """The same set-up at some of its frequencies."""
        chosen = self.calibration
        if isinstance(chosen, calibration.Known) and np.ndim(chosen.amplitude) == 2:
            rows = np.isin(self.data.frequencies, frequencies)
            chosen = calibration.Known(np.asarray(chosen.amplitude)[rows])
        return replace(self, data=self.data.select(frequencies), calibration=chosen, is_new=False)

    def _calibrate(self, model: Model) -> tuple[Instrument, float]:
        """The instrument with amplitudes relative to the largest, and the largest."""
        amplitudes = calibration.calibrate(self.data, self.calibration, model)
        if self.is_new and not isinstance(self.calibration, calibration.Known):
            heed(self.data, model(0))
        scale = float(np.abs(amplitudes).max())
        return Instrument.of(self.data)._replace(amplitudes=amplitudes / scale), scale

    def _incident(self, grid: Grid, instrument: Instrument) -> np.ndarray:
        amplitudes, spaces = instrument.amplitudes, Space.of(self.data)
        field = np.zeros((*amplitudes.shape[:2], *self.physics.field_shape(grid)), self.dtype)
        for component, axes in enumerate(self.physics.positions(grid)):
            for index, column in np.ndindex(len(amplitudes), amplitudes.shape[-1]):
                order = column - amplitudes.shape[-1] // 2
                unit = spaces[index].emitted(instrument, mesh(*axes), order)[component]
                field[index, :, component] += (amplitudes[index, :, column] * unit.T).T
        return field

    def _check(self, grid: Grid) -> None:
        data = self.data
        frequencies, sources, _ = data.mask.shape
        samples = frequencies * sources * math.prod(self.physics.field_shape(grid))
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
