"""Measured fields, with the antennas and frequencies that they belong to."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, require_choice, untraceable
from jaxccsi.scene.layouts import Points, circle_centre
from jaxccsi.scene.materials import VACUUM, Substance
from jaxccsi.scene.units import hertz

Samples = Complex[np.ndarray, "frequency source receiver"]

ANTENNA_MODELS = ("line", "short-dipole", "coupled")
USUAL_IMPEDANCE = 50.0  # ohms
NO_DIRECTION = (
    "2-D sources have no direction, unless their source_type is dipole. "
    "State that, leave out tx_direction, or give z as well."
)
USE_SIMULATE = (
    "Build a Problem outside. Then simulate(problem, contrast) gives data, with_scattered takes "
    "them, and with_instrument moves the antennas."
)


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Fields stacked as (frequency, source, receiver), with the time factor exp(+iωt).

    Attributes:
        frequencies: In Hz. They are sorted on construction, together with the fields.
        transmitters, receivers: Positions in m, as (x, y) or (x, y, z) rows.
        scattered: Total minus incident field; with ``total_only``, the total field.
        polarization: ``"tm"`` or ``"te"``. Antennas with three coordinates make it ``"3d"``.
        incident: The field without the target, or None if it was not measured.
        mask: True for the pairs that were measured; all of them if left out.
        receiver_directions: The field component that each receiver measures. In TE they are by
            default the counter-clockwise tangent of the receivers' circle. In 3-D, antennas
            without directions have an unknown pattern, and only ``focus`` takes their data.
        background: The medium in which the antennas stand.
        source_type: ``"line"``; ``"plane"`` for waves that travel from each transmitter's position
            towards the origin; or in TE ``"dipole"``, for electric dipoles in the plane.
        convention_stated: The user vouches for the time factor, so no check may refuse it.
        transmitter_directions: The direction of each dipole, or in 3-D of a plane wave's E.
        enclosure: The radius in m of a circular metal wall about the origin, if there is one.
        total_only: Nothing was measured without the target, so the sources' strengths are unknown.
        antenna_model: In TM, ``"line"``; ``"short-dipole"``, whose waves spread in 3-D; or
            ``"coupled"``, which also scatter each other's waves. By default the empty tank decides.
        reflections: What each source hears of itself, as (2, frequency, source): with the target,
            and without. Only the coupled model needs them.
        impedance: The reference in ohms, if the fields are S-parameters. It changes no image.
        notes: What reading warned of. A result stores them.
        raw_sweep: Internal. If the fields were smoothed along a sweep, a hash of the measured ones.

    Examples:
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
    background: Substance = VACUUM
    source_type: str = "line"
    convention_stated: bool = dataclasses.field(default=False, compare=False)
    transmitter_directions: Points | None = None
    enclosure: float | None = None
    total_only: bool = False
    antenna_model: str | None = None
    reflections: Complex[np.ndarray, "2 frequency source"] | None = dataclasses.field(
        default=None, compare=False
    )
    impedance: float = dataclasses.field(default=USUAL_IMPEDANCE, compare=False)
    notes: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    raw_sweep: str = dataclasses.field(default="", compare=False)

    @untraceable("Measurements", USE_SIMULATE)
    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("transmitters", "receivers"):
            store(name, _points(name, getattr(self, name)))
        require_choice("source type", self.source_type, ("line", "plane", "dipole"))
        store("polarization", _polarization(self))
        if self.dimension == 3 and self.source_type == "dipole":
            store("source_type", "line")  # the one name for antennas at a point in 3-D
        store("total_only", bool(self.total_only) and self.incident is None)
        _check_antenna_model(self)
        frequencies = np.asarray(self.frequencies, float).ravel()
        valid = np.isfinite(frequencies) & (frequencies > 0)
        if not 0 < len(np.unique(frequencies[valid])) == len(frequencies):
            raise InputError(f"Frequencies must be distinct, positive and in Hz: {frequencies}.")
        order = np.argsort(frequencies)
        store("frequencies", frequencies[order])
        for end, points in (("transmitter", self.transmitters), ("receiver", self.receivers)):
            if (directions := getattr(self, f"{end}_directions")) is not None:
                store(f"{end}_directions", _directions(directions, points, end))
        _check_enclosure(self)

        shape = (len(frequencies), len(self.transmitters), len(self.receivers))
        mask = np.ones(shape, bool) if self.mask is None else _mask(self.mask, shape)
        store("mask", mask[order])
        for name in ("scattered", "incident"):
            if (field := getattr(self, name)) is not None:
                store(name, _field(name, field, mask)[order])
        if self.reflections is not None:
            is_own = np.shape(self.reflections) == (2, *shape[:2]) and self.incident is not None
            store("reflections", np.asarray(self.reflections)[:, order] if is_own else None)

    @property
    def dimension(self) -> int:
        return self.receivers.shape[1]

    @property
    def total(self) -> Samples | None:
        """The field with the target, or None if the data have only the scattered field."""
        if self.incident is None:
            return self.scattered if self.total_only else None
        return self.incident + self.scattered

    @property
    def has_pattern(self) -> bool:
        """Whether the antennas' fields can be modelled."""
        return self.dimension == 2 or self.transmitter_directions is not None

    @property
    def has_only_reflections(self) -> bool:
        """Whether each antenna hears itself alone, as one on a turntable does."""
        return bool(self.mask.any() and not (self.mask & ~self.coincident).any())

    @property
    def gives_values(self) -> bool:
        """Whether materials can be had from these data, and not only places."""
        return self.has_pattern and not self.has_only_reflections

    @property
    def spreads(self) -> bool:
        """Whether the waves of these 2-D data spread in 3-D."""
        return self.antenna_model not in (None, "line")

    @property
    def directions(self) -> Points:
        """The unit vector that each receiver measures along."""
        if self.receiver_directions is not None:
            return self.receiver_directions
        centre = circle_centre(self.receivers)
        outward = self.receivers - (0 if centre is None else centre)
        return _directions(outward[:, ::-1] * (-1, 1), self.receivers, "receiver")

    @property
    def centre(self) -> Float[np.ndarray, " axis"]:
        """The point that the antennas surround."""
        if (centre := circle_centre(self.receivers)) is not None:
            return centre
        return (self.antennas.min(axis=0) + self.antennas.max(axis=0)) / 2

    @property
    def antennas(self) -> Points:
        """Every position at which the field is singular."""
        lines = [self.transmitters] if self.source_type != "plane" else []
        return np.concatenate([*lines, self.receivers])

    @property
    def coincident(self) -> Bool[np.ndarray, "source receiver"]:
        """The pairs that are one and the same antenna."""
        gaps = np.linalg.norm(self.transmitters[:, None] - self.receivers, axis=-1)
        return (gaps <= 1e-6 * gaps.max()) & (self.source_type != "plane")

    @property
    def is_reciprocal(self) -> bool:
        """Whether each receiver is the source of the same number, so that Sᵢⱼ is about Sⱼᵢ."""
        if len(self.transmitters) != len(self.receivers) or not self.coincident.diagonal().all():
            return False
        sending = self.transmitter_directions
        return sending is None or np.allclose(sending, self.directions)

    @property
    def angles(self) -> Float[np.ndarray, "source receiver"]:
        """Between each source and receiver in degrees, seen from the centre of the array."""
        ends = (points - self.centre for points in (self.transmitters, self.receivers))
        a, b = (end / np.linalg.norm(end, axis=1, keepdims=True).clip(min=1e-300) for end in ends)
        apart, along = (np.linalg.norm(a[:, None] + sign * b, axis=-1) for sign in (-1, 1))
        return np.degrees(2 * np.arctan2(apart, along))

    def select(
        self, frequencies: ArrayLike | None = None, sources: ArrayLike | None = None
    ) -> Measurements:
        """Keep some ``frequencies`` (in Hz) and some ``sources`` (by index)."""
        rows = np.arange(len(self.frequencies))
        if frequencies is not None:
            rows = np.unique([self._index(f) for f in np.ravel(frequencies)]).astype(int)
        columns = np.arange(len(self.transmitters))
        try:
            columns = columns if sources is None else columns[np.ravel(sources)]
        except IndexError:
            raise InputError(f"Select sources by an index below {len(columns)}.") from None
        keep, directions = np.ix_(rows, columns), self.transmitter_directions
        return replace(
            self,
            frequencies=self.frequencies[rows],
            transmitters=self.transmitters[columns],
            transmitter_directions=None if directions is None else directions[columns],
            scattered=self.scattered[keep],
            incident=None if self.incident is None else self.incident[keep],
            mask=self.mask[keep],
            reflections=None
            if self.reflections is None
            else self.reflections[:, rows][..., columns],
        )

    def thinned(self, most: int) -> Measurements:
        """At most this many of the frequencies, evenly spread."""
        return self.select(self.frequencies[evenly(len(self.frequencies), most)])

    def with_notes(self, notes: Iterable[str]) -> Measurements:
        return replace(self, notes=(*self.notes, *notes))

    def conjugated(self) -> Measurements:
        """The same measurements under the opposite time convention."""
        fields = {name: getattr(self, name) for name in ("scattered", "incident", "reflections")}
        return replace(
            self, **{n: field.conj() for n, field in fields.items() if field is not None}
        )

    def _index(self, frequency: float) -> int:
        nearest = int(np.abs(self.frequencies - frequency).argmin())
        if not np.isclose(self.frequencies[nearest], frequency, rtol=1e-6):
            raise InputError(
                f"The data have no {hertz(frequency)}. Choose from {hertz(self.frequencies)}."
            )
        return nearest

    def __repr__(self) -> str:
        return (
            f"Measurements({self.polarization.upper()}, {hertz(self.frequencies)}, "
            f"{len(self.transmitters)} sources, {len(self.receivers)} receivers)"
        )


