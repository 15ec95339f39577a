"""Cylindrical waves, and their echo from a circular metal wall about the origin.

Positions in the plane are the complex numbers x + iy.

It adds −Σ Hₙ(kR)/Jₙ(kR) · Jₙ(kr) Jₙ(kr′) exp(in(φ − φ′)) to H₀⁽²⁾(k|r − r′|). In TE that scalar
is Hz, whose slope vanishes on the wall, so the ratio is that of the derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import special

from jaxccsi.scene.layouts import Points

Offsets = Complex[np.ndarray, "..."]  # observer minus antenna

Vectors = Float[np.ndarray, "... axis"]
Field = Complex[np.ndarray, "component ..."]


TOLERANCE = 1e-6  # of the last order that is kept
MOST_EVANESCENT = 100  # orders; beyond them Bessel functions leave the range of a float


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


@dataclass(frozen=True)
class Wall:
    radius: float
    wavenumber: complex
    is_te: bool

    def highest(self, first: Vectors, second: Vectors) -> int:
        """The order up to which the echo between two sets of points must be summed."""
        reaches = (
            np.linalg.norm(points, axis=-1).max() / self.radius for points in (first, second)
        )
        nearness = np.clip(next(reaches) * next(reaches), 1e-3, 0.999)
        evanescent = min(np.log(TOLERANCE) / np.log(nearness), MOST_EVANESCENT)
        size = abs(self.wavenumber) * self.radius
        orders = np.arange(int(np.hypot(size, evanescent) + 3 * size ** (1 / 3)) + 1)
        return int(orders[np.abs(special.hankel2(orders, size)) < 1e140].max())

    def reflection(self, orders: Int[np.ndarray, " order"]) -> Complex[np.ndarray, " order"]:
        argument, slope = self.wavenumber * self.radius, int(self.is_te)
        return -special.h2vp(orders, argument, slope) / special.jvp(orders, argument, slope)

    def scalars(self, points: Vectors, highest: int) -> Complex[np.ndarray, "... mode"]:
        """Waves u such that the scalar's echo is Σ u(r) u(r′)."""
        orders = np.arange(-highest, highest + 1)
        return self._real_form(regular(orders, self.wavenumber, as_complex(points)))

    def fields(self, points: Vectors, highest: int) -> Complex[np.ndarray, "component ... mode"]:
        """The electric field of each of those waves."""
        if not self.is_te:
            return self.scalars(points, highest)[None]
        waves = regular(np.arange(-highest - 1, highest + 2), self.wavenumber, as_complex(points))
        return self._real_form(curl_of_waves(waves[..., :-2], waves[..., 2:]))

    def emitted(
        self, sources: Points, points: Vectors
    ) -> Complex[np.ndarray, "component source ..."]:
        highest = self.highest(sources, points)
        return self._summed(self.scalars(sources, highest), points, highest)

    def sensed(
        self, receivers: Points, directions: Points, points: Vectors
    ) -> Complex[np.ndarray, "component receiver ..."]:
        highest = self.highest(receivers, points)
        fields = self.fields(receivers, highest)
        weights = np.einsum("crm,rc->rm", fields, directions) if self.is_te else fields[0]
        return -0.25j * self._summed(weights, points, highest)

    def _summed(
        self, weights: Complex[np.ndarray, "antenna mode"], points: Vectors, highest: int
    ) -> Field:
        return np.moveaxis(self.fields(points, highest) @ weights.T, -1, 1)

    def _real_form(
        self, waves: Complex[np.ndarray, "... order"]
    ) -> Complex[np.ndarray, "... order"]:
        """From exp(inφ) to cosines and sines, each with the root of its reflection."""
        orders = np.arange(waves.shape[-1] // 2 + 1)
        up, down = waves[..., orders[-1] :], waves[..., orders[-1] :: -1] * (-1.0) ** orders
        roots = np.sqrt(self.reflection(orders) / np.where(orders, 2, 4))
        return np.concatenate([roots * (up + down), (1j * roots * (up - down))[..., 1:]], axis=-1)
