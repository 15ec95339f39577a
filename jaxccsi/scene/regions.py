"""The part of a grid whose cells are unknown. Regions are hashable, as grids are."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError

Domain = tuple[float, ...]  # the lowest and the highest coordinate, axis by axis
Positions = Float[np.ndarray, "*point axis"]


class Region(Protocol):
    @property
    def bounds(self) -> Domain: ...

    def covers(self, points: Positions) -> Bool[np.ndarray, "*point"]: ...


@dataclass(frozen=True)
class Round:
    """A circle, or a sphere if the centre has three coordinates."""

    radius: float
    centre: tuple[float, ...] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise InputError(f"The domain's radius must be positive, not {self.radius} m.")

    @property
    def bounds(self) -> Domain:
        return tuple(middle + side * self.radius for middle in self.centre for side in (-1, 1))

    def covers(self, points: Positions) -> Bool[np.ndarray, "*point"]:
        return np.linalg.norm(points - self.centre, axis=-1) <= self.radius

    def __str__(self) -> str:
        kind = "circle" if len(self.centre) == 2 else "sphere"
        return f"a {kind} of radius {1e3 * self.radius:.4g} mm"


@dataclass(frozen=True)
class Outline:
    """A polygon in the plane."""

    vertices: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if len(self.vertices) < 3 or {len(vertex) for vertex in self.vertices} != {2}:
            raise InputError("A polygon needs at least three (x, y) vertices.")

    @property
    def bounds(self) -> Domain:
        return bounding_box(np.array(self.vertices))

    def covers(self, points: Positions) -> Bool[np.ndarray, "*point"]:
        from matplotlib.path import Path

        inside = Path(np.array(self.vertices)).contains_points(points.reshape(-1, 2))
        return inside.reshape(points.shape[:-1])

    def __str__(self) -> str:
        return f"a polygon of {len(self.vertices)} vertices"


@dataclass(frozen=True, repr=False)
class Mask:
    """The marked cells of a box, one byte each."""

    bounds: Domain
    shape: tuple[int, ...]
    marks: bytes

    def covers(self, points: Positions) -> Bool[np.ndarray, "*point"]:
        low, high = np.reshape(self.bounds, (-1, 2)).T
        indices = np.floor((points - low) / (high - low) * self.shape).astype(int)
        padded = np.pad(np.frombuffer(self.marks, bool).reshape(self.shape), 1)
        return padded[tuple(np.moveaxis(indices.clip(-1, self.shape) + 1, -1, 0))]

    def __repr__(self) -> str:
        return f"the mask {hashlib.sha256(self.marks).hexdigest()[:8]}"


def bounding_box(points: Float[np.ndarray, "point axis"]) -> Domain:
    return tuple(np.column_stack([points.min(axis=0), points.max(axis=0)]).ravel().tolist())


def corners_of(domain: Domain) -> Float[np.ndarray, "2 axis"]:
    """The lowest and the highest corner."""
    return np.reshape(domain, (-1, 2)).T


def longer_side(domain: Domain) -> float:
    return float(np.ptp(corners_of(domain), axis=0).max())
