"""Fit the sources' strengths to the incident field that the receivers measured."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxccsi.base.errors import InputError, QualityWarning, require_choice
from jaxccsi.physics.antennas import Amplitudes, Instrument, direct_field
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.physics.series import Layers, exact
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.units import hertz

Pairs = Bool[np.ndarray, "frequency source receiver"]
Model = Callable[[int], Samples]  # the unit multipole of an order, at the receivers


class Calibration(Protocol):
    """Finds the sources' amplitudes, given the field of unit sources at the receivers."""

    def __call__(self, data: Measurements, model: Model) -> Amplitudes: ...


@dataclass(frozen=True)
class Arc:
    """Least squares over the receivers within ``degrees`` of the one opposite each source.

    Angles are seen from the centre of the array. ``Arc(0)`` is the paper's calibration.
    """

    degrees: float = 20.0
    kind: ClassVar[str] = "arc"

    def __call__(self, data: Measurements, model: Model) -> Amplitudes:
        return fit(model(0)[..., None], _incident(data), arc(data, self.degrees))


@dataclass(frozen=True)
class Multipole:
    """Multipoles up to ``order`` about each transmitter, which model a directive antenna.

    Args:
        degrees: The fit uses the receivers within this angle of the opposite one.
    """

    order: int = 3
    degrees: float = 60.0
    kind: ClassVar[str] = "multipole"

    def __call__(self, data: Measurements, model: Model) -> Amplitudes:
        if data.source_type != "line" or data.dimension == 3 or data.enclosure or data.spreads:
            raise InputError(
                "Plane waves have no multipoles, nor have dipoles, or sources within a wall. "
                "Calibrate them over an arc."
            )
        pairs = arc(data, self.degrees)
        if np.any(pairs.any(axis=-1) & (pairs.sum(axis=-1) <= 2 * self.order)):
            raise InputError(
                f"A multipole fit of order {self.order} needs {2 * self.order + 1} receivers "
                f"within {self.degrees}° of the opposite one. Lower the order or widen the arc."
            )
        design = np.stack([model(m) for m in range(-self.order, self.order + 1)], axis=-1)
        return fit(design, _incident(data), pairs)


@dataclass(frozen=True)
class Known:
    """Sources of a known complex ``amplitude``, which may vary by (frequency, source).

    A unit source radiates H₀⁽²⁾(kr) in TM. The amplitude may also be a name: ``"hankel"`` for 1,
    ``"green"`` for the Green's function's −i/4, or ``"current"`` for a line current of 1 A, or in
    TE a magnetic one of 1 V.
    """

    amplitude: complex | str | Inexact[np.ndarray, "..."] = 1.0
    kind: ClassVar[str] = "known"

    def __call__(self, data: Measurements, model: Model) -> Amplitudes:
        amplitude = self.amplitude
        if isinstance(amplitude, str):
            require_choice("source amplitude", amplitude, usual := usual_amplitudes(data))
            amplitude = usual[amplitude][:, None]
        if not np.isfinite(amplitude).all():
            raise InputError(f"The sources' amplitude must be finite, not {amplitude}.")
        if np.ndim(amplitude) == 3:  # an instrument's, with multipoles
            return np.asarray(amplitude, complex)
        return (amplitude * np.ones(data.mask.shape[:2], complex))[..., None]


class Presumed(Known):
    """Unit sources, for want of an incident field. ``invert`` tries the other usual ones too."""


@dataclass(frozen=True)
class Estimated:
    """Estimate the sources' strengths together with the image, from the total field alone.

    It is the default for data that have no other field.

    Args:
        per_source: Give each source its own strength. By default all share one at each frequency,
            since more freedom can swallow part of the target.
    """

    per_source: bool = False
    kind: ClassVar[str] = "estimated"

    def __call__(self, data: Measurements, model: Model) -> Amplitudes:
        """The strengths that an empty scene would need, from which the estimate starts."""
        if (total := data.total) is None:
            raise InputError(
                "The sources' strengths are estimated from the total field, which these data lack. "
                "Give them with --source-amplitude."
            )
        design, pairs = model(0)[..., None], data.mask & ~data.coincident
        if self.per_source:
            return fit(design, total, pairs)
        joined = (
            array.reshape(len(array), 1, -1, *array.shape[3:]) for array in (design, total, pairs)
        )
        return fit(*joined).repeat(len(data.transmitters), axis=1)


