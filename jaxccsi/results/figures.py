"""The figure of a result."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.gridspec import GridSpec

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import replacing
from jaxccsi.io.versions import NEWEST_VERSION
from jaxccsi.results import panels, volumes
from jaxccsi.results.figure_files import file_format, save_signed
from jaxccsi.results.record import Record, Verdict
from jaxccsi.scene.drawing import CONDUCTIVITY, PERMITTIVITY, Slice, Style, draw_map, draw_regions
from jaxccsi.scene.measurements import gigahertz

WIDTH, MAP_HEIGHT, SLICE_HEIGHT, PANEL_HEIGHT = 10.5, 4.3, 2.9, 3.0  # inches
# Around each axes: left, right, bottom and top, in inches.
MAP_MARGINS, PANEL_MARGINS = (0.75, 1.15, 0.5, 0.6), (0.85, 0.1, 0.55, 0.35)
STYLES = {
    "permittivity": PERMITTIVITY,
    "conductivity": CONDUCTIVITY,
    "permittivity_change": Style(
        "Change in permittivity", r"$\Delta\varepsilon_r$", "RdBu_r", True
    ),
    "conductivity_change": Style("Change in conductivity", r"$\Delta\sigma$ (S/m)", "RdBu_r", True),
    "permittivity_std": Style("Uncertainty of permittivity", "one deviation", "cividis"),
    "conductivity_std": Style("Uncertainty of conductivity", "one deviation (S/m)", "cividis"),
    "point_spread": Style("Point spread", "of its peak", "RdBu_r", True),
    "indicator": Style("Where echoes come from", "indicator (no unit)", "bone_r"),
}
VERDICTS = {Verdict.FALSE: " · LIKELY A FALSE SOLUTION", Verdict.UNCERTAIN: " · UNCERTAIN"}


def render(
    draw: Callable[[Figure], None],
    path: str | Path | None,
    overwrite: bool,
    result: Record | None = None,
) -> Figure:
    """Into a file, or without one onto the screen. A PNG is signed as that ``result``'s."""
    if path is None:
        return _show(draw)
    kind, creator = file_format(Path(path)), f"jaxccsi, format version {NEWEST_VERSION}"
    draw(figure := Figure(dpi=100))
    with replacing(Path(path), overwrite) as scratch:
        if kind == "png":
            (canvas := FigureCanvasAgg(figure)).draw()
            picture = PIL.Image.fromarray(np.asarray(canvas.buffer_rgba()))
            save_signed(picture, scratch, result, creator)
        else:
            figure.savefig(scratch, format=kind, dpi=100, metadata={"Creator": creator})
    return figure


def warm_up() -> None:
    """Have Matplotlib load its parser of formulas and its encoders, ahead of the first figure."""
    figure = Figure((0.5, 0.5))
    figure.text(0, 0, PERMITTIVITY.label)
    figure.savefig(io.BytesIO(), format="png")


def _show(draw: Callable[[Figure], None]) -> Figure:
    from matplotlib import pyplot

    draw(figure := pyplot.figure())
    if figure.canvas.required_interactive_framework:
        pyplot.show()
    else:
        pyplot.close(figure)  # a notebook shows the returned figure, and must not show it twice
    return figure


