"""The imaging grid, and the part of it whose cells are unknown."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError
from jaxccsi.scene.units import length, length_unit

Domain = tuple[float, ...]  # the lowest and the highest coordinate, axis by axis
Positions = Float[np.ndarray, "*point axis"]


MOST_CELLS = 1e9  # along one side; beyond it, even counting their memory would overflow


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
        return f"a {kind} of radius {length(self.radius)}"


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

        low, high = corners_of(self.bounds)
        inside = np.asarray(np.all((points >= low) & (points <= high), axis=-1))
        inside[inside] = Path(np.array(self.vertices)).contains_points(
            points[inside].reshape(-1, 2)
        )
        return inside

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


@dataclass(frozen=True)
class Grid:
    """Square or cubic cells. The constructors below are easier than these arguments.

    Args:
        x_min, y_min: The lowest corner, in m.
        cell: The side of a cell, in m.
        shape: The number of cells along (x, y), or (x, y, z).
        z_min: The corner's third coordinate, in 3-D.
        region: Cells whose centres lie outside it hold the background.

    Examples:
        >>> Grid.covering((-0.1, 0.1, 0.0, 0.1), cell=0.01).shape
        (20, 10)
    """

    x_min: float
    y_min: float
    cell: float
    shape: tuple[int, ...]
    z_min: float | None = None
    region: Region | None = None

    def __post_init__(self) -> None:
        if len(self.shape) != len(self.corner):
            raise InputError(f"A grid has two counts, or three and z_min, not {self.shape}.")
        if not (0 < self.cell < math.inf and math.isfinite(sum(self.corner))):
            raise InputError(f"A grid needs a finite corner and a positive cell size, not {self}.")
        if min(self.shape) < 2:
            raise InputError(
                f"A grid of {self} is too small: it needs at least 2 cells each way. "
                "Check the units of the domain and the cell size."
            )
        if self.region and len(self.region.bounds) != len(self.domain):
            raise InputError(f"A grid of {self} mixes 2-D and 3-D. Give both the same dimension.")

    @classmethod
    def square(cls, side: float, cells: int, centre: Sequence[float] = (0.0, 0.0)) -> Grid:
        """A square of ``cells`` a side about ``centre``; a cube if that has three coordinates.

        Args:
            side: In m.
        """
        corner = [middle - side / 2 for middle in centre]
        return cls.from_corner(corner, side / max(cells, 1), (cells,) * len(corner))

    @classmethod
    def covering(cls, domain: Domain | Region, cell: float) -> Grid:
        """The smallest grid centred on ``domain`` = (xmin, xmax, ymin, ymax[, zmin, zmax]).

        Args:
            cell: The side of a cell, in m.
        """
        region: Any = domain if hasattr(domain, "covers") else None
        edges = [float(edge) for edge in (region.bounds if region else domain)]  # type: ignore[union-attr]
        pairs = list(zip(edges[::2], edges[1::2], strict=False))
        if len(edges) not in (4, 6) or not all(0 < high - low < math.inf for low, high in pairs):
            raise InputError(
                f"The domain {domain} is empty. Give it as xmin, xmax, ymin, ymax, "
                "and in 3-D zmin, zmax."
            )
        if not 0 < cell < math.inf:
            raise InputError(f"The cell size must be positive, not {cell} m.")
        if not all((high - low) / cell < MOST_CELLS for low, high in pairs):
            raise InputError(
                f"Cells of {cell:.3g} m are far too small for the domain {tuple(edges)} m. "
                "Check the units of the cell size and of the frequencies."
            )
        shape = tuple(math.ceil((high - low) / cell - 1e-6) for low, high in pairs)
        corner = [(sum(pair) - count * cell) / 2 for pair, count in zip(pairs, shape, strict=True)]
        return replace(cls.from_corner(corner, float(cell), shape), region=region)

    @classmethod
    def circle(cls, radius: float, cell: float, centre: Sequence[float] = (0.0, 0.0)) -> Grid:
        """The cells within ``radius`` of ``centre``; a sphere if that has three coordinates.

        Args:
            cell: The side of a cell, in m.

        Examples:
            >>> int(Grid.circle(1.0, cell=0.1).inside.sum())
            316
        """
        return cls.covering(Round(float(radius), tuple(map(float, centre))), cell)

    @classmethod
    def polygon(cls, vertices: Iterable[Sequence[float]], cell: float) -> Grid:
        """The cells within a polygon of (x, y) ``vertices``.

        Args:
            cell: The side of a cell, in m.
        """
        return cls.covering(Outline(tuple(tuple(map(float, v)) for v in vertices)), cell)

    @classmethod
    def from_corner(cls, corner: Sequence[float], cell: float, shape: tuple[int, ...]) -> Grid:
        return cls(corner[0], corner[1], cell, shape, corner[2] if len(corner) > 2 else None)

    def masked(self, mask: ArrayLike) -> Grid:
        """This grid, with only those cells unknown where the (x, y[, z]) ``mask`` is true."""
        marks = np.asarray(mask, bool)
        if marks.shape != self.shape or not marks.any():
            raise InputError(
                f"Give a mask of shape {self.shape}, x first, with some cells marked. "
                f"This one has shape {marks.shape}, and {marks.sum()} marked."
            )
        return replace(self, region=Mask(self.domain, self.shape, marks.tobytes()))

    @property
    def corner(self) -> tuple[float, ...]:
        return self.x_min, self.y_min, *([] if self.z_min is None else [self.z_min])

    @property
    def axes(self) -> tuple[Float[np.ndarray, " _cell"], ...]:
        """Cell centres along each axis."""
        pairs = zip(self.corner, self.shape, strict=True)
        return tuple(start + self.cell * (np.arange(count) + 0.5) for start, count in pairs)

    @property
    def x(self) -> Float[np.ndarray, " x"]:
        """Cell centres along x."""
        return self.axes[0]

    @property
    def y(self) -> Float[np.ndarray, " y"]:
        """Cell centres along y."""
        return self.axes[1]

    @property
    def z(self) -> Float[np.ndarray, " z"] | None:
        """Cell centres along z; None in 2-D."""
        return None if self.z_min is None else self.axes[2]

    @property
    def domain(self) -> Domain:
        """(xmin, xmax, ymin, ymax[, zmin, zmax]) of the whole box."""
        pairs = zip(self.corner, self.shape, strict=True)
        return tuple(edge for start, count in pairs for edge in (start, start + count * self.cell))

    @property
    def inside(self) -> Bool[np.ndarray, "*cell"]:
        """The unknown cells, as an (x, y[, z]) array."""
        return self.region.covers(mesh(*self.axes)) if self.region else np.ones(self.shape, bool)

    def contains(self, points: Positions, margin: float = 0.0) -> Bool[np.ndarray, "*point"]:
        """Whether each point lies within ``margin`` of an unknown cell."""
        if self.region is None:
            low, high = corners_of(self.domain)
            return np.all((points + margin >= low) & (points - margin <= high), axis=-1)
        from scipy.spatial import KDTree  # slow to load

        distances, _ = KDTree(mesh(*self.axes)[self.inside]).query(points, p=np.inf)
        return distances <= self.cell * (0.5 + 1e-6) + margin  # a shared corner is in all four

    def __str__(self) -> str:
        digits = 6 if max(map(abs, self.domain)) < 1e3 else 12  # map coordinates
        unit, factor = length_unit(self.domain)
        domain = ",".join(f"{round(factor * edge, 6) + 0:.{digits}g}" for edge in self.domain)
        counts, within = " × ".join(map(str, self.shape)), f", in {self.region}" * bool(self.region)
        return f"{counts} cells of {factor * self.cell:.4g} {unit} on {domain} {unit}{within}"


def mesh(*axes: Float[np.ndarray, " _count"]) -> Float[np.ndarray, "*count axis"]:
    """Every combination of the axes' coordinates, as points."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
