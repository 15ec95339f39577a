"""Exact fields of concentric cylinders and spheres, as series.

The sum over azimuthal orders is done in closed form, so only Legendre polynomials of the angle
between source and receiver remain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.polynomial import legendre
from scipy import special

from jaxccsi.base.errors import InputError, SolverError, untraceable
from jaxccsi.physics.antennas import Instrument, Space, direct_field
from jaxccsi.physics.waves import as_complex, curl_of_waves, regular
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements
from jaxccsi.scene.shapes import Disk, Sphere
from jaxccsi.scene.units import hertz

# The value and the slope of a radial function, for every order.
Radial = Callable[[complex], tuple[np.ndarray, np.ndarray]]


Layers = Disk | Sphere | Sequence[Disk] | Sequence[Sphere]
LARGEST_SIZE = 2000  # of kr, and so of the order; a sphere's work grows as its cube


class Layered(NamedTuple):
    centre: Float[np.ndarray, " axis"]
    radii: list[float]  # ascending
    wavenumbers: list[complex]  # of each layer, then of the background

    def reflection(
        self, standing: Radial, leaving: Radial, magnetic: bool
    ) -> Complex[np.ndarray, " order"]:
        """In each layer the field is standing + reflection · leaving; carry that ratio outward.

        ``magnetic`` says that the scalar is H, whose slope is continuous only when divided by ε.
        """
        reflection: Any = 0
        for index, radius in enumerate(self.radii):
            inner, outer = (k * radius for k in self.wavenumbers[index : index + 2])
            within = np.array(standing(inner))
            value, slope = within + reflection * np.array(leaving(inner)) if index else within
            admittance = slope / value * (inner / outer) ** (-1 if magnetic else 1)
            (j, j_slope), (h, h_slope) = standing(outer), leaving(outer)
            reflection = (admittance * j - j_slope) / (h_slope - admittance * h)
        return reflection


def exact_cylinder(layers: Disk | Sequence[Disk], experiment: Measurements) -> Measurements:
    """What the antennas of ``experiment`` measure of concentric disks, with unit sources.

    The series is cut where its terms fall below 1e-10; within a metal wall, below 1e-6.

    Args:
        layers: One disk or several. A smaller one covers a larger one.
        experiment: 2-D antennas and frequencies, as from ``experiment``.
    """
    return _exact(layers, experiment, Disk, _of_cylinder)


def exact_sphere(layers: Sphere | Sequence[Sphere], experiment: Measurements) -> Measurements:
    """What the dipoles of ``experiment`` measure of concentric spheres, by Mie's series.

    Args:
        layers: One sphere or several. A smaller one covers a larger one.
        experiment: 3-D antennas and frequencies, as from ``experiment``.
    """
    return _exact(layers, experiment, Sphere, _of_sphere)


def exact(layers: Any, experiment: Measurements) -> Measurements:
    return (exact_cylinder if experiment.dimension == 2 else exact_sphere)(layers, experiment)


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
                f"At {hertz(frequency)} the {body} is {size / np.pi:.3g} wavelengths across, "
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


def _of_cylinder(
    body: Layered, space: Space, instrument: Instrument, highest: int
) -> Complex[np.ndarray, "source receiver"]:
    orders, wavenumber = np.arange(-highest, highest + 1), space.wavenumber
    physics, centre = space.physics, complex(*body.centre)
    reflection = body.reflection(
        lambda x: (special.jv(orders, x), special.jvp(orders, x)),
        lambda x: (special.hankel2(orders, x), special.h2vp(orders, x)),
        magnetic=physics.is_vector,
    )
    sources = as_complex(instrument.transmitters)[:, None]
    if space.source_type == "plane":
        heading = -sources / np.abs(sources)
        phase = np.exp(-1j * wavenumber * (centre * heading.conj()).real)
        arriving = phase * (-1j / heading) ** orders * (-1j if physics.is_vector else 1)
    else:
        wider = np.arange(-highest - 1, highest + 2)
        arriving = special.hankel2(wider, wavenumber * np.abs(sources - centre))
        arriving = _sent(
            space, instrument, arriving * np.exp(-1j * wider * np.angle(sources - centre))
        )
    offsets = instrument.receivers - body.centre
    waves = np.stack([physics.emitted(wavenumber, offsets, offsets, int(m)) for m in orders], -1)
    leaving = arriving * reflection
    if space.wall:
        leaving, waves = _with_echoes(space, instrument, centre, arriving, reflection, waves)
    return physics.received(
        np.einsum("sm,crm->csr", leaving, waves), instrument.receiver_directions
    )


def _sent(
    space: Space, instrument: Instrument, waves: Complex[np.ndarray, "source _wider"]
) -> Complex[np.ndarray, "source _order"]:
    """Each source's coefficients, given a line source's with one more order at each end."""
    if space.source_type != "dipole":
        return waves[:, 1:-1]
    # The curl in the source's position. These waves turn as exp(−imφ), which mirrors y.
    x, y = curl_of_waves(waves[:, :-2], waves[:, 2:])
    return -0.25j * (
        y * instrument.transmitter_directions[:, 1:] - x * instrument.transmitter_directions[:, :1]
    )


def _with_echoes(
    space: Space,
    instrument: Instrument,
    centre: complex,
    arriving: Complex[np.ndarray, "source order"],
    reflection: Complex[np.ndarray, " order"],
    waves: Complex[np.ndarray, "component receiver order"],
) -> tuple[Complex[np.ndarray, "source order"], Complex[np.ndarray, "component receiver order"]]:
    """Graf's theorem carries waves between the cylinder's centre and the wall's."""
    wall, wavenumber = space.wall, space.wavenumber
    assert wall
    body_orders = np.arange(len(reflection)) - len(reflection) // 2
    most = max(body_orders[-1], wall.highest(instrument.transmitters, instrument.receivers))
    orders = np.arange(-most, most + 1)
    steps = orders[:, None] - body_orders
    shift = special.jv(steps, wavenumber * abs(centre))
    inward, outward = (shift * np.exp(sign * 1j * steps * np.angle(centre)) for sign in (1, -1))
    returned = wall.reflection(orders)[:, None] * outward
    wider = np.arange(-most - 1, most + 2)
    mirrored = regular(wider, wavenumber, as_complex(instrument.transmitters).conj())
    arriving = arriving + (_sent(space, instrument, mirrored) * wall.reflection(orders)) @ inward
    root = np.sqrt(reflection)  # keeps the system well scaled
    bounces = np.eye(len(body_orders)) - root[:, None] * (inward.T @ returned) * root
    leaving = root * np.linalg.solve(bounces, (root * arriving).T).T

    standing = regular(wider, wavenumber, as_complex(instrument.receivers))
    fields = curl_of_waves(standing[:, :-2], standing[:, 2:]) if wall.is_te else standing[:, 1:-1]
    return leaving, waves + fields @ returned


