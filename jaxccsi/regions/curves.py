"""Closed curves in the complex plane, as Fourier series that run counter-clockwise.

The parameter is free to slow down, so a few terms give corners and waists as well as ellipses.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

ORDERS, THICKNESS_ORDERS = np.arange(-8, 9), np.arange(1, 5)
ANGLES = np.linspace(0, 2 * np.pi, 128, endpoint=False)
_WAVES = np.exp(1j * np.outer(ORDERS, ANGLES))
WAVES = np.vstack([_WAVES, 1j * _WAVES])  # for the real, then the imaginary coefficients
_TURNS = np.outer(THICKNESS_ORDERS, ANGLES)
RIPPLES = np.vstack([ANGLES**0, np.cos(_TURNS), np.sin(_TURNS)])

Curve = Complex[np.ndarray, "*_batch _point"]


class Pieces(NamedTuple):
    """A polygon, cut wherever it crosses from one unit square into the next."""

    square: Int[np.ndarray, "2 piece"]
    middle: Complex[np.ndarray, " piece"]
    step: Complex[np.ndarray, " piece"]
    place: Float[np.ndarray, " piece"]  # of the middle, counted in the polygon's vertices


def area(curve: Curve) -> float:
    centred = curve - curve.mean()
    return float(np.sum(centred.conj() * np.roll(centred, -1)).imag / 2)


def radius(curve: Curve) -> float:
    """Of a circle of the same area."""
    return float(np.sqrt(abs(area(curve)) / np.pi))


def inset(curve: Curve, depth: float | Float[np.ndarray, "..."]) -> Curve:
    along = np.roll(curve, -2, axis=-1) - np.roll(curve, 2, axis=-1)
    return curve + depth * 1j * along / np.abs(along).clip(min=1e-300)


def ellipse(centre: complex, major: complex, minor: complex) -> Curve:
    return centre + major * np.cos(ANGLES) + minor * np.sin(ANGLES)


def coefficients(polygon: Curve) -> Float[np.ndarray, " coefficient"]:
    """Paced so that an ellipse has no higher terms."""
    polygon = polygon if area(polygon) > 0 else polygon[::-1]
    closed = pace = np.append(polygon, polygon[0])
    for _ in range(3):
        lengths = np.append(0, np.cumsum(np.abs(np.diff(pace))))
        even = np.interp(ANGLES, 2 * np.pi * lengths / lengths[-1], closed)
        series = _WAVES.conj() @ even / len(ANGLES)
        forward, backward = series[ORDERS == 1], series[ORDERS == -1]
        pace = forward.conj() * closed - backward * closed.conj()  # in which that is a circle
    is_higher, negligible = np.abs(ORDERS) > 1, 1e-3 * np.abs(forward)
    while is_tangled(series @ _WAVES) and np.abs(series[is_higher]).max() > negligible:
        series *= 0.98 ** (ORDERS**2 - 1.0).clip(0)
    return np.concatenate([series.real, series.imag])


def cut(polygon: Curve) -> Pieces:
    closed, places = np.append(polygon, polygon[0]), [np.arange(len(polygon) + 1.0)]
    for values in (closed.real, closed.imag):
        lines = np.floor(values).astype(int)
        counts = np.abs(np.diff(lines))
        edge = np.repeat(np.arange(len(polygon)), counts)
        nth = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        crossed = np.minimum(lines[:-1], lines[1:])[edge] + 1 + nth
        places.append(edge + (crossed - values[edge]) / np.diff(values)[edge])
    place = np.sort(np.concatenate(places))
    ends = np.interp(place, places[0], closed)
    middle = (ends[1:] + ends[:-1]) / 2
    square = np.floor([middle.real, middle.imag]).astype(int)
    return Pieces(square, middle, np.diff(ends), (place[1:] + place[:-1]) / 2)


def coverage(pieces: Pieces, shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    """The exact share of each unit square within the polygon, which must not leave them."""
    (x, y), rise = pieces.square, -pieces.step.imag
    share, changes = pieces.middle.real - x, np.zeros((shape[0] + 1, shape[1]), np.float32)
    np.add.at(changes, (x, y), (rise * (1 - share)).astype(np.float32))
    np.add.at(changes, (x + 1, y), (rise * share).astype(np.float32))
    return changes.cumsum(axis=0)[:-1].clip(0, 1)


def is_tangled(curve: Curve) -> bool:
    """Whether it crosses itself."""
    points = curve[::2]
    steps = np.roll(points, -1) - points
    is_left = (steps.conj()[:, None] * (points - points[:, None])).imag > 0
    straddles = np.triu(is_left != np.roll(is_left, -1, axis=1), 2)
    straddled = (is_left != np.roll(is_left, -1, axis=1)).T
    straddles[0, -1] = False
    return bool(area(curve) <= 0 or np.any(straddles & straddled))
