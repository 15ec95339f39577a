"""Cylindrical waves. Positions in the plane are the complex numbers x + iy."""

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import special

Offsets = Complex[np.ndarray, "..."]  # observer minus antenna


def as_complex(points: Float[np.ndarray, "*points 2"]) -> Complex[np.ndarray, "*points"]:
    return points[..., 0] + 1j * points[..., 1]


def hankel(order: int, argument: Inexact[np.ndarray, "*points"]) -> Complex[np.ndarray, "*points"]:
    """H⁽²⁾, through SciPy's much faster real Bessel functions where they apply."""
    if order in (0, 1) and not np.imag(argument).any():
        first, second = (special.j1, special.y1) if order else (special.j0, special.y0)
        return first(argument.real) - 1j * second(argument.real)
    return special.hankel2(order, argument)


def outgoing(order: int, wavenumber: complex, offsets: Offsets) -> Offsets:
    """H⁽²⁾ₘ(kr) exp(imφ)."""
    distance = np.abs(offsets)
    radial = hankel(abs(order), wavenumber * distance) * (-1) ** max(-order, 0)
    return radial * (offsets / distance) ** order if order else radial


def regular(
    orders: Int[np.ndarray, " order"], wavenumber: complex, points: Complex[np.ndarray, "*points"]
) -> Complex[np.ndarray, "*points order"]:
    """Jₘ(kr) exp(imφ) about the origin."""
    radii, place = np.unique(np.abs(points).round(14), return_inverse=True)
    radial = special.jv(np.arange(np.abs(orders).max() + 1), wavenumber * radii[:, None])
    signed = radial[:, np.abs(orders)] * (-1.0) ** orders.clip(max=0)
    return signed[place.reshape(points.shape)] * np.exp(1j * orders * np.angle(points)[..., None])


def curl_of_waves(below: Offsets, above: Offsets) -> Complex[np.ndarray, "2 ..."]:
    """(∂y, −∂x)/k of a cylindrical wave, from the waves one order below and above it."""
    return np.stack([1j * (below + above), above - below]) / 2
