"""Measured fields, with the antennas and frequencies that they belong to."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.scene.layouts import Points, circle_centre
from jaxccsi.scene.materials import VACUUM, Medium

Samples = Complex[np.ndarray, "frequency source receiver"]

MOST_LISTED = 18  # frequencies in a message or a table


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Fields stacked as (frequency, source, receiver), with the time factor exp(+iωt).

    Attributes:
        frequencies: In Hz. They are sorted on construction, together with the fields.
        transmitters, receivers: Positions in m.
        scattered: Total minus incident field.
        polarization: ``"tm"`` or ``"te"``.
        incident: The field without the target, or None if it was not measured.
        mask: True for the pairs that were measured; all of them if left out.
        receiver_directions: For TE, the field component that each receiver measures.
            By default the counter-clockwise tangent of their circle.
        background: The medium in which the antennas stand.
        source_type: ``"line"``, or ``"plane"`` for waves that travel from each
            transmitter's position towards the origin.
        convention_stated: The user vouches for the time factor, so no check may refuse it.

    >>> import jaxccsi as cs
    >>> data = Measurements([1e9, 2e9], cs.ring(4, 1), cs.ring(8, 1), np.ones((2, 4, 8)), "tm")
    >>> data.select(frequencies=[2e9], sources=[0, 2]).scattered.shape
    (1, 2, 8)
    """

    frequencies: Float[np.ndarray, " frequency"]
    transmitters: Points
    receivers: Points
    scattered: Inexact[np.ndarray, "frequency source receiver"]
    polarization: str
    incident: Samples | None = None
    mask: Bool[np.ndarray, "frequency source receiver"] = None  # type: ignore[assignment]
    receiver_directions: Points | None = None
    background: Medium = VACUUM
    source_type: str = "line"
    convention_stated: bool = dataclasses.field(default=False, compare=False)

    _stored_as = (
        "Measurements(frequencies={}, transmitters={}, receivers={}, scattered={}, "
        "polarization={}, incident={}, mask={}, receiver_directions={}, background={}, "
        "source_type={})"
    )

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        store("polarization", str(self.polarization).lower())
        require_choice("polarization", self.polarization, ("tm", "te"))
        require_choice("source type", self.source_type, ("line", "plane"))
        frequencies = np.asarray(self.frequencies, float).ravel()
        valid = np.isfinite(frequencies) & (frequencies > 0)
        if not 0 < len(np.unique(frequencies[valid])) == len(frequencies):
            raise InputError(f"Frequencies must be distinct, positive and in Hz: {frequencies}.")
        order = np.argsort(frequencies)
        store("frequencies", frequencies[order])
        for name in ("transmitters", "receivers"):
            store(name, _points(name, getattr(self, name)))
        if self.receiver_directions is not None:
            store("receiver_directions", _directions(self.receiver_directions, self.receivers))

        shape = (len(frequencies), len(self.transmitters), len(self.receivers))
        mask = np.ones(shape, bool) if self.mask is None else _mask(self.mask, shape)
        store("mask", mask[order])
        for name in ("scattered", "incident"):
            if (field := getattr(self, name)) is not None:
                store(name, _field(name, field, mask)[order])

    @property
    def total(self) -> Samples | None:
        return None if self.incident is None else self.incident + self.scattered

    @property
    def directions(self) -> Points:
        """The unit vector that each TE receiver measures along."""
        if self.receiver_directions is not None:
            return self.receiver_directions
        centre = circle_centre(self.receivers)
        outward = self.receivers - (0 if centre is None else centre)
        return _directions(outward[:, ::-1] * (-1, 1), self.receivers)

    @property
    def centre(self) -> Float[np.ndarray, " 2"]:
        """The point that the antennas surround."""
        if (centre := circle_centre(self.receivers)) is not None:
            return centre
        return (self.antennas.min(axis=0) + self.antennas.max(axis=0)) / 2

    @property
    def antennas(self) -> Points:
        """Every position at which the field is singular."""
        lines = [self.transmitters] if self.source_type == "line" else []
        return np.concatenate([*lines, self.receivers])

    @property
    def coincident(self) -> Bool[np.ndarray, "source receiver"]:
        """The pairs that are one and the same antenna."""
        gaps = np.linalg.norm(self.transmitters[:, None] - self.receivers, axis=-1)
        return (gaps <= 1e-6 * gaps.max()) & (self.source_type == "line")

    def select(
        self, frequencies: ArrayLike | None = None, sources: ArrayLike | None = None
    ) -> Measurements:
        """Keep some frequencies (in Hz) and some sources (by index)."""
        rows = np.arange(len(self.frequencies))
        if frequencies is not None:
            rows = np.unique([self._index(f) for f in np.ravel(frequencies)]).astype(int)
        columns = np.arange(len(self.transmitters))
        try:
            columns = columns if sources is None else columns[np.ravel(sources)]
        except IndexError:
            raise InputError(f"Select sources by an index below {len(columns)}.") from None
        keep = np.ix_(rows, columns)
        return replace(
            self,
            frequencies=self.frequencies[rows],
            transmitters=self.transmitters[columns],
            scattered=self.scattered[keep],
            incident=None if self.incident is None else self.incident[keep],
            mask=self.mask[keep],
        )

    def thinned(self, most: int) -> Measurements:
        """At most this many of the frequencies, evenly spread."""
        return self.select(self.frequencies[evenly(len(self.frequencies), most)])

    def conjugated(self) -> Measurements:
        """The same measurements under the opposite time convention."""
        incident = None if self.incident is None else self.incident.conj()
        return replace(self, scattered=self.scattered.conj(), incident=incident)

    def _index(self, frequency: float) -> int:
        nearest = int(np.abs(self.frequencies - frequency).argmin())
        if not np.isclose(self.frequencies[nearest], frequency, rtol=1e-6):
            raise InputError(
                f"The data have no {gigahertz(frequency)}. "
                f"Choose from {gigahertz(self.frequencies)}."
            )
        return nearest

    def __repr__(self) -> str:
        return (
            f"Measurements({self.polarization.upper()}, {gigahertz(self.frequencies)}, "
            f"{len(self.transmitters)} sources, {len(self.receivers)} receivers)"
        )


