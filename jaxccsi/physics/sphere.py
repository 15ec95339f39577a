"""The scattered field of concentric spherical layers, between dipoles.

The sum over azimuthal orders is done in closed form, so only Legendre polynomials of the angle
between source and receiver remain.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.polynomial import legendre
from scipy import special

from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.layers import Layered
from jaxccsi.scene.layouts import Points


def scattered(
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
