"""Known objects: shapes painted in order, and their averages over cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Inexact

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.scene.grid import Domain, Grid
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import VACUUM, Medium
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.shapes import Coordinates, Disk, Materials, Polygon, Rectangle, Ring

# A tilted lattice in the unit cell: it resolves straight edges far better than rows do.
SUBCELL_POINTS = ((np.outer(np.arange(149), (1, 44)) + 74) % 149 - 74) / 149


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
        """The Austria profiles, and the Institut Fresnel's targets in the frame of their files.

        The Fresnel targets stand where images of the measurements put them, which is up to 5 mm
        from where they were published. ``"foam-twin-diel-published"`` has the published positions.
        """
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
    ) -> Inexact[np.ndarray, "x ... y"]:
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
    "foam-twin-diel-published": (
        Disk((0.0, 0.0), 0.04, _FOAM),
        Disk((-0.005, 0.0), 0.0155, _ROD),
        Disk((-0.0555, 0.0), 0.0155, _ROD),
    ),
    "foam-diel-ext": (Disk((0.0, 0.0), 0.04, _FOAM), Disk((-0.0555, 0.0), 0.0155, _ROD)),
    "diel": (Disk((0.001, 0.026), 0.015, _ROD),),
    "rect": (Rectangle((0.0, 0.0), (0.0127, 0.025), _METAL),),
    "u-shape": (
        Rectangle((0.0, 0.0), (0.08, 0.05), _METAL),
        Rectangle((0.0025, 0.0), (0.075, 0.04), VACUUM),
    ),
}


def in_background(data: Measurements, phantom: Phantom) -> Measurements:
    """The data in the phantom's medium, unless the two name different ones."""
    if data.background not in (VACUUM, phantom.background):
        raise InputError(
            f"The data's background is {data.background}, but the phantom's is "
            f"{phantom.background}. Give both the same medium."
        )
    return replace(data, background=phantom.background)
