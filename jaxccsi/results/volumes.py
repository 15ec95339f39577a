"""Slices and surfaces of a 3-D image."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.scene.drawing import Slice, length_unit
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.regions import corners_of

SURFACE_LEVEL = 0.45  # of the peak contrast


def slices_through(
    grid: Grid, sizes: Float[np.ndarray, "x y z"], wanted: Mapping[str, float]
) -> list[Slice]:
    """Across z, y and x: where the user wants them, and else through the strongest contrast."""
    smooth = gaussian_filter(sizes, 1.5)
    layers = (
        list(np.unravel_index(smooth.argmax(), sizes.shape))
        if smooth.any()
        else [n // 2 for n in sizes.shape]
    )
    for name, position in wanted.items():
        require_choice("axis", name, ("x", "y", "z"))
        low, high = corners_of(grid.domain)[:, axis := "xyz".index(name)]
        if not low <= position <= high:
            raise InputError(
                f"The slice {name} = {1e3 * position:g} mm misses the image, which spans "
                f"{1e3 * low:.4g} to {1e3 * high:.4g} mm. Check its unit."
            )
        layers[axis] = np.abs(grid.axes[axis] - position).argmin()
    return [Slice(axis, int(layers[axis])) for axis in (2, 1, 0)]


def draw_surface(axes: Any, grid: Grid, sizes: Float[np.ndarray, "x y z"]) -> None:
    from skimage.measure import marching_cubes

    unit, factor = length_unit(grid)
    if peak := np.quantile(sizes, 0.999):
        vertices, faces, *_ = marching_cubes(np.pad(sizes, 1), SURFACE_LEVEL * peak)
        x, y, z = (factor * (grid.corner + grid.cell * (vertices - 0.5))).T
        axes.plot_trisurf(x, y, faces, z, color="tab:orange", linewidth=0)
    for name, limits in zip("xyz", factor * corners_of(grid.domain).T, strict=True):
        axes.set(**{f"{name}lim": limits, f"{name}label": f"{name} ({unit})"})
    axes.set_box_aspect(grid.shape, zoom=0.8)
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize="x-small")
    axes.set_title(f"Surface at {SURFACE_LEVEL:.0%} of the peak")
