"""The figure of a result."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import replacing
from jaxccsi.io.versions import NEWEST_VERSION
from jaxccsi.results.record import Assessment, Record
from jaxccsi.scene.measurements import gigahertz

SIZE = (10.5, 7.5)
FORMATS = (".png", ".pdf", ".svg")


def show(result: Record) -> Figure:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=SIZE, layout="constrained")
    _draw_result(figure, result)
    if figure.canvas.required_interactive_framework:
        pyplot.show()
    else:
        pyplot.close(figure)  # a notebook shows the returned figure, and must not show it twice
    return figure


def save(result: Record, path: Path, overwrite: bool) -> Figure:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Cannot draw into {path}. End its name in {', '.join(FORMATS)}.")
    figure = Figure(figsize=SIZE, layout="constrained")
    _draw_result(figure, result)
    with replacing(path, overwrite) as scratch:
        metadata = {"Creator": f"jaxccsi, format version {NEWEST_VERSION}"}
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=100, metadata=metadata)
    return figure


def _draw_result(figure: Figure, result: Record) -> None:
    upper, lower = figure.subfigures(2, height_ratios=(3, 2), squeeze=False)[:, 0]
    result.draw(*upper.subplots(1, 2))
    panels = np.atleast_1d(lower.subplots(1, 3 if result.assessment else 1))
    _convergence(panels[0], result)
    parts = [str(result.settings.get(name, "")) for name in ("input", "method", "polarization")]
    title = " · ".join(filter(None, [*parts[:2], parts[2].upper(), _band(result.frequencies)]))
    if result.assessment:
        _comparison(panels[1], result.assessment, result.frequencies)
        _misfit(panels[2], result.assessment, result.frequencies)
        title += " · LIKELY A FALSE SOLUTION" * result.assessment.likely_false
    # A file's name is text, never mathematics.
    figure.suptitle(_drawable(title), parse_math=False, usetex=False)


def _convergence(axes: Axes, result: Record) -> None:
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
    legend = axes.legend(lines, [_drawable(name) for name in names], fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    scale = "log" if result.cost.max(initial=0) > 0 else "linear"
    axes.set(title="Convergence", xlabel="iteration", ylabel="cost", yscale=scale)


def _comparison(axes: Axes, assessment: Assessment, frequencies: np.ndarray) -> None:
    source = int(assessment.mask[-1].sum(axis=1).argmax())
    (heard,) = np.nonzero(assessment.mask[-1, source])
    # The curve runs on past receivers that are left out regularly, and breaks at a blind sector.
    steps = np.diff(heard)
    breaks = 1 + np.flatnonzero(steps > 2 * np.median(steps) if len(steps) else [])
    receivers = np.insert(heard + 1.0, breaks, np.nan)
    for field, style, label in (
        (assessment.measured, ".", "measured"),
        (assessment.predicted, "-", "predicted"),
    ):
        sizes = np.insert(np.abs(field[-1, source, heard]), breaks, np.nan)
        axes.plot(receivers, sizes, style, ms=3, label=label)
    title = f"Source {source + 1} at {gigahertz(frequencies[-1])}"
    axes.set(title=title, xlabel="receiver", ylabel="|scattered field|")
    axes.legend(fontsize="small")


def _misfit(axes: Axes, assessment: Assessment, frequencies: np.ndarray) -> None:
    axes.plot(frequencies / 1e9, 100 * assessment.misfit, "o-", label="misfit of the image")
    axes.plot(frequencies / 1e9, 100 * assessment.noise, "s--", label="noise")
    axes.set(
        title="Forward solve against the data",
        xlabel="frequency (GHz)",
        ylabel="% of the scattered field",
    )
    axes.set_ylim(bottom=0, top=1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def _band(frequencies: np.ndarray) -> str:
    lowest = f"{frequencies[0] / 1e9:.4g}–" if len(frequencies) > 1 else ""
    return lowest + gigahertz(frequencies[-1])


def _drawable(text: str) -> str:
    """Keep to what the default font has: Latin, Greek, Cyrillic and dashes."""
    return "".join(
        c if c.isprintable() and (ord(c) < 0x500 or c in "–—") else "?" for c in text[:200]
    )
