"""The figures and tables of the experiments."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxccsi as cs
from jaxccsi.reproduce.cases import Case, Lab

COLOURS = {"cc-csi": "tab:blue", "mr-csi": "tab:red", "csi": "tab:green"}


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.7)
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, lab: Lab, name: str) -> Path:
    figure.savefig(path := lab.folder / f"{name}.png", dpi=72)
    return path


def errors(result: cs.Result) -> tuple[np.ndarray, np.ndarray]:
    """The iterations at which the error was taken, and the error."""
    (taken,) = np.nonzero(np.isfinite(result.history["monitor"]))
    return taken + 1, result.history["monitor"][taken]


def error_curves(axes: Axes, lab: Lab, cases: Sequence[Case], methods: Sequence[str]) -> None:
    for case, style in zip(cases, ("-", "--"), strict=False):
        for method in methods:
            label = f"{method.upper()}, {case.data_label}"
            axes.plot(*errors(lab.result(case, method)), style, color=COLOURS[method], label=label)
    axes.set(
        title=f"{case.polarization.upper()}, {case.band_label}",
        xlabel="iteration",
        ylabel="error",
        ylim=(0, None),
    )
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small")


def images(pair: Sequence[Axes], result: cs.Result, title: str) -> None:
    layers = (
        (result.permittivity, r"$\varepsilon_r$", "viridis"),
        (result.conductivity, r"$\sigma$ (S/m)", "magma"),
    )
    for axes, (values, label, colours) in zip(pair, layers, strict=True):
        x_min, x_max, y_min, y_max = 1e3 * np.array(result.grid.domain)
        shown = axes.imshow(
            values,
            colours,
            origin="lower",
            extent=(x_min, x_max, y_min, y_max),
            interpolation="nearest",
        )
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
        axes.set_title(title, fontsize="medium")
        axes.figure.colorbar(shown, ax=axes, label=label)


def error_table(lab: Lab, name: str, cases: Sequence[Case], methods: Sequence[str]) -> Path:
    """Final errors; † marks an image that the package itself calls a likely false solution."""

    def entry(case: Case, method: str) -> str:
        result = lab.result(case, method)
        doubted = result.assessment is not None and result.assessment.likely_false
        return f"{errors(result)[1][-1]:.2f}{' †' * doubted}"

    rows = [
        [c.polarization.upper(), c.band_label, c.data_label, *(entry(c, m) for m in methods)]
        for c in cases
    ]
    return table(
        lab, name, ["", "Band", "Data", *(m if m == "auto" else m.upper() for m in methods)], rows
    )


def table(lab: Lab, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Path:
    lines = (f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
    (path := lab.folder / f"{name}.md").write_text("".join(lines), encoding="utf-8")
    return path