def require_alike(before: Measurements, frame: Measurements) -> Measurements:
    """The frame at the baseline's frequencies, if both are of one instrument."""

    def antennas(data: Measurements) -> list[Points]:
        sensing = data.directions if data.polarization == "te" else data.receiver_directions
        listed = data.transmitters, data.receivers, data.transmitter_directions, sensing
        return [np.zeros((0, 0)) if points is None else points for points in listed]

    if before.polarization != frame.polarization or not all(
        a.shape == b.shape and np.allclose(a, b, atol=1e-6)
        for a, b in zip(antennas(before), antennas(frame), strict=True)
    ):
        raise InputError(
            f"The baseline is from other antennas: {before}, against {frame}, or at other "
            "positions. Measure both with one array, and read both with the same options."
        )
    return frame.select(before.frequencies)


def require_signal(frequencies: ArrayLike, scattered: Samples) -> None:
    if (silent := ~np.any(scattered, axis=(1, 2))).any():
        raise InputError(
            f"The scattered field is zero at {hertz(np.array(frequencies)[silent])}. "
            "Check that the total field was measured with the target, "
            "or leave those frequencies out."
        )


def _points(name: str, values: ArrayLike) -> Points:
    points = np.atleast_2d(np.asarray(values, float))
    if points.shape[1:] not in ((2,), (3,)) or not points.size or not np.isfinite(points).all():
        raise InputError(
            f"Give {name} as finite (x, y) or (x, y, z) rows; these have shape {points.shape}."
        )
    return points