def gigahertz(frequencies: ArrayLike) -> str:
    texts = [f"{f / 1e9:.7g}" for f in np.ravel(frequencies)]
    return (
        ", ".join(texts if len(texts) <= MOST_LISTED else [*texts[:3], "...", texts[-1]]) + " GHz"
    )


def require_signal(frequencies: ArrayLike, scattered: Samples) -> None:
    if (silent := ~np.any(scattered, axis=(1, 2))).any():
        raise InputError(
            f"The scattered field is zero at {gigahertz(np.array(frequencies)[silent])}. "
            "Check that the total field was measured with the target, "
            "or leave those frequencies out."
        )


def _points(name: str, values: ArrayLike) -> Points:
    points = np.atleast_2d(np.asarray(values, float))
    if points.shape[1:] != (2,) or not points.size or not np.isfinite(points).all():
        raise InputError(f"Give {name} as finite (x, y) rows; these have shape {points.shape}.")
    return points


def _directions(values: ArrayLike, receivers: Points) -> Points:
    vectors = _points("receiver_directions", values)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if len(vectors) not in (1, len(receivers)) or not lengths.all():
        raise InputError("Give receiver_directions as one non-zero (x, y) vector per receiver.")
    return np.broadcast_to(vectors / lengths, receivers.shape).copy()


def _mask(values: ArrayLike, shape: tuple[int, int, int]) -> Bool[np.ndarray, "f s r"]:
    try:
        return np.broadcast_to(np.asarray(values, bool), shape)
    except ValueError:
        raise InputError(f"The mask needs the shape {shape}, not {np.shape(values)}.") from None


def _field(name: str, values: ArrayLike, mask: Bool[np.ndarray, "f s r"]) -> Samples:
    field = np.asarray(values, complex)
    if field.shape != mask.shape:
        raise InputError(
            f"The {name} field has shape {field.shape}. "
            f"Arrange it as (frequency, source, receiver) = {mask.shape}."
        )
    if len(broken := np.argwhere(mask & ~np.isfinite(field))):
        index = tuple(broken[0].tolist())
        raise InputError(
            f"The {name} field is {field[index]} at (frequency, source, receiver) = {index}. "
            "Correct it, or leave the pair out with the mask."
        )
    return np.where(mask, field, 0)


def evenly(count: int, most: int) -> np.ndarray:
    """At most ``most`` of ``count`` indices, evenly spread and including both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
