"""Antenna positions."""

import numpy as np
from jaxtyping import Float

Point = tuple[float, float]
Points = Float[np.ndarray, "_antenna axis"]


def ring(count: int, radius: float, start: float = 0.0, centre: Point = (0.0, 0.0)) -> Points:
    """Antennas evenly spaced on a circle, counter-clockwise from ``start`` degrees.

    >>> ring(4, 2.0)[1].round(9)
    array([0., 2.])
    """
    angles = np.radians(start + np.linspace(0, 360, count, endpoint=False))
    return np.asarray(centre) + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def line(count: int, start: Point, end: Point) -> Points:
    """Antennas evenly spaced from ``start`` to ``end``.

    >>> line(3, (0, 1), (4, 1))[1]
    array([2., 1.])
    """
    return np.linspace(start, end, count)


def circle_centre(points: Points) -> Float[np.ndarray, " 2"] | None:
    """The centre of the circle on which all points lie, or None if there is none."""
    mean = points.mean(axis=0)
    size = np.abs(points - mean).max()
    if len(points) < 4 or size == 0:
        return None
    local = (points - mean) / size
    design = np.column_stack([2 * local, np.ones(len(local))])
    solution, _, rank, _ = np.linalg.lstsq(design, (local**2).sum(axis=1), rcond=1e-6)
    radii = np.linalg.norm(local - solution[:2], axis=1)
    return mean + size * solution[:2] if rank == 3 and np.ptp(radii) < 2e-3 else None
