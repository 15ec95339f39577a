"""Analytic fields of antennas in a homogeneous medium. Components are on the first axis."""

import numpy as np
from jaxtyping import Complex, Float
from scipy import special

Offsets = Complex[np.ndarray, "*points"]  # observer minus antenna, as x + iy
Field = Complex[np.ndarray, "component *points"]


def as_complex(points: Float[np.ndarray, "*points 2"]) -> Offsets:
    return points[..., 0] + 1j * points[..., 1]


def hankel(order: int, argument: Complex[np.ndarray, "*points"]) -> Complex[np.ndarray, "*points"]:
    """H⁽²⁾, through SciPy's much faster real Bessel functions where they apply."""
    if order in (0, 1) and not np.imag(argument).any():
        first, second = (special.j1, special.y1) if order else (special.j0, special.y0)
        return first(argument.real) - 1j * second(argument.real)
    return special.hankel2(order, argument)


def multipole(order: int, wavenumber: complex, offsets: Offsets, polarization: str) -> Field:
    """E of the wave H⁽²⁾ₘ(kr) exp(imφ), which is Ez for TM and proportional to Hz for TE."""
    distance = np.abs(offsets)

    def wave(m: int) -> Complex[np.ndarray, "*points"]:
        radial = hankel(abs(m), wavenumber * distance) * (-1) ** max(-m, 0)
        return radial * (offsets / distance) ** m if m else radial

    if polarization == "tm":
        return wave(order)[None]
    return curl_of_wave(wave(order - 1), wave(order + 1))


def curl_of_wave(below: Offsets, above: Offsets) -> Field:
    """(∂y, −∂x)/k of a cylindrical wave, from the waves one order below and above it."""
    return np.stack([1j * (below + above), above - below]) / 2


def plane_wave(wavenumber: complex, heading: Offsets, points: Offsets, polarization: str) -> Field:
    """A wave along the unit vector ``heading``, of unit amplitude at the origin."""
    phase = np.exp(-1j * wavenumber * (points * heading.conj()).real)
    if polarization == "tm":
        return phase[None]
    return np.stack([-heading.imag * phase, heading.real * phase])


def dipole(wavenumber: complex, direction: Offsets, offsets: Offsets) -> Field:
    """(1 + ∇∇·/k²) H₀⁽²⁾(kr) applied to an in-plane unit vector."""
    unit = offsets / np.abs(offsets)
    argument = wavenumber * np.abs(offsets)
    far, near = hankel(0, argument), hankel(1, argument) / argument
    radial = (2 * near - far) * (unit * direction.conj()).real
    return np.stack(
        [(far - near) * part(direction) + radial * part(unit) for part in (np.real, np.imag)]
    )
