"""Permittivity and conductivity on a grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.core.errors import InputError
from jaxccsi.scene.dispersive import require_within
from jaxccsi.scene.drawing import CONDUCTIVITY, PERMITTIVITY, Slice, draw_map
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import complex_permittivity, split_permittivity
from jaxccsi.scene.regions import corners_of
from jaxccsi.scene.shapes import Coordinates, Materials

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Dispersion(NamedTuple):
    """What an image adds away from its reference frequency: real maps times complex curves."""

    reference: float
    frequencies: Float[np.ndarray, " table"]
    curves: Complex[np.ndarray, "curve table"]  # zero at the reference
    maps: Float[np.ndarray, " curve *pixel"]
    known: int = 1  # how many of them, from the first, belong to the liquid and the known objects

    def at(self, frequency: float) -> Complex[np.ndarray, "*pixel"]:
        require_within(frequency, self.frequencies, "This image")
        values = [np.interp(frequency, self.frequencies, curve) for curve in self.curves]
        return np.tensordot(np.array(values, complex), self.maps, 1)


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """Materials on a grid. It also serves as a shape in a ``Phantom``.

    Args:
        grid: Its cells.
        permittivity: Relative, as a (y, x) or (z, y, x) array.
        conductivity: In S/m, likewise.
        dispersion: How an inversion in a dispersive liquid found the two to vary with frequency.
    """

    grid: Grid
    permittivity: Float[np.ndarray, "*pixel"]
    conductivity: Float[np.ndarray, "*pixel"]
    dispersion: Dispersion | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for values in (self.permittivity, self.conductivity):
            if np.shape(values) != self.grid.shape[::-1] or not np.isfinite(values).all():
                order = ", ".join("zyx"[-len(self.grid.shape) :])
                raise InputError(
                    f"An image on this grid needs finite ({order}) arrays of shape "
                    f"{self.grid.shape[::-1]}; this one has shape {np.shape(values)}."
                )

    @property
    def corners(self) -> Points:
        return corners_of(self.grid.domain)

    def relative(self, frequency: float) -> Complex[np.ndarray, "*pixel"]:
        """The complex relative permittivity at a ``frequency`` in Hz, as a ([z, ]y, x) array."""
        plain = complex_permittivity(self.permittivity, self.conductivity, frequency)
        return plain + self.dispersion.at(frequency) if self.dispersion else plain

    def at(self, frequency: float) -> Image:
        """The permittivity and conductivity at a ``frequency`` in Hz, as an image of their own."""
        if not 0 < frequency < np.inf:
            raise InputError(f"Give a positive frequency in Hz, not {frequency}.")
        if self.dispersion is None:
            return Image(self.grid, self.permittivity, self.conductivity)
        return Image(self.grid, *split_permittivity(self.relative(frequency), frequency))

    def draw(self, permittivity_axes: Axes, conductivity_axes: Axes) -> None:
        """Draw the two layers, with colour bars, into Matplotlib axes of your own.

        Of a 3-D image, this is the middle slice across z.

        Args:
            permittivity_axes, conductivity_axes: Where to draw each.
        """
        cut = None if self.grid.z is None else Slice(2, len(self.grid.z) // 2)
        draw_map(permittivity_axes, self.grid, self.permittivity, PERMITTIVITY, cut)
        draw_map(conductivity_axes, self.grid, self.conductivity, CONDUCTIVITY, cut)

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates, *z: Coordinates) -> None:
        starts = zip((x, y, *z), self.grid.corner, strict=True)
        cells = np.floor([(values - start) / self.grid.cell for values, start in starts])
        inside = np.all((cells.T >= 0) & (np.array(self.grid.shape) > cells.T), axis=-1).T
        pixels = tuple(cells[::-1, inside].astype(int))
        for layer, values in zip(canvas, (self.permittivity, self.conductivity), strict=True):
            layer[inside] = values[pixels]
