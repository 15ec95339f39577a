"""Exact fields of concentric layers, in the plane and in space, and calibration on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxccsi.core.errors import InputError, SolverError, untraceable
from jaxccsi.physics import calibration, cylinder, sphere
from jaxccsi.physics.antennas import Amplitudes, Instrument, Space, direct_field
from jaxccsi.physics.layers import Layered
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements, gigahertz
from jaxccsi.scene.shapes import Disk
from jaxccsi.scene.solids import Sphere

Layers = Disk | Sphere | Sequence[Disk] | Sequence[Sphere]
LARGEST_SIZE = 2000  # of kr, and so of the order; a sphere's work grows as its cube


def exact_cylinder(layers: Disk | Sequence[Disk], experiment: Measurements) -> Measurements:
    """What the antennas of ``experiment`` measure of concentric disks, with unit sources.

    The series is cut where its terms fall below 1e-10; within a metal wall, below 1e-6.

    Args:
        layers: One disk or several. A smaller one covers a larger one.
        experiment: 2-D antennas and frequencies, as from ``experiment``.
    """
    return _exact(layers, experiment, Disk, cylinder.scattered)


def exact_sphere(layers: Sphere | Sequence[Sphere], experiment: Measurements) -> Measurements:
    """What the dipoles of ``experiment`` measure of concentric spheres, by Mie's series.

    Args:
        layers: One sphere or several. A smaller one covers a larger one.
        experiment: 3-D antennas and frequencies, as from ``experiment``.
    """
    return _exact(layers, experiment, Sphere, sphere.scattered)


def exact(layers: Any, experiment: Measurements) -> Measurements:
    return (exact_cylinder if experiment.dimension == 2 else exact_sphere)(layers, experiment)


@dataclass(frozen=True)
class Reference:
    """Calibrate on the scattered field of a known cylinder or sphere.

    Args:
        measurements: Of that target, with the same antennas.
        layers: Its concentric disks or spheres.
    """

    measurements: Measurements
    layers: Layers

    def __call__(self, data: Measurements, model: calibration.Model) -> Amplitudes:
        measured = self.measurements.select(data.frequencies)
        alike = measured.polarization == data.polarization
        if not alike or (gaps := _gaps(data, measured)).min(axis=1).max() > 1e-6:
            raise InputError(
                "Measure the reference with the same sources and polarization as the target."
            )
        measured = measured.select(sources=gaps.argmin(axis=1))
        measured = replace(measured, background=data.background, enclosure=data.enclosure)
        unit = exact(self.layers, measured).scattered
        return calibration.fit(unit[..., None], measured.scattered, measured.mask)


def _gaps(first: Measurements, second: Measurements) -> Float[np.ndarray, "source other"]:
    a, b = (
        np.hstack([i.transmitters, i.transmitter_directions])
        for i in map(Instrument.of, (first, second))
    )
    return np.linalg.norm(a[:, None] - b, axis=-1)


@untraceable("The exact series", USE_SIMULATE)
def _exact(layers: Any, experiment: Measurements, kind: Any, series: Callable) -> Measurements:
    given: list[Any] = list(layers) if isinstance(layers, Sequence) else [layers]
    if not given or any(
        not isinstance(s, kind) or tuple(s.centre) != tuple(given[0].centre) for s in given
    ):
        raise InputError(
            f"The exact series needs concentric {kind.__name__.lower()}s. "
            "Simulate other shapes on a grid."
        )
    if experiment.spreads:
        raise InputError("The exact series is for 2-D waves. Use the antenna model line.")
    shapes = sorted(given, key=lambda shape: shape.radius)
    centre, radius = shapes[0].centre, shapes[-1].radius
    if len(centre) != experiment.dimension:
        raise InputError(f"This target needs antennas with {len(centre)} coordinates.")
    body = "cylinder" if kind is Disk else "sphere"
    if (nearest := np.linalg.norm(experiment.antennas - centre, axis=1).min()) <= radius:
        raise InputError(f"An antenna lies inside the {body}. Check its radius and its unit.")
    if experiment.enclosure and np.hypot(*centre) + radius >= experiment.enclosure:
        raise InputError("The cylinder reaches beyond the wall. Check their radii and units.")
    fields = []
    for frequency, space in zip(experiment.frequencies, Space.of(experiment), strict=True):
        size = abs(space.wavenumber) * radius
        if size > LARGEST_SIZE:
            raise InputError(
                f"At {gigahertz(frequency)} the {body} is {size / np.pi:.3g} wavelengths across, "
                "too many for the series. Check the units of the frequencies and of its radius."
            )
        # Beyond the wave-like orders, terms fall as (radius² / the antennas' distances) ^ order.
        highest = int(size + 4 * size ** (1 / 3) + min(-12 / np.log(radius / nearest), 40)) + 4
        inner = [complex(shape.medium.wavenumber(frequency)) for shape in shapes]
        body_at = Layered(np.array(centre), [s.radius for s in shapes], [*inner, space.wavenumber])
        fields.append(series(body_at, space, Instrument.of(experiment), highest))
    if not np.isfinite(fields).all():
        raise SolverError(f"The series overflows for this {body}. Use measure() instead.")
    return replace(experiment, scattered=np.stack(fields), incident=direct_field(experiment))
