"""Permittivity and conductivity on a grid, and their maps in Matplotlib axes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from jaxccsi.base.errors import InputError
from jaxccsi.scene.grid import Grid, corners_of
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import complex_permittivity, require_within, split_permittivity
from jaxccsi.scene.shapes import Coordinates, Materials
from jaxccsi.scene.units import length_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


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


def draw_map(
    axes: Axes,
    grid: Grid,
    values: Float[np.ndarray, "*pixel"],
    style: Style,
    cut: Slice | None = None,
    outline: Float[np.ndarray, "*pixel"] | None = None,
) -> None:
    """All slices of one array share their scale. ``outline`` is drawn over it as contours."""
    unit, factor = length_unit(grid.domain, "m")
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
    bar.ax.locator_params(nbins=5)  # ticks are half of the time to draw
    for axis, side in zip((axes.xaxis, axes.yaxis), sides := np.diff(extent)[::2], strict=True):
        _thin_ticks(axis, side / sides.max())


def _thin_ticks(axis: Axis, share: float) -> None:
    """A side that is a ``share`` of the longer one has room for as many fewer labels."""
    from matplotlib.ticker import MaxNLocator

    fewest = 2 if share > 0.4 else 1  # one label alone shows no scale
    locator = MaxNLocator(int(4 * share) + 1, steps=[1, 2, 2.5, 5, 10], min_n_ticks=fewest)
    axis.set_major_locator(locator)


def draw_regions(
    axes: Axes,
    grid: Grid,
    outlines: Float[np.ndarray, "outline vertex 2"],
    numbers: Int[np.ndarray, " outline"],
) -> None:
    """Each outline has its number on another side, so that a layer's and a core's stay apart."""
    plate = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.4}
    for outline, number in zip(length_unit(grid.domain, "m")[1] * outlines, numbers, strict=True):
        axes.plot(
            *np.vstack([outline, outline[:1]]).T, "w", linewidth=0.9, scalex=False, scaley=False
        )
        x, y = outline[np.argmax(outline @ (np.cos(2 * number), np.sin(2 * number)))]
        axes.text(x, y, str(number), size=7, ha="center", va="center", bbox=plate, clip_on=True)


def _placed(extent: Any) -> dict[str, Any]:
    return {"origin": "lower", "extent": extent}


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
