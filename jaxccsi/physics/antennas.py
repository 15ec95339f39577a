"""The instrument: where its antennas stand, what they radiate and what they see."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.physics.polarizations import PHYSICS, Physics, Vectors
from jaxccsi.scene.measurements import Measurements, Samples

# Coefficients of the multipoles −n … n about each transmitter.
Amplitudes = Complex[Any, "frequency source multipole"]
AntennaField = Complex[Any, "component antenna ..."]


class Instrument(NamedTuple):
    """The antennas of a measurement, as a pytree of arrays.

    Attributes:
        transmitters, receivers: Positions in m, as (antenna, axis).
        directions: The unit vector that each receiver measures along, where the field has one.
        amplitudes: Each source's pattern, as (frequency, source, multipole): the coefficients of
            the multipoles −n … n about it. A plain source has one, its gain.
    """

    transmitters: Float[Any, "source axis"]
    receivers: Float[Any, "receiver axis"]
    directions: Float[Any, "receiver axis"]
    amplitudes: Amplitudes

    @classmethod
    def of(cls, data: Measurements) -> Instrument:
        """Unit antennas where the data say that they stand."""
        is_vector = PHYSICS[data.polarization].is_vector
        directions = data.directions if is_vector else np.zeros_like(data.receivers)
        ones = np.ones((*data.mask.shape[:2], 1), complex)
        return cls(data.transmitters, data.receivers, directions, ones)


@dataclass(frozen=True)
class Space:
    """The empty space around the antennas, at one frequency."""

    physics: Physics
    wavenumber: complex
    plane_waves: bool

    @classmethod
    def of(cls, data: Measurements) -> list[Space]:
        physics, plane_waves = PHYSICS[data.polarization], data.source_type == "plane"
        wavenumbers = data.background.wavenumber(data.frequencies).tolist()
        return [cls(physics, wavenumber, plane_waves) for wavenumber in wavenumbers]

    def emitted(self, instrument: Instrument, points: Vectors, order: int = 0) -> AntennaField:
        """The field of each unit source; ``order`` picks a multipole."""
        positions = _against(instrument.transmitters, points)
        if self.plane_waves:
            heading = -positions / np.linalg.norm(positions, axis=-1, keepdims=True)
            return self.physics.plane_wave(self.wavenumber, heading, points[None])
        return self.physics.emitted(self.wavenumber, points[None] - positions, order)

    def sensed(self, instrument: Instrument, points: Vectors) -> AntennaField:
        """Each receiver's sensitivity to contrast sources, per k₀² and per unit of their volume."""
        offsets = points[None] - _against(instrument.receivers, points)
        return self.physics.sensed(
            self.wavenumber, offsets, _against(instrument.directions, points)
        )

    def direct(self, instrument: Instrument, order: int = 0) -> Complex[Any, "source receiver"]:
        """Unit sources at the receivers; not finite where the two coincide."""
        with np.errstate(divide="ignore", invalid="ignore"):
            field = self.emitted(instrument, instrument.receivers, order)
            return self.physics.received(field, instrument.directions)


def direct_field(data: Measurements, order: int = 0) -> Samples:
    """Unit sources at the receivers; zero where the two coincide."""
    instrument = Instrument.of(data)
    fields = [space.direct(instrument, order) for space in Space.of(data)]
    return np.where(data.coincident, 0, fields)


def _against(antennas: Float[Any, "antenna axis"], points: Vectors) -> Vectors:
    return antennas.reshape(len(antennas), *[1] * (points.ndim - 1), -1)
