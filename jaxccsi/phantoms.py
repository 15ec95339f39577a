"""Known objects: shapes painted in order, and their averages over cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxccsi.errors import InputError, require_choice
from jaxccsi.geometry import VACUUM, Domain, Grid, Medium, Point, Points, complex_permittivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Coordinates = Float[np.ndarray, "..."]
Materials = Float[np.ndarray, "2 ..."]  # relative permittivity, conductivity

# A tilted lattice in the unit cell: it resolves straight edges far better than rows do.
SUBCELL_POINTS = ((np.outer(np.arange(149), (1, 44)) + 74) % 149 - 74) / 149
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


class Uniform:
    """A shape of one material."""

    medium: Medium

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        raise NotImplementedError

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates) -> None:
        canvas[:, self.covers(x, y)] = [[self.medium.permittivity], [self.medium.conductivity]]


@dataclass(frozen=True)
class Disk(Uniform):
    centre: Point
    radius: float
    medium: Medium

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        return (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2 < self.radius**2


@dataclass(frozen=True)
class Ring(Uniform):
    centre: Point
    inner_radius: float
    outer_radius: float
    medium: Medium

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.outer_radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        squared = (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2
        return (self.inner_radius**2 <= squared) & (squared < self.outer_radius**2)


@dataclass(frozen=True)
class Rectangle(Uniform):
    """``size`` is (width, height) before turning counter-clockwise by ``angle`` degrees."""

    centre: Point
    size: Point
    medium: Medium
    angle: float = 0.0

    @property
    def corners(self) -> Points:
        turned = (_SQUARE * self.size / 2) @ (1, 1j) * np.exp(1j * np.radians(self.angle))
        return np.add(self.centre, np.column_stack([turned.real, turned.imag]))

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        local = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * np.radians(self.angle))
        return (np.abs(local.real) < self.size[0] / 2) & (np.abs(local.imag) < self.size[1] / 2)


@dataclass(frozen=True)
class Polygon(Uniform):
    vertices: Sequence[Point]
    medium: Medium

    @property
    def corners(self) -> Points:
        return np.asarray(self.vertices, float)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        from matplotlib.path import Path

        points = np.column_stack([x.ravel(), y.ravel()])
        return Path(np.asarray(self.vertices)).contains_points(points).reshape(x.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """Relative permittivity and conductivity (S/m) on a grid, as ``(y, x)`` arrays."""

    grid: Grid
    permittivity: Float[np.ndarray, "y x"]
    conductivity: Float[np.ndarray, "y x"]

    def __post_init__(self) -> None:
        for values in (self.permittivity, self.conductivity):
            if np.shape(values) != self.grid.shape[::-1] or not np.isfinite(values).all():
                raise InputError(
                    f"An image on this grid needs finite (y, x) arrays of shape "
                    f"{self.grid.shape[::-1]}; this one has shape {np.shape(values)}."
                )

    @property
    def corners(self) -> Points:
        return np.reshape(self.grid.domain, (2, 2)).T

    def relative(self, frequency: float) -> Complex[np.ndarray, "y x"]:
        """The complex relative permittivity."""
        return complex_permittivity(self.permittivity, self.conductivity, frequency)

    def draw(self, permittivity_axes: Axes, conductivity_axes: Axes) -> None:
        """Draw the two layers, with colour bars, into Matplotlib axes of your own."""
        from jaxccsi import plotting

        plotting.draw_image(self, permittivity_axes, conductivity_axes)

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates) -> None:
        column = np.floor((x - self.grid.x_min) / self.grid.cell).astype(int)
        row = np.floor((y - self.grid.y_min) / self.grid.cell).astype(int)
        nx, ny = self.grid.shape
        inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
        for layer, values in zip(canvas, (self.permittivity, self.conductivity), strict=True):
            layer[inside] = values[row[inside], column[inside]]


Shape = Disk | Ring | Rectangle | Polygon | Image


@dataclass(frozen=True)
class Phantom:
    """Shapes in a background; a later shape covers an earlier one.

    >>> rod = Phantom([Disk((0, 0), 0.25, Medium(3.0))])
    >>> area = (rod.image(Grid.square(1.0, 20)).permittivity - 1).mean() / 2
    >>> round(float(area / 0.25**2), 2)
    3.14
    """

    shapes: Sequence[Shape]
    background: Medium = VACUUM

    @staticmethod
    def named(name: str) -> Phantom:
        """The Austria profiles, and the Institut Fresnel's targets in the frame of their files."""
        require_choice("phantom", name, NAMED)
        return Phantom(NAMED[name])

    @property
    def extent(self) -> Domain:
        """The bounding box of the shapes, as (xmin, xmax, ymin, ymax)."""
        x, y = np.concatenate([shape.corners for shape in self.shapes]).T
        return x.min(), x.max(), y.min(), y.max()

    def grid(self, frequency: float, cells_per_wavelength: float = 30.0) -> Grid:
        """A grid to simulate on, which resolves the wave in the densest material and the shapes."""
        materials = [shape if isinstance(shape, Image) else shape.medium for shape in self.shapes]
        permittivity = max(float(np.max(material.permittivity)) for material in materials)
        conductivity = max(float(np.max(material.conductivity)) for material in materials)
        densest = Medium(max(permittivity, self.background.permittivity), conductivity)
        x_min, x_max, y_min, y_max = self.extent
        lossless = Medium(densest.permittivity).wavelength(frequency)
        wavelength = max(densest.wavelength(frequency), lossless / 2)  # metal has no wave inside
        shorter_side = min(x_max - x_min, y_max - y_min)
        return Grid.covering(self.extent, min(wavelength / cells_per_wavelength, shorter_side / 24))

    def at(self, x: Coordinates, y: Coordinates) -> Materials:
        x, y = np.broadcast_arrays(x, y)
        canvas = np.empty((2, *x.shape))
        canvas[0], canvas[1] = self.background.permittivity, self.background.conductivity
        for shape in self.shapes:
            shape.paint(canvas, x, y)
        return canvas

    def average(
        self,
        x: Float[np.ndarray, " x"],
        y: Float[np.ndarray, " y"],
        cell: float,
        reduce: Callable[[Float[np.ndarray, "2 y sample"]], np.ndarray],
    ) -> Float[np.ndarray, "x ... y"]:
        """Reduce the materials at SUBCELL_POINTS of each cell, one column of cells at a time."""
        dx, dy = cell * SUBCELL_POINTS.T
        return np.stack([reduce(self.at(centre + dx, y[:, None] + dy)) for centre in x])

    def means(
        self, x: Float[np.ndarray, " x"], y: Float[np.ndarray, " y"], cell: float
    ) -> Float[np.ndarray, "2 x y"]:
        if not self.shapes:
            return self.at(x[:, None], y)
        return self.average(x, y, cell, lambda samples: samples.mean(axis=-1)).swapaxes(0, 1)

    def image(self, grid: Grid) -> Image:
        """Permittivity and conductivity averaged over each cell."""
        return Image(grid, *self.means(grid.x, grid.y, grid.cell).swapaxes(1, 2))

    def error(self, image: Image, frequency: float) -> float:
        """‖χ − χ_true‖/‖χ_true‖ of an image against this phantom, averaged over its cells."""
        truth = self.image(image.grid).relative(frequency)
        size = np.linalg.norm(truth - self.background.relative(frequency))
        if size == 0:
            raise InputError(
                "The phantom has no contrast inside the image, so there is no error to measure."
            )
        return float(np.linalg.norm(image.relative(frequency) - truth) / size)


