"""Maps of an image in Matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxccsi.scene.grid import Grid
from jaxccsi.scene.regions import corners_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Style(NamedTuple):
    title: str
    label: str
    colours: str
    diverging: bool = False


class Slice(NamedTuple):
    """The plane of cells with one index along x (0), y (1) or z (2)."""

    axis: int
    layer: int


PERMITTIVITY = Style("Relative permittivity", r"$\varepsilon_r$", "viridis")
CONDUCTIVITY = Style("Conductivity", r"$\sigma$ (S/m)", "magma")


def length_unit(grid: Grid) -> tuple[str, float]:
    return ("mm", 1e3) if np.abs(grid.domain).max() < 1 else ("m", 1.0)


def draw_map(
    axes: Axes,
    grid: Grid,
    values: Float[np.ndarray, "*pixel"],
    style: Style,
    cut: Slice | None = None,
    outline: Float[np.ndarray, "*pixel"] | None = None,
) -> None:
    """All slices of one array share their scale. ``outline`` is drawn over it as contours."""
    unit, factor = length_unit(grid)
    kept = [axis for axis in range(values.ndim) if not cut or axis != cut.axis]
    extent: Any = tuple(factor * corners_of(grid.domain).T[kept].ravel())

    def plane(whole: np.ndarray) -> Shaped[np.ndarray, "v u"]:
        return whole.take(cut.layer, 2 - cut.axis) if cut else whole

    shown = axes.imshow(plane(values), style.colours, origin="lower", extent=extent)
    shown.set_interpolation("nearest")
    low, high = values.min(), values.max() if np.ptp(values) else values.max() + 1
    reach = np.abs([low, high]).max()
    shown.set_clim(*((-reach, reach) if style.diverging else (low, high)))
    if outline is not None and np.ptp(plane(outline)):
        levels = np.linspace(outline.min(), outline.max(), 4)[1:-1]
        axes.contour(plane(outline), levels, colors="0.3", linewidths=0.6, **_placed(extent))
    if not plane(inside := grid.inside.T).all() and plane(inside).any():
        axes.contour(plane(inside), [0.5], colors="0.6", linewidths=0.5, **_placed(extent))
    title = style.title
    if cut:
        place = round(factor * grid.axes[cut.axis][cut.layer], 6) + 0.0  # neither 1e-14 nor −0
        title = f"{title}\n{'xyz'[cut.axis]} = {place:.3g} {unit}"
    across, up = (f"{'xyz'[axis]} ({unit})" for axis in kept)
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, y=1)  # a given place spares Matplotlib a search
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=style.label)
    for own in (axes, bar.ax):  # ticks are half of the time to draw
        own.locator_params(nbins=5)


def draw_regions(
    axes: Axes,
    grid: Grid,
    outlines: Float[np.ndarray, "outline vertex 2"],
    numbers: Int[np.ndarray, " outline"],
) -> None:
    """Each outline has its number on another side, so that a layer's and a core's stay apart."""
    plate = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.4}
    for outline, number in zip(length_unit(grid)[1] * outlines, numbers, strict=True):
        axes.plot(
            *np.vstack([outline, outline[:1]]).T, "w", linewidth=0.9, scalex=False, scaley=False
        )
        x, y = outline[np.argmax(outline @ (np.cos(2 * number), np.sin(2 * number)))]
        axes.text(x, y, str(number), size=7, ha="center", va="center", bbox=plate, clip_on=True)


def _placed(extent: Any) -> dict[str, Any]:
    return {"origin": "lower", "extent": extent}
