"""What a self-calibration found, and how it corrects data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.core.errors import InputError
from jaxccsi.physics.gains import Gains
from jaxccsi.physics.ports.coupling import with_model
from jaxccsi.physics.ports.selection import swapped
from jaxccsi.physics.stations import Stations
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import Substance
from jaxccsi.scene.measurements import Measurements, gigahertz

MODELS = {
    "line": "line sources",
    "short-dipole": "short dipoles, whose waves spread in 3-D",
    "coupled": "coupled dipoles, whose waves spread in 3-D, and echo between them",
}


@dataclass(frozen=True, eq=False, repr=False)
class PortFit:
    """The instrument that explains an empty tank. ``print`` it for a summary.

    Attributes:
        frequencies: In Hz.
        sending, sensing: The ports' gains, as (frequency, source) and (frequency, receiver).
        stated, positions: Of each antenna in m, as (antenna, axis), before and after the fit.
        misfit_before, misfit: Of the empty tank at each frequency, by the drawing and by the fit.
            Both have a free factor for each source. A fit that does worse is not kept.
        error: How far a typical pair is from the model, relative to it and beyond the noise.
        findings: What was fitted, in words.
        liquid: The background, if it was fitted.
        doubts: What the user should check, such as a dead port.
        swaps: The ports that were exchanged, counted from 0, and at which ends.
        data: The measurements that were fitted. They are not stored.
        antenna_model: The one that explains the empty tank, as in ``Measurements``.
    """

    frequencies: Float[np.ndarray, " frequency"]
    sending: Complex[np.ndarray, "frequency source"]
    sensing: Complex[np.ndarray, "frequency receiver"]
    stated: Points
    positions: Points
    misfit_before: Float[np.ndarray, " frequency"]
    misfit: Float[np.ndarray, " frequency"]
    error: float
    findings: tuple[str, ...]
    doubts: tuple[str, ...]
    swaps: tuple[tuple[int, int, str], ...] = ()
    liquid: Substance | None = None
    data: Measurements | None = None
    antenna_model: str = "line"

    def apply(self, data: Measurements) -> Measurements:
        """``data`` of this instrument as ideal antennas would have given them."""
        stations = Stations.of(data)
        rows = np.abs(self.frequencies[:, None] / data.frequencies - 1).argmin(axis=0)
        alike = data.mask.shape[1:] == (self.sending.shape[1], self.sensing.shape[1])
        alike = alike and stations.positions.shape == self.stated.shape
        if not (alike and np.allclose(stations.positions, self.stated, atol=1e-6)):
            raise InputError("This calibration is of other antennas. Calibrate on these data.")
        if not np.allclose(self.frequencies[rows], data.frequencies, rtol=1e-6):
            raise InputError(
                f"This calibration has only {gigahertz(self.frequencies)}. Select those."
            )
        if self.antenna_model != "line":
            data = with_model(data, self.antenna_model)
        for swap in self.swaps:
            data = swapped(data, stations, swap)
        gains = Gains(self.sending[rows], self.sensing[rows]).pairs
        inverse = 1 / np.where(gains != 0, gains, np.inf)
        if not np.array_equal(self.positions, self.stated):
            data = stations.moved(data, self.positions - self.stated)
        return replace(
            data,
            scattered=inverse * data.scattered,
            incident=None if data.incident is None else inverse * data.incident,
            mask=data.mask & (gains != 0),
            background=self.liquid or data.background,
        )

    def __repr__(self) -> str:
        before, after = (
            np.sqrt(np.mean(levels**2)) for levels in (self.misfit_before, self.misfit)
        )
        model = "point dipoles" if self.stated.shape[1] == 3 else MODELS[self.antenna_model]
        return (
            f"Fitted to the empty tank: {'; '.join(self.findings)}. "
            f"The antennas are modelled as {model}. "
            f"Its misfit is now {100 * after:.3g} %, from {100 * before:.3g} %."
        )