def _austria(medium: Medium) -> tuple[Shape, ...]:
    disks = [Disk((x, 0.6), 0.2, medium) for x in (-0.3, 0.3)]
    return (*disks, Ring((0.0, -0.2), 0.3, 0.6, medium))


_ROD, _FOAM = Medium(3.0), Medium(1.45)
# Opaque at these sizes, while a fine grid can still resolve its skin depth.
_METAL = Medium(1.0, 30.0)

NAMED: dict[str, tuple[Shape, ...]] = {
    "austria1": _austria(Medium(3.0, 0.005)),
    "austria2": _austria(Medium(10.0, 0.010)),
    "foam-twin-diel": (
        Disk((-0.0025, 0.0), 0.04, _FOAM),
        Disk((-0.0075, 0.0), 0.0155, _ROD),
        Disk((-0.058, 0.004), 0.0155, _ROD),
    ),
    "foam-diel-ext": (Disk((0.0, 0.0), 0.04, _FOAM), Disk((-0.0555, 0.0), 0.0155, _ROD)),
    "diel": (Disk((0.001, 0.026), 0.015, _ROD),),
    "rect": (Rectangle((0.0, 0.0), (0.0127, 0.025), _METAL),),
    "u-shape": (
        Rectangle((0.0, 0.0), (0.08, 0.05), _METAL),
        Rectangle((0.0025, 0.0), (0.075, 0.04), VACUUM),
    ),
}
