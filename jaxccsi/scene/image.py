"""Permittivity and conductivity on a grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.core.errors import InputError
from jaxccsi.scene.drawing import draw_map
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import complex_permittivity
from jaxccsi.scene.shapes import Coordinates, Materials

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """Relative permittivity and conductivity (S/m) on a grid, as ``(y, x)`` arrays."""

    grid: Grid
    permittivity: Float[np.ndarray, "y x"]
    conductivity: Float[np.ndarray, "y x"]

    _stored_as = "Image(grid={}, permittivity={}, conductivity={})"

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
        relative = "Relative permittivity", r"$\varepsilon_r$", "viridis"
        draw_map(permittivity_axes, self.grid, self.permittivity, *relative)
        conducting = "Conductivity", r"$\sigma$ (S/m)", "magma"
        draw_map(conductivity_axes, self.grid, self.conductivity, *conducting)

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates) -> None:
        column = np.floor((x - self.grid.x_min) / self.grid.cell).astype(int)
        row = np.floor((y - self.grid.y_min) / self.grid.cell).astype(int)
        nx, ny = self.grid.shape
        inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
        for layer, values in zip(canvas, (self.permittivity, self.conductivity), strict=True):
            layer[inside] = values[row[inside], column[inside]]
