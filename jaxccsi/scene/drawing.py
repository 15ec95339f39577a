"""Maps of an image in Matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxccsi.scene.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_map(
    axes: Axes, grid: Grid, values: Float[np.ndarray, "y x"], title: str, label: str, colours: str
) -> None:
    unit, factor = ("mm", 1e3) if np.abs(grid.domain).max() < 1 else ("m", 1.0)
    x_min, x_max, y_min, y_max = (factor * edge for edge in grid.domain)
    extent = x_min, x_max, y_min, y_max
    shown = axes.imshow(values, colours, origin="lower", extent=extent, interpolation="nearest")
    shown.set_clim(values.min(), values.max() if np.ptp(values) else values.max() + 1)
    axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
