"""Known scenes: shapes painted in order, their averages over cells, and the built-in ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxccsi.base.errors import InputError, require_choice, untraceable
from jaxccsi.scene.grid import Domain, Grid, bounding_box, corners_of, mesh
from jaxccsi.scene.image import Dispersion, Image
from jaxccsi.scene.materials import VACUUM, Debye, Medium, Substance, remainder, require_within
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.shapes import (
    Coordinates,
    Disk,
    Ellipse,
    Materials,
    Rectangle,
    Ring,
    Sphere,
    Uniform,
)

# A tilted lattice in the unit cell: it resolves straight edges far better than rows do.
SUBCELL_POINTS = {
    len(generator): ((np.outer(np.arange(149), generator) + 74) % 149 - 74) / 149
    for generator in ((1, 44), (1, 16, 26))
}
UNTRACEABLE = untraceable("A phantom", "Make the contrast from arrays, with problem.contrast.")

Shape = Uniform | Image


def _austria(medium: Medium) -> tuple[Uniform, ...]:
    disks = [Disk((x, 0.6), 0.2, medium) for x in (-0.3, 0.3)]
    return (*disks, Ring((0.0, -0.2), 0.3, 0.6, medium))


_ROD, _FOAM = Medium(3.0), Medium(1.45)


# Opaque at these sizes, while a fine grid can still resolve its skin depth.
_METAL = Medium(1.0, 30.0)


NAMED: dict[str, tuple[Uniform, ...]] = {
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


# Rounded single-pole fits, of the size that tissues have near 1 GHz. They are examples, not data.
_SALT_WATER = Debye(5.0, 71.0, 9e-12, 0.5)
_FAT, _BONE = Debye(3.5, 7.0, 2e-11, 0.07), Debye(5.0, 8.5, 2.5e-11, 0.1)
_MUSCLE = Debye(20.0, 36.0, 1.5e-11, 0.75)

NAMED["limb"] = (
    Ellipse((-0.002, 0.003), (0.043, 0.036), _FAT, -15.0),
    Ellipse((-0.002, 0.003), (0.038, 0.031), _MUSCLE, -15.0),
    Disk((-0.016, 0.009), 0.010, _BONE),
    Ellipse((0.015, -0.004), (0.009, 0.007), _BONE, 40.0),
)
NAMED["spheres"] = (
    Sphere((-0.02, 0.0, -0.005), 0.022, Medium(2.2)),
    Sphere((0.026, 0.008, 0.012), 0.015, Medium(3.0, 0.02)),
)
BACKGROUNDS: dict[str, Substance] = {"limb": _SALT_WATER}


@dataclass(frozen=True)
class Phantom:
    """Shapes in a background; a later shape covers an earlier one.

    Args:
        shapes: 2-D shapes, or solids. An ``Image`` serves as either.
        background: The material around them.

    Examples:
        >>> from jaxccsi import Disk
        >>> rod = Phantom([Disk((0, 0), 0.25, Medium(3.0))])
        >>> area = (rod.image(Grid.square(1.0, 20)).permittivity - 1).mean() / 2
        >>> round(float(area / 0.25**2), 2)
        3.14
    """

    shapes: Sequence[Shape]
    background: Substance = VACUUM

    @staticmethod
    def named(name: str) -> Phantom:
        """The Austria profiles, Fresnel's targets, a ``limb`` in salt water, or two ``spheres``.

        The Fresnel targets stand where images of the measurements put them, which is up to 5 mm
        from where they were published. ``"foam-twin-diel-published"`` has the published positions.

        Args:
            name: ``austria1``, ``austria2``, ``foam-twin-diel``, ``foam-twin-diel-published``,
                ``foam-diel-ext``, ``diel``, ``rect``, ``u-shape``, ``limb`` or ``spheres``.
        """
        require_choice("phantom", name, NAMED)
        return Phantom(NAMED[name], BACKGROUNDS.get(name, VACUUM))

    @UNTRACEABLE
    def __post_init__(self) -> None:
        if len({shape.corners.shape[-1] for shape in self.shapes}) > 1:
            raise InputError("This phantom mixes 2-D and 3-D shapes. Keep to one kind.")

    @property
    def extent(self) -> Domain:
        """The bounding box of the shapes, as (xmin, xmax, ymin, ymax[, zmin, zmax])."""
        return bounding_box(np.concatenate([shape.corners for shape in self.shapes]))

    @property
    def is_dispersive(self) -> bool:
        return not isinstance(self.background, Medium) or any(
            s.dispersion if isinstance(s, Image) else not isinstance(s.medium, Medium)
            for s in self.shapes
        )

    def at_frequency(self, frequency: float) -> Phantom:
        """The phantom with every material as it is at one frequency, in Hz."""
        return Phantom([s.at(frequency) for s in self.shapes], self.background.at(frequency))

    def dispersion(
        self, grid: Grid, frequencies: Float[np.ndarray, " table"], reference: float
    ) -> Dispersion:
        """What the image at the ``reference`` frequency lacks at the others."""

        def share(index: int, weights: np.ndarray | float) -> Float[np.ndarray, "*pixel"]:
            """Of each cell that this shape fills, or with an index of -1 the background."""
            shapes = [
                _with_permittivity(shape, 1 + weights * (place == index))
                for place, shape in enumerate(self.shapes)
            ]
            return Phantom(shapes, Medium(1 + (index < 0))).image(grid).permittivity - 1

        indices, curves, weights = zip(*self.relaxations(frequencies, reference), strict=True)
        maps = np.array(list(map(share, indices, weights)))
        return Dispersion(reference, frequencies, np.array(curves), maps)

    def relaxations(
        self, frequencies: Float[np.ndarray, " table"], reference: float
    ) -> Iterator[tuple[int, Complex[np.ndarray, " table"], np.ndarray | float]]:
        """The curves of ``dispersion``, the background's first, with their shapes and weights."""
        row = int(np.searchsorted(frequencies, reference))
        yield -1, remainder(self.background.relative(frequencies), frequencies, row), 1.0
        for index, shape in enumerate(self.shapes):
            if not isinstance(shape, Image) and not isinstance(shape.medium, Medium):
                yield index, remainder(shape.medium.relative(frequencies), frequencies, row), 1.0
            elif isinstance(shape, Image) and (dispersion := shape.dispersion):
                require_within(frequencies, dispersion.frequencies, "A known image")
                for curve, weights in zip(dispersion.curves, dispersion.maps, strict=True):
                    values = np.interp(frequencies, dispersion.frequencies, curve)
                    yield index, remainder(values, frequencies, row), weights

    def grid(self, frequency: float, cells_per_wavelength: float = 30.0) -> Grid:
        """A grid to simulate on, which resolves the wave in the densest material and the shapes.

        Args:
            frequency: The highest, in Hz.
            cells_per_wavelength: In the densest material.
        """
        materials = [
            s.at(frequency) if isinstance(s, Image) else s.medium.at(frequency) for s in self.shapes
        ]
        permittivity = max(float(np.max(material.permittivity)) for material in materials)
        conductivity = max(float(np.max(material.conductivity)) for material in materials)
        densest = Medium(
            max(permittivity, self.background.at(frequency).permittivity), conductivity
        )
        lossless = Medium(densest.permittivity).wavelength(frequency)
        wavelength = max(densest.wavelength(frequency), lossless / 2)  # metal has no wave inside
        shorter_side = np.ptp(corners_of(self.extent), axis=0).min()
        return Grid.covering(self.extent, min(wavelength / cells_per_wavelength, shorter_side / 24))

    @UNTRACEABLE
    def at(self, x: Coordinates, y: Coordinates, *z: Coordinates) -> Materials:
        """Permittivity and conductivity at points."""
        coordinates = x, y, *z
        if not isinstance(medium := self.background, Medium):
            raise InputError(f"{medium} depends on frequency. Name one, as in image(grid, 1e9).")
        if self.shapes and (dimension := len(self.extent) // 2) != len(coordinates):
            raise InputError(
                f"A {dimension}-D phantom needs a {dimension}-D grid, and data to match."
            )
        points = np.broadcast_arrays(*coordinates)
        canvas = np.empty((2, *points[0].shape))
        canvas[0], canvas[1] = medium.permittivity, medium.conductivity
        for shape in self.shapes:
            shape.paint(canvas, *points)
        return canvas

    def reduced(
        self,
        axes: Sequence[Float[np.ndarray, " _cell"]],
        cell: float,
        reduce: Callable[[Float[np.ndarray, "2 cell sample"]], np.ndarray],
    ) -> Inexact[np.ndarray, "..."]:
        """Reduce the materials at SUBCELL_POINTS of each cell to (..., *cell), slab by slab."""
        slabs, offsets = [], cell * SUBCELL_POINTS[len(axes)].T[:, None]
        for index in range(len(axes[0])):
            centres = mesh(axes[0][index : index + 1], *axes[1:]).reshape(-1, len(axes))
            slabs.append(reduce(self.at(*(centres.T[..., None] + offsets))))
        return np.concatenate(slabs, axis=-1).reshape(*slabs[0].shape[:-1], *map(len, axes))

    def cell_means(self, axes: Sequence[Float[np.ndarray, " _cell"]], cell: float) -> Materials:
        if not self.shapes:
            return self.at(*np.ix_(*axes))
        return self.reduced(axes, cell, lambda samples: samples.mean(axis=-1))

    def image(self, grid: Grid, frequency: float | None = None) -> Image:
        """The materials averaged over each cell of ``grid``; dispersive ones at ``frequency``."""
        plain = self if frequency is None else self.at_frequency(frequency)
        permittivity, conductivity = plain.cell_means(grid.axes, grid.cell)
        return Image(grid, permittivity.T, conductivity.T)

    def error(self, image: Image, frequency: float) -> float:
        """‖χ − χ_true‖/‖χ_true‖ of an ``image`` at a ``frequency``, against the cell averages."""
        truth = self.image(image.grid, frequency).relative(frequency)
        size = np.linalg.norm(truth - self.background.relative(frequency))
        if size == 0:
            raise InputError(
                "The phantom has no contrast inside the image, so there is no error to measure."
            )
        return float(np.linalg.norm(image.relative(frequency) - truth) / size)


def _with_permittivity(shape: Shape, permittivity: np.ndarray | float) -> Shape:
    if isinstance(shape, Image):
        return Image(shape.grid, permittivity + 0 * shape.permittivity, 0 * shape.conductivity)
    return replace(shape, medium=Medium(float(permittivity)))  # type: ignore[type-var]


def in_background(data: Measurements, phantom: Phantom) -> Measurements:
    """The data in the phantom's medium, unless the two name different ones."""
    if data.background not in (VACUUM, phantom.background):
        raise InputError(
            f"The data's background is {data.background}, but the phantom's is "
            f"{phantom.background}. Give both the same medium."
        )
    return replace(data, background=phantom.background)
