"""The panels on how a run converged, and how well its image fits."""

import numpy as np
from matplotlib.axes import Axes

from jaxccsi.results.record import Assessment, Record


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
    axes.set_title(
        f"Source {source + 1} at {frequencies[-1] / 1e9:.4g} GHz"
    )  # it clears an exponent
    quantity = "change in the field" if "change" in assessment.evidence else "scattered field"
    axes.set(xlabel="receiver", ylabel=f"|{quantity}|")
    axes.legend(fontsize="small")


def fit(axes: Axes, assessment: Assessment, frequencies: np.ndarray) -> None:
    axes.plot(frequencies / 1e9, 100 * assessment.misfit, "o-", label="misfit of the image")
    axes.plot(frequencies / 1e9, 100 * assessment.noise, "s--", label="noise")
    axes.set_title("The image against the data", y=1)
    axes.set(xlabel="frequency (GHz)", ylabel="% of the scattered field")
    axes.set_ylim(bottom=0, top=1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def drawable(text: str) -> str:
    """Keep to what the default font has: Latin, Greek, Cyrillic and dashes."""
    return "".join(
        c if c.isprintable() and (ord(c) < 0x500 or c in "–—") else "?" for c in text[:200]
    )
