"""The antennas: where they stand, what they radiate and what they receive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, untraceable
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.physics.spreading import dipole_field, wave_medium
from jaxccsi.physics.waves import Vectors, Wall
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements, Samples

# Coefficients of the multipoles −n … n about each transmitter.
Amplitudes = Complex[Any, "frequency source multipole"]
AntennaField = Complex[Any, "component antenna ..."]


class Instrument(NamedTuple):
    """The antennas of a measurement, as a pytree of arrays. ``_replace`` changes one.

    Attributes:
        transmitters, receivers: Positions in m, as (antenna, axis).
        transmitter_directions, receiver_directions: The unit vector that each radiates or measures
            along; zero where the physics has none.
        amplitudes: Each source's pattern, as (frequency, source, multipole): the coefficients of
            the multipoles −n … n about it. A plain source has one, its gain.
        gains: Each receiver's, as (frequency, receiver).
    """

    transmitters: Float[Any, "source axis"]
    receivers: Float[Any, "receiver axis"]
    transmitter_directions: Float[Any, "source axis"]
    receiver_directions: Float[Any, "receiver axis"]
    amplitudes: Amplitudes
    gains: Complex[Any, "frequency receiver"]

    @classmethod
    def of(cls, data: Measurements) -> Instrument:
        """Unit antennas where the data say that they stand."""
        frequencies, sources, receivers = data.mask.shape
        sending = data.transmitter_directions
        return cls(
            data.transmitters,
            data.receivers,
            np.zeros_like(data.transmitters) if sending is None else sending,
            data.directions if PHYSICS[data.polarization].is_vector else 0 * data.receivers,
            np.ones((frequencies, sources, 1), complex),
            np.ones((frequencies, receivers), complex),
        )


@dataclass(frozen=True)
class Space:
    """The empty space around the antennas, at one frequency."""

    physics: Physics
    wavenumber: complex
    source_type: str
    enclosure: float | None
    spreading: complex = 0  # the wavenumber of the direct wave, if that spreads in 3-D

    @classmethod
    def of(cls, data: Measurements) -> list[Space]:
        if not data.has_pattern:
            raise InputError(
                "These antennas have no directions, so their fields cannot be modelled, and no "
                "values can be had. Give the directions, or find the target's place with focus."
            )
        if data.has_only_reflections:
            raise InputError(
                "These data hold only reflections, from which no values can be had. Measure "
                "between different antennas too, or find the target's place with focus."
            )
        physics, felt = PHYSICS[data.polarization], wave_medium(data).wavenumber(data.frequencies)
        direct = data.spreads * data.background.wavenumber(data.frequencies)
        return [
            cls(physics, wavenumber, data.source_type, data.enclosure, spreading)
            for wavenumber, spreading in zip(felt.tolist(), direct.tolist(), strict=True)
        ]

    @property
    def wall(self) -> Wall | None:
        return (
            Wall(self.enclosure, self.wavenumber, self.physics.is_vector)
            if self.enclosure
            else None
        )

    def emitted(self, instrument: Instrument, points: Vectors, order: int = 0) -> AntennaField:
        """The field of each unit source; ``order`` picks a multipole."""
        if self.source_type == "dipole":
            return self._dipoles(instrument.transmitters, instrument.transmitter_directions, points)
        positions = _against(instrument.transmitters, points)
        directions = _against(instrument.transmitter_directions, points)
        if self.source_type == "plane":
            heading = -positions / np.linalg.norm(positions, axis=-1, keepdims=True)
            return self.physics.plane_wave(self.wavenumber, heading, directions, points[None])
        field = self.physics.emitted(self.wavenumber, points[None] - positions, directions, order)
        return field + self.wall.emitted(instrument.transmitters, points) if self.wall else field

    def sensed(self, instrument: Instrument, points: Vectors) -> AntennaField:
        """Each receiver's sensitivity to contrast sources, per k₀² and per unit of their volume."""
        return self._dipoles(instrument.receivers, instrument.receiver_directions, points)

    def direct(self, instrument: Instrument, order: int = 0) -> Complex[Any, "source receiver"]:
        """Unit sources at the receivers; not finite where the two coincide."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.spreading:
                gaps = instrument.transmitters[:, None] - instrument.receivers
                return dipole_field(self.spreading * np.linalg.norm(gaps, axis=-1))
            field = self.emitted(instrument, instrument.receivers, order)
            return self.physics.received(field, instrument.receiver_directions)

    def _dipoles(self, positions: Vectors, directions: Vectors, points: Vectors) -> AntennaField:
        """By reciprocity, a receiver's sensitivity is the field that it would send."""
        offsets = points[None] - _against(positions, points)
        field = self.physics.sensed(self.wavenumber, offsets, _against(directions, points))
        return field + self.wall.sensed(positions, directions, points) if self.wall else field


def direct_field(data: Measurements, order: int = 0) -> Samples:
    """Unit sources at the receivers; zero where the two coincide."""
    spaces, instrument = Space.of(data), Instrument.of(data)
    fields = [space.direct(instrument, order) for space in spaces]
    return np.where(data.coincident, 0, fields)


def _against(antennas: Float[Any, "antenna axis"], points: Vectors) -> Vectors:
    return antennas.reshape(len(antennas), *[1] * (points.ndim - 1), -1)


@untraceable("experiment", USE_SIMULATE)
def experiment(
    frequencies: ArrayLike,
    transmitters: ArrayLike,
    receivers: ArrayLike,
    polarization: str = "tm",
    *,
    gap: float = 0.0,
    **options: Any,
) -> Measurements:
    """The measurements of an empty chamber with unit sources.

    Receivers less than ``gap`` degrees from a source, seen from the centre of the array, are left
    out for it, as is one at the source itself. ``options`` go to ``Measurements``.

    Args:
        frequencies: In Hz.
        transmitters, receivers: Positions in m, as (x, y) or (x, y, z) rows.
        polarization: ``"tm"`` or ``"te"``; ignored in 3-D.

    Examples:
        >>> from jaxccsi import ring
        >>> int(experiment([1e8], ring(12, 3.0), ring(72, 3.0), gap=60).mask[0, 0].sum())
        49
    """
    positions = [np.atleast_2d(np.asarray(points, float)) for points in (transmitters, receivers)]
    zeros = np.zeros((np.size(frequencies), *map(len, positions)), complex)
    empty = Measurements(
        np.ravel(frequencies), positions[0], positions[1], zeros, polarization, **options
    )
    mask = empty.mask & (empty.angles >= gap - 1e-6) & ~empty.coincident
    return replace(empty, incident=direct_field(empty), mask=mask)
