"""Antenna positions."""

import numpy as np
from jaxtyping import Float

from jaxccsi.base.errors import InputError

Point = tuple[float, float]
Points = Float[np.ndarray, "_antenna axis"]

GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def ring(count: int, radius: float, start: float = 0.0, centre: Point = (0.0, 0.0)) -> Points:
    """Antennas evenly spaced on a circle, counter-clockwise from ``start`` degrees.

    Args:
        count: How many.
        radius, centre: Of the circle, in m.

    Examples:
        >>> ring(4, 2.0)[1].round(9)
        array([0., 2.])
    """
    angles = np.radians(start + np.linspace(0, 360, count, endpoint=False))
    return np.asarray([centre]) + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def line(count: int, start: Point, end: Point) -> Points:
    """``count`` antennas evenly spaced from ``start`` to ``end``, as (x, y) rows in m.

    Examples:
        >>> line(3, (0, 1), (4, 1))[1]
        array([2., 1.])
    """
    return np.linspace(start, end, count)


def dome(count: int, radius: float, coverage: float = 1.0) -> tuple[Points, Points]:
    """Pairs of crossed dipoles, evenly spread over a sphere about the origin.

    Args:
        count: The number of stations. Each has two antennas, tangent to the sphere.
        radius: In m.
        coverage: The share of the sphere that they cover from the top; 0.5 is a hemisphere.

    Returns:
        The positions and the directions, each as (antenna, 3).

    Examples:
        >>> positions, directions = dome(12, 0.2)
        >>> positions.shape, float(abs((positions * directions).sum(axis=1)).max().round(9))
        ((24, 3), 0.0)
    """
    if not (count > 0 and radius > 0 and 0 < coverage <= 1):
        raise InputError("A dome needs a positive count and radius, and a coverage of up to 1.")
    steps = np.arange(count)
    polar, azimuth = np.arccos(1 - coverage * (2 * steps + 1) / count), GOLDEN_ANGLE * steps
    outward, downward, around = spherical_frame(polar, azimuth)
    return np.repeat(radius * outward, 2, axis=0), np.hstack([downward, around]).reshape(-1, 3)


def spherical_frame(
    polar: Float[np.ndarray, " antenna"], azimuth: Float[np.ndarray, " antenna"]
) -> tuple[Points, Points, Points]:
    """The radial, polar and azimuthal unit vectors at angles in radians."""
    level = np.column_stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth])
    sine, cosine, up = np.sin(polar)[:, None], np.cos(polar)[:, None], np.array([0, 0, 1.0])
    return sine * level + cosine * up, cosine * level - sine * up, np.cross(up, level)


def circle_centre(points: Points, tolerance: float = 2e-3) -> Float[np.ndarray, " axis"] | None:
    """The centre of the circle or sphere on which all points lie, or None if there is none."""
    mean = points.mean(axis=0)
    size = np.abs(points - mean).max()
    if len(points) < len(mean) + 2 or size == 0:
        return None
    local = (points - mean) / size
    design = np.column_stack([2 * local, np.ones(len(local))])
    solution, _, rank, _ = np.linalg.lstsq(design, (local**2).sum(axis=1), rcond=1e-6)
    radii = np.linalg.norm(local - solution[:-1], axis=1)
    return mean + size * solution[:-1] if rank > len(mean) and np.ptp(radii) < tolerance else None
