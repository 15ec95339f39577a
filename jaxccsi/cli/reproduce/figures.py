"""The experiments' figures, and their tables in Markdown."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxccsi as cs
from jaxccsi.cli.reproduce.lab import Case, Lab

COLOURS = {"cc-csi": "tab:blue", "mr-csi": "tab:red", "csi": "tab:green"}


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """``size`` is one panel's, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, lab: Lab, name: str) -> Path:
    figure.savefig(path := lab.runs / f"{name}.png", dpi=80)
    return path


def errors(result: cs.Result) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """The iterations at which the error was taken, and the error."""
    (taken,) = np.nonzero(np.isfinite(result.history["monitor"]))
    return taken + 1, result.history["monitor"][taken]


def error_curves(axes: Axes, lab: Lab, cases: Sequence[Case], runs: dict[str, str]) -> None:
    """One case, or two that differ in their noise."""
    for case, style in zip(cases, ("-", "--"), strict=False):
        for index, (run, label) in enumerate(runs.items()):
            colour = COLOURS.get(run, f"C{index + 4}")
            curve = errors(lab.result(case, run))
            axes.plot(*curve, style, color=colour, label=f"{label}, {case.data_label}")
    title = f"{case.polarization.upper()}, {case.band_label}"
    axes.set(title=title, xlabel="iteration", ylabel="error", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small")


def images(pair: Sequence[Axes], result: cs.Result, title: str) -> None:
    result.draw(*pair)
    for axes in pair:
        axes.set_title(title, fontsize="medium")


def cost_surface(
    axes: Axes,
    betas: Float[np.ndarray, " beta"],
    cost: Float[np.ndarray, "beta beta"],
    marks: dict[str, tuple[float, float]],
) -> None:
    shown = axes.contourf(betas, betas, np.log10(cost).clip(max=1.5), 24)
    axes.figure.colorbar(shown, ax=axes, label=r"$\log_{10}$ cost")
    box = {"fc": "white", "alpha": 0.7, "lw": 0, "pad": 1}
    for name, point in marks.items():
        axes.plot(*point, "o", color="white", mec="black")
        axes.annotate(name, point, (0, 7), textcoords="offset points", ha="center", bbox=box)
    axes.set(xlabel=r"$\beta_1$", ylabel=r"$\beta_2$")


def error_and_cost(axes: Axes, result: cs.Result) -> None:
    axes.plot(*errors(result), color="tab:blue")
    axes.set(xlabel="iteration", ylim=(0, 1))
    axes.set_ylabel("error", color="tab:blue")
    right = axes.twinx()
    right.semilogy(np.arange(1, len(result.cost) + 1), result.cost, color="tab:orange")
    right.set_ylabel("cost", color="tab:orange")


def final_error(case: Case, result: cs.Result) -> str:
    """† marks an image that the package itself calls a likely false solution."""
    doubted = result.assessment is not None and result.assessment.likely_false
    return f"{case.error(result):.2f}{' †' * doubted}"


def final_errors(lab: Lab, name: str, cases: Sequence[Case], runs: dict[str, str]) -> Path:
    """One row per case, and one column per run, under the heading that ``runs`` gives it."""
    rows = []
    for case in cases:
        errors = [final_error(case, lab.result(case, run)) for run in runs]
        rows.append([case.polarization.upper(), case.band_label, case.data_label, *errors])
    return save_table(lab, name, ["", "Band", "Data", *runs.values()], rows)


def save_table(lab: Lab, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Path:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    text = "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
    (path := lab.runs / f"{name}.md").write_text(text, encoding="utf-8")
    return path