def _of_sphere(
    body: Layered, space: Space, instrument: Instrument, highest: int
) -> Complex[np.ndarray, "source receiver"]:
    n, k = np.arange(1, highest + 1), space.wavenumber
    sending, sensing = instrument.transmitter_directions, instrument.receiver_directions
    v, (h, h_slope, h_radial) = _outgoing(n, k, instrument.receivers - body.centre)
    if space.source_type == "plane":  # a dipole infinitely far away
        u = instrument.transmitters / np.linalg.norm(instrument.transmitters, axis=1, keepdims=True)
        g_slope = 4 * np.pi / k * 1j**n * np.exp(1j * k * u @ body.centre)[:, None]
        g, g_radial = 1j * g_slope, 0 * g_slope
    else:
        u, (g, g_slope, g_radial) = _outgoing(n, k, instrument.transmitters - body.centre)
    cosine = u @ v.T
    plain, first, second = (
        np.moveaxis(legendre.legval(cosine, legendre.legder(np.eye(highest + 1)[:, 1:], m)), 0, -1)
        for m in range(3)
    )

    def tangential(a: Points, b: Points) -> Float[np.ndarray, "source receiver order"]:
        mixed = second * ((a @ v.T) * (u @ b.T))[..., None] + first * (a @ b.T)[..., None]
        return mixed / (n * (n + 1))

    out_u, out_v = ((d * w).sum(axis=1, keepdims=True) for d, w in ((sending, u), (sensing, v)))
    across_u, across_v = sending - out_u * u, sensing - out_v * v
    g_radial, h_radial = (g_radial * out_u)[:, None], h_radial * out_v
    electric = g[:, None] * h * tangential(np.cross(u, sending), np.cross(v, sensing))
    magnetic = (
        g_slope[:, None] * h_slope * tangential(across_u, across_v)
        + g_slope[:, None] * h_radial * first * (across_u @ v.T)[..., None]
        + g_radial * h_slope * first * (u @ across_v.T)[..., None]
        + g_radial * h_radial * n * (n + 1) * plain
    )
    radial = partial(_riccati, special.jv, n), partial(_riccati, special.hankel2, n)
    terms = body.reflection(*radial, False) * electric + body.reflection(*radial, True) * magnetic
    return -1j * k / (4 * np.pi) * terms @ (2 * n + 1)


def _riccati(
    bessel: Callable, n: Int[np.ndarray, " order"], x: Any
) -> tuple[np.ndarray, np.ndarray]:
    """x zₙ(x) and its derivative."""
    below, value = (np.sqrt(np.pi * x / 2) * bessel(n + half, x) for half in (-0.5, 0.5))
    return value, below - n * value / x


def _outgoing(
    n: Int[np.ndarray, " order"], wavenumber: complex, offsets: Points
) -> tuple[Points, Complex[np.ndarray, "3 antenna order"]]:
    """Unit vectors, and the radial factors of the M wave and of the N wave's two parts."""
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    x = wavenumber * distances
    value, slope = _riccati(special.hankel2, n, x)
    return offsets / distances, np.stack([value, slope, value / x]) / x
