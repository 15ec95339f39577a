"""The exact field of concentric circular layers, and calibration on such a cylinder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Int
from scipy import special

from jaxccsi.core.errors import InputError, SolverError
from jaxccsi.physics import calibration
from jaxccsi.physics.antennas import Amplitudes, Instrument, direct_field
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.physics.waves import as_complex
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.shapes import Disk

Orders = Int[np.ndarray, " order"]


def exact_cylinder(layers: Disk | Sequence[Disk], experiment: Measurements) -> Measurements:
    """What the antennas of ``experiment`` measure of concentric disks, with unit sources.

    A smaller disk covers a larger one. The series is cut where its terms fall below 1e-10.
    """
    given = [layers] if isinstance(layers, Disk) else layers
    if not given or any(
        not isinstance(d, Disk) or tuple(d.centre) != tuple(given[0].centre) for d in given
    ):
        raise InputError(
            "The exact series needs concentric disks. Simulate other shapes on a grid."
        )
    disks = sorted(given, key=lambda disk: disk.radius)
    centre = complex(*disks[0].centre)
    if np.abs(as_complex(experiment.antennas) - centre).min() <= disks[-1].radius:
        raise InputError("An antenna lies inside the cylinder. Check its radius and its unit.")
    scattered = [_scattered(disks, centre, experiment, f) for f in experiment.frequencies]
    return replace(experiment, scattered=np.stack(scattered), incident=direct_field(experiment))


@dataclass(frozen=True)
class Reference:
    """Calibrate on the scattered field of a known cylinder, measured with the same antennas."""

    measurements: Measurements
    layers: Disk | Sequence[Disk]

    _stored_as = "Reference(measurements={}, layers={})"

    def __call__(self, data: Measurements, model: calibration.Model) -> Amplitudes:
        measured = self.measurements.select(data.frequencies)
        gaps = np.abs(as_complex(data.transmitters)[:, None] - as_complex(measured.transmitters))
        if gaps.min(axis=1).max() > 1e-6 or measured.polarization != data.polarization:
            raise InputError(
                "Measure the reference with the same sources and polarization as the target."
            )
        measured = replace(measured.select(sources=gaps.argmin(axis=1)), background=data.background)
        unit = exact_cylinder(self.layers, measured).scattered
        return calibration.fit(unit[..., None], measured.scattered, measured.mask)


def _scattered(
    disks: Sequence[Disk], centre: complex, experiment: Measurements, frequency: float
) -> Complex[np.ndarray, "source receiver"]:
    wavenumber = complex(experiment.background.wavenumber(frequency))
    size = abs(wavenumber) * disks[-1].radius
    # Beyond the wave-like orders, terms fall as (radius² / the two antennas' distances) ^ order.
    nearness = disks[-1].radius / np.abs(as_complex(experiment.antennas) - centre).min()
    highest = int(size + 4 * size ** (1 / 3) + min(-12 / np.log(nearness), 40)) + 4
    orders = np.arange(-highest, highest + 1)

    sources = as_complex(experiment.transmitters)[:, None]
    if experiment.source_type == "plane":
        heading = -sources / np.abs(sources)
        arriving = (
            np.exp(-1j * wavenumber * (centre * heading.conj()).real) * (-1j / heading) ** orders
        )
        arriving = arriving * (-1j if experiment.polarization == "te" else 1)
    else:
        offsets = sources - centre
        arriving = special.hankel2(orders, wavenumber * np.abs(offsets)) * np.exp(
            -1j * orders * np.angle(offsets)
        )
    leaving = arriving * _reflection(disks, experiment, frequency, np.abs(orders))

    physics, offsets = PHYSICS[experiment.polarization], experiment.receivers - disks[0].centre
    waves = np.stack([physics.emitted(wavenumber, offsets, int(m)) for m in orders])
    directions = Instrument.of(experiment).directions
    field = physics.received(np.einsum("sm,mcr->csr", leaving, waves), directions)
    if not np.isfinite(field).all():
        raise SolverError("The series overflows for this cylinder. Use measure() instead.")
    return field


def _reflection(
    disks: Sequence[Disk], experiment: Measurements, frequency: float, orders: Orders
) -> Complex[np.ndarray, " order"]:
    """In each layer the field is J + reflection · H; carry that ratio outward."""
    media = [disk.medium for disk in disks] + [experiment.background]
    reflection = np.zeros(len(orders), complex)
    for index, disk in enumerate(disks):
        inner, outer = (
            complex(m.wavenumber(frequency)) * disk.radius for m in media[index : index + 2]
        )
        value, slope = special.jv(orders, inner), special.jvp(orders, inner)
        if index:
            value = value + reflection * special.hankel2(orders, inner)
            slope = slope + reflection * special.h2vp(orders, inner)
        # Continuous across the interface: Ez and ∂Ez/∂r, or Hz and ∂Hz/(ε ∂r).
        admittance = (
            slope / value * (inner / outer) ** (1 if experiment.polarization == "tm" else -1)
        )
        regular = admittance * special.jv(orders, outer) - special.jvp(orders, outer)
        reflection = regular / (
            special.h2vp(orders, outer) - admittance * special.hankel2(orders, outer)
        )
    return reflection
