"""Cylindrical waves. Positions in the plane are the complex numbers x + iy."""

import numpy as np
from jaxtyping import Complex, Float, Inexact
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