def usual_amplitudes(data: Measurements) -> dict[str, Complex[np.ndarray, " frequency"]]:
    ones = np.ones(len(data.frequencies), complex)
    if data.source_type == "plane":
        return {"hankel" if data.dimension == 2 else "green": ones}
    current = PHYSICS[data.polarization].unit_current(data.frequencies, data.background)
    if data.dimension == 3 or data.source_type == "dipole":
        return {
            "green": ones,
            "current": PHYSICS["3d"].unit_current(data.frequencies, data.background),
        }
    return {"hankel": ones, "green": -0.25j * ones, "current": current * ones}


DEFAULT = Arc(0.0)  # equal to "opposite", but known by its identity as not the user's choice
NAMED: dict[str, Calibration] = {
    "opposite": Arc(0.0),
    "arc": Arc(),
    "multipole": Multipole(),
    "none": Known(),
    "estimated": Estimated(),
}


def resolve(calibration: Calibration | str | None, data: Measurements) -> Calibration:
    if calibration is None and data.total_only:
        return Estimated()
    if calibration is None and data.incident is None:
        warnings.warn(
            "The data have no incident field, so the sources are taken to have unit amplitude, "
            "unless invert recognizes another usual one. To be sure, give it with "
            "calibration=Known(amplitude), or calibrate on a reference cylinder.",
            QualityWarning,
            stacklevel=5,
        )
        return Presumed()
    if isinstance(calibration, str):
        require_choice("calibration", calibration, NAMED)
        return NAMED[calibration]
    return calibration or DEFAULT


def calibrate(data: Measurements, calibration: Calibration, model: Model) -> Amplitudes:
    amplitudes = calibration(data, model)
    silent = np.argwhere(data.mask.any(axis=-1) & ~amplitudes.any(axis=-1))
    if len(silent):
        frequency, source = silent[0]
        raise InputError(
            f"Source {source + 1} cannot be calibrated at {hertz(data.frequencies[frequency])}"
            ": the field is zero at the receivers used. "
            "Calibrate over a wider arc, or drop the source."
        )
    return amplitudes


def fit(
    design: Complex[np.ndarray, "f s r multipole"], target: Samples, pairs: Pairs
) -> Amplitudes:
    inverse = np.linalg.pinv(design * pairs[..., None], rcond=1e-4)
    return (inverse @ (target * pairs)[..., None])[..., 0]


def arc(data: Measurements, degrees: float) -> Pairs:
    """The measured receivers at most ``degrees`` further from opposite than the best one."""
    angles = 180 - data.angles
    usable = data.mask & ~data.coincident
    angles = np.where(usable, angles, np.inf)
    return usable & (angles <= angles.min(axis=-1, keepdims=True) + degrees + 0.01)


def incident_misfit(
    data: Measurements, unit: Samples | None = None, degrees: float = 60.0
) -> Float[np.ndarray, " frequency"]:
    """How far the incident field is from that of line sources, over an arc opposite each."""
    unit = direct_field(data) if unit is None else unit
    pairs = arc(data, degrees)
    measured = _incident(data) * pairs
    measured = measured / (np.abs(measured).max() or 1.0)
    residual = measured - pairs * unit * fit(unit[..., None], measured, pairs)
    left, whole = (np.linalg.norm(values, axis=(1, 2)) for values in (residual, measured))
    return np.divide(left, whole, out=np.ones(len(whole)), where=whole > 0)


def _incident(data: Measurements) -> Samples:
    if data.incident is None:
        raise InputError(
            "This calibration needs the incident field, which the data lack. Calibrate on a "
            "reference cylinder, or give the sources' strength with --source-amplitude."
        )
    return data.incident


@dataclass(frozen=True)
class Reference:
    """Calibrate on the scattered field of a known cylinder or sphere.

    Args:
        measurements: Of that target, with the same antennas.
        layers: Its concentric disks or spheres.
    """

    measurements: Measurements
    layers: Layers
    kind: ClassVar[str] = "reference"

    def __call__(self, data: Measurements, model: Model) -> Amplitudes:
        measured = self.measurements.select(data.frequencies)
        alike = measured.polarization == data.polarization
        if not alike or (gaps := _gaps(data, measured)).min(axis=1).max() > 1e-6:
            raise InputError(
                "Measure the reference with the same sources and polarization as the target."
            )
        measured = measured.select(sources=gaps.argmin(axis=1))
        measured = replace(measured, background=data.background, enclosure=data.enclosure)
        unit = exact(self.layers, measured).scattered
        return fit(unit[..., None], measured.scattered, measured.mask)


def _gaps(first: Measurements, second: Measurements) -> Float[np.ndarray, "source other"]:
    a, b = (
        np.hstack([i.transmitters, i.transmitter_directions])
        for i in map(Instrument.of, (first, second))
    )
    return np.linalg.norm(a[:, None] - b, axis=-1)
