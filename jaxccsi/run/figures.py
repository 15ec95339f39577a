"""The figures of a result and of a calibration."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.gridspec import GridSpec
from scipy.ndimage import gaussian_filter

from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.files import replacing
from jaxccsi.base.version import NEWEST_VERSION
from jaxccsi.instrument.ports import PortFit
from jaxccsi.run.figure_files import file_format, save_signed
from jaxccsi.run.record import Assessment, Record, Verdict
from jaxccsi.scene.grid import Grid, corners_of
from jaxccsi.scene.image import (
    CONDUCTIVITY,
    PERMITTIVITY,
    Slice,
    Style,
    draw_map,
    draw_regions,
)
from jaxccsi.scene.units import frequency_unit, hertz, length, length_unit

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
    "permittivity_std": Style("Uncertainty of permittivity", "standard deviation", "cividis"),
    "conductivity_std": Style("Uncertainty of conductivity", "standard deviation (S/m)", "cividis"),
    "point_spread": Style("Point spread", "of its peak", "RdBu_r", True),
    "indicator": Style("Where echoes come from", "indicator (no unit)", "bone_r"),
}
VERDICTS = {
    Verdict.PLAUSIBLE: "plausible",
    Verdict.UNCERTAIN: "UNCERTAIN",
    Verdict.FALSE: "LIKELY A FALSE SOLUTION",
}
LINE_HEIGHT, LETTERS_PER_INCH, MOST_LINES = 0.18, 14, 12  # of the remarks below a figure


SURFACE_LEVEL = 0.45  # of the peak contrast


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
    sheet = above_remarks(
        figure, _remarks(result), WIDTH * (1.4 if is_volume else 1), height + PANEL_HEIGHT
    )
    upper, lower = sheet.subfigures(2, height_ratios=(height, PANEL_HEIGHT), squeeze=False)[:, 0]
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
    convergence(row[0], result)
    title = _title(result)
    if result.assessment:
        comparison(row[1], result.assessment, result.frequencies)
        fit(row[2], result.assessment, result.frequencies)
        title += f" · {VERDICTS[result.assessment.verdict]}"
    top = {} if is_volume else {"y": 1 - 0.05 / figure.get_figheight()}
    # A file's name is text, never mathematics.
    figure.suptitle(drawable(title), parse_math=False, usetex=False, **top)


def _draw_places(figure: Figure, result: Record, slices: Mapping[str, float]) -> None:
    figure.set_layout_engine("constrained")
    if result.grid.z is None:
        sheet = above_remarks(figure, _remarks(result), 0.7 * WIDTH, 1.3 * MAP_HEIGHT)
        _draw_layer(sheet.add_subplot(), result, "indicator")
    else:
        sheet = above_remarks(figure, _remarks(result), 1.4 * WIDTH, 1.4 * SLICE_HEIGHT)
        _draw_volume(sheet, result, ["indicator"], slices)
    title = f"{drawable(_title(result))}\nPLACES, NOT MATERIALS"
    figure.suptitle(title, parse_math=False, usetex=False)


def above_remarks(
    figure: Figure, remarks: Sequence[str], width: float, height: float
) -> Figure | SubFigure:
    """Write what was found and what is doubted at the bottom. Returns the room above that."""
    wrap = partial(textwrap.wrap, width=int(LETTERS_PER_INCH * width))
    lines = [drawable(line) for remark in remarks for line in wrap(remark)][:MOST_LINES]
    strip = LINE_HEIGHT * (len(lines) + 1) * bool(lines)
    figure.set_size_inches(width, height + strip)
    if not lines:
        return figure
    above, below = figure.subfigures(2, height_ratios=(height, strip), squeeze=False)[:, 0]
    below.text(0.02, 0.5, "\n".join(lines), va="center", fontsize=9, parse_math=False, usetex=False)
    return above


def _remarks(result: Record) -> tuple[str, ...]:
    return result.assessment.remarks if result.assessment else ()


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
        slices_through(result.grid, sizes, slices),
        figure.add_gridspec(len(names), 4),
    )
    for row, name in enumerate(names):
        for column, cut in enumerate(cuts):
            _draw_layer(figure.add_subplot(cells[row, column]), result, name, cut)
    draw_surface(figure.add_subplot(cells[:, 3], projection="3d"), result.grid, sizes)


def _band(result: Record) -> str:
    frequencies = result.frequencies
    unit, size = frequency_unit(frequencies)
    ends = dict.fromkeys(f"{end / size:.4g}" for end in frequencies[[0, -1]])
    shown = f", shown at {hertz(result.dispersion.reference)}" if result.dispersion else ""
    return f"{'–'.join(ends)} {unit}{shown}"


def convergence(axes: Axes, result: Record) -> None:
    iterations = np.arange(1, len(result.cost) + 1)
    if len(result.stages) == 1:
        curves = {"cost": result.cost} | result.history
        curves.pop("monitor", None)
        marker = "." if len(iterations) < 20 else ""
        lines = [axes.plot(iterations, values, marker=marker)[0] for values in curves.values()]
        names = list(curves)
    else:
        kinds = np.array(result.solvers or result.stages)[result.stage]
        names = list(dict.fromkeys(kinds))
        lines = [
            axes.plot(iterations[kinds == name], result.cost[kinds == name], ".", ms=3)[0]
            for name in names
        ]
    legend = axes.legend(lines, [drawable(name) for name in names], fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    scale = "log" if result.cost.max(initial=0) > 0 else "linear"
    axes.set_title("Convergence", y=1)
    axes.set(xlabel="iteration", ylabel="cost", yscale=scale)
    if result.cost.min(initial=np.inf) < result.cost.max(initial=0) / 100:
        axes.minorticks_off()  # the decades are enough, and the rest slow to draw


def comparison(axes: Axes, assessment: Assessment, frequencies: np.ndarray) -> None:
    source = int(assessment.mask[-1].sum(axis=1).argmax())
    (used,) = np.nonzero(assessment.mask[-1, source])
    # The curve runs on past receivers that are left out regularly, and breaks at a blind sector.
    steps = np.diff(used)
    breaks = 1 + np.flatnonzero(steps > 2 * np.median(steps) if len(steps) else [])
    receivers = np.insert(used + 1.0, breaks, np.nan)
    for field, style, label in (
        (assessment.measured, ".", "measured"),
        (assessment.predicted, "-", "predicted"),
    ):
        sizes = np.insert(np.abs(field[-1, source, used]), breaks, np.nan)
        axes.plot(receivers, sizes, style, ms=3, label=label)
    unit, size = frequency_unit(frequencies)
    axes.set_title(f"Source {source + 1} at {frequencies[-1] / size:.4g} {unit}")
    quantity = "change in the field" if "change" in assessment.evidence else "scattered field"
    axes.set(xlabel="receiver", ylabel=f"|{quantity}|")
    axes.legend(fontsize="small")


def fit(axes: Axes, assessment: Assessment, frequencies: np.ndarray) -> None:
    unit, size = frequency_unit(frequencies)
    axes.plot(frequencies / size, 100 * assessment.misfit, "o-", label="misfit of the image")
    axes.plot(frequencies / size, 100 * assessment.noise, "s--", label="noise")
    axes.set_title("The image against the data", y=1)
    axes.set(xlabel=f"frequency ({unit})", ylabel="% of the scattered field")
    axes.set_ylim(bottom=0, top=1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def drawable(text: str) -> str:
    """Keep to what the default font has: Latin, Greek, Cyrillic and dashes."""
    return "".join(
        c if c.isprintable() and (ord(c) < 0x500 or c in "–—−") else "?" for c in text[:200]
    )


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
                f"The slice {name} = {length(position, 6)} misses the image, which spans "
                f"{length(low, like=grid.domain)} to {length(high, like=grid.domain)}. "
                " Check its unit."
            )
        layers[axis] = np.abs(grid.axes[axis] - position).argmin()
    return [Slice(axis, int(layers[axis])) for axis in (2, 1, 0)]


def draw_surface(axes: Any, grid: Grid, sizes: Float[np.ndarray, "x y z"]) -> None:
    from skimage.measure import marching_cubes

    unit, factor = length_unit(grid.domain, "m")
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


def draw_ports(figure: Figure, ports: PortFit) -> None:
    figure.set_size_inches(10.5, 7.5)
    figure.set_layout_engine("constrained")
    (places, misfits), (sizes, phases) = figure.subplots(2, 2)
    _draw_positions(places, ports)
    unit, size = frequency_unit(ports.frequencies)
    for levels, style, label in (
        (ports.misfit_before, "s--", "as drawn"),
        (ports.misfit, "o-", "as fitted"),
    ):
        misfits.semilogy(
            ports.frequencies / size, 100 * levels.clip(min=1e-9), style, ms=4, label=label
        )
    misfits.set(title="Misfit of the empty tank", xlabel=f"frequency ({unit})", ylabel="%")
    row = len(ports.frequencies) // 2
    for gains, marker, label in (
        (ports.sending[row], "^", "sending"),
        (ports.sensing[row], "v", "receiving"),
    ):
        (live,) = np.nonzero(gains)
        relative = (
            gains[live] / np.median(np.abs(gains[live])) * np.exp(-1j * np.angle(gains.sum()))
        )
        sizes.plot(live + 1, 20 * np.log10(np.abs(relative)), marker, label=label)
        phases.plot(live + 1, np.angle(relative, deg=True), marker, label=label)
    at = hertz(ports.frequencies[row])
    sizes.set(title=f"Gains at {at}, against the median", xlabel="port", ylabel="dB")
    phases.set(title=f"Phases at {at}, against the mean", xlabel="port", ylabel="degrees")
    for axes in (places, misfits, sizes, phases):
        axes.legend(fontsize="small", loc="center" if axes is places else "best")


def _draw_positions(axes: Any, ports: PortFit) -> None:
    stated, shifts = 1e3 * ports.stated[:, :2], 1e3 * (ports.positions - ports.stated)[:, :2]
    largest = np.abs(shifts).max()
    zoom = max(1, round(0.06 * np.ptp(stated) / largest)) if largest else 1
    axes.plot(*stated.T, "o", mfc="none", label="stated")
    axes.plot(*(stated + zoom * shifts).T, ".", label="fitted" + f", shift × {zoom}" * (zoom > 1))
    for number, position in enumerate(stated, 1):
        axes.annotate(
            number,
            position + 0.12 * (position - stated.mean(axis=0)),
            ha="center",
            va="center",
            fontsize="x-small",
        )
    axes.margins(0.12)
    axes.set(title="Antennas", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