def _polarization(data: Measurements) -> str:
    stated = str(data.polarization).lower()
    if data.transmitters.shape[1] != data.dimension:
        raise InputError(
            "Only one of the transmitters and the receivers has z coordinates. "
            "Give them for both, or for neither."
        )
    if data.dimension == 2:
        require_choice("polarization", stated, ("tm", "te"))
        if data.source_type != "dipole" and data.transmitter_directions is not None:
            raise InputError(NO_DIRECTION)
        if data.source_type == "dipole" and (stated == "tm" or data.transmitter_directions is None):
            raise InputError(
                "Dipoles in the plane radiate TE, and need a direction (tx_direction). Dipoles "
                "across the plane are TM line sources, with the antenna model short-dipole."
            )
        return stated
    if (data.transmitter_directions is None) != (data.receiver_directions is None):
        raise InputError(
            "Antennas with z coordinates need directions, as (x, y, z), for both the transmitters "
            "and the receivers; or for neither, if their pattern is unknown. "
            "For 2-D data, leave out z."
        )
    return "3d"


def _check_antenna_model(data: Measurements) -> None:
    require_choice("antenna model", data.antenna_model or "line", ANTENNA_MODELS)
    if data.spreads and (
        data.polarization != "tm" or data.source_type == "plane" or data.enclosure
    ):
        raise InputError(
            f"The antenna model {data.antenna_model} is for TM data with neither plane waves nor "
            "a metal wall. Leave it out."
        )


def _check_enclosure(data: Measurements) -> None:
    if data.enclosure is None:
        return
    if data.dimension == 3 or data.source_type == "plane":
        raise InputError("A metal wall needs 2-D line sources. Leave out the enclosure.")
    if not (reach := np.linalg.norm(data.antennas, axis=1).max()) < data.enclosure < np.inf:
        raise InputError(
            f"An antenna stands {1e3 * reach:.4g} mm from the origin, outside the wall at "
            f"{1e3 * data.enclosure:.4g} mm. Give the wall's radius with its unit, and positions "
            "about its centre."
        )


def _directions(values: ArrayLike, antennas: Points, end: str) -> Points:
    vectors = _points(f"{end}_directions", values)
    if vectors.shape not in (antennas.shape, antennas[:1].shape):
        axes = ", ".join("xyz"[: antennas.shape[1]])
        raise InputError(f"Give {end}_directions as one non-zero ({axes}) vector per {end}.")
    if not (lengths := np.linalg.norm(vectors, axis=1, keepdims=True)).all():
        raise InputError(
            f"The direction of {end} {lengths.argmin() + 1} is zero. Give a non-zero vector."
        )
    return np.broadcast_to(vectors / lengths, antennas.shape).copy()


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