def draw_result(figure: Figure, result: Record, slices: Mapping[str, float]) -> None:
    names = [name for name in STYLES if name in result.layers]
    if result.permittivity_change is not None:  # the deviations are the baseline's
        names = [name for name in names if not name.endswith("_std")]
    if is_volume := result.grid.z is not None:
        names = [name for name in names if name != "conductivity_std"]
    elif slices:
        raise InputError("This image is 2-D, so it has no slices. Leave out --slice.")
    if result.indicator is not None:
        return _draw_places(figure, result, slices)
    height = SLICE_HEIGHT * len(names) if is_volume else MAP_HEIGHT * -(-len(names) // 2)
    figure.set_size_inches(WIDTH * (1.4 if is_volume else 1), height + PANEL_HEIGHT)
    upper, lower = figure.subfigures(2, height_ratios=(height, PANEL_HEIGHT), squeeze=False)[:, 0]
    columns = 3 if result.assessment else 1
    if is_volume:
        figure.set_layout_engine("constrained")
        _draw_volume(upper, result, names, slices)
        row = lower.subplots(1, columns, squeeze=False)[0]
    else:  # a layout engine would treble the time
        cells = _cells(upper, -(-len(names) // 2), 2, height, MAP_MARGINS)
        for place, name in enumerate(names):
            _draw_layer(upper.add_subplot(cells[place]), result, name)
        row = _cells(lower, 1, columns, PANEL_HEIGHT, PANEL_MARGINS).subplots(squeeze=False)[0]
    panels.convergence(row[0], result)
    title = _title(result)
    if result.assessment:
        panels.comparison(row[1], result.assessment, result.frequencies)
        panels.fit(row[2], result.assessment, result.frequencies)
        title += VERDICTS.get(result.assessment.verdict, "")
    top = {} if is_volume else {"y": 1 - 0.05 / figure.get_figheight()}
    # A file's name is text, never mathematics.
    figure.suptitle(panels.drawable(title), parse_math=False, usetex=False, **top)


def _draw_places(figure: Figure, result: Record, slices: Mapping[str, float]) -> None:
    figure.set_layout_engine("constrained")
    if result.grid.z is None:
        figure.set_size_inches(0.7 * WIDTH, 1.3 * MAP_HEIGHT)
        _draw_layer(figure.add_subplot(), result, "indicator")
    else:
        figure.set_size_inches(1.4 * WIDTH, 1.4 * SLICE_HEIGHT)
        _draw_volume(figure, result, ["indicator"], slices)
    title = f"{panels.drawable(_title(result))}\nPLACES, NOT MATERIALS"
    figure.suptitle(title, parse_math=False, usetex=False)


def _title(result: Record) -> str:
    parts = [str(result.settings.get(name, "")) for name in ("input", "method", "polarization")]
    return " · ".join(filter(None, [*parts[:2], parts[2].upper(), _band(result)]))


def _cells(
    part: SubFigure, rows: int, columns: int, height: float, margins: tuple[float, ...]
) -> GridSpec:
    left, right, bottom, top = margins
    return part.add_gridspec(
        rows,
        columns,
        left=left / WIDTH,
        right=1 - right / WIDTH,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=(left + right) / (WIDTH / columns - left - right),
        hspace=(bottom + top) / (height / rows - bottom - top),
    )


def _draw_layer(axes: Any, result: Record, name: str, cut: Slice | None = None) -> None:
    outline = None
    if STYLES[name].diverging:
        outline = result.permittivity - (
            0 if result.permittivity_change is None else result.permittivity_change
        )
    draw_map(axes, result.grid, getattr(result, name), STYLES[name], cut, outline)
    if result.regions and name in ("permittivity", "conductivity"):
        draw_regions(axes, result.grid, result.regions.outlines, result.regions.owners)


def _draw_volume(
    figure: Figure | SubFigure, result: Record, names: list[str], slices: Mapping[str, float]
) -> None:
    change = result.permittivity_change if result.indicator is None else result.indicator
    sizes = np.abs(result.contrast if change is None else change.T)
    cuts, cells = (
        volumes.slices_through(result.grid, sizes, slices),
        figure.add_gridspec(len(names), 4),
    )
    for row, name in enumerate(names):
        for column, cut in enumerate(cuts):
            _draw_layer(figure.add_subplot(cells[row, column]), result, name, cut)
    volumes.draw_surface(figure.add_subplot(cells[:, 3], projection="3d"), result.grid, sizes)


def _band(result: Record) -> str:
    frequencies = result.frequencies
    ends = dict.fromkeys(f"{end / 1e9:.4g}" for end in frequencies[[0, -1]])
    shown = f", shown at {gigahertz(result.dispersion.reference)}" if result.dispersion else ""
    return f"{'–'.join(ends)} GHz{shown}"
