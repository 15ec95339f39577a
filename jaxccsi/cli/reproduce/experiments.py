"""The paper's experiments, one function for each. Each yields the files that it writes."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxccsi as cs
from jaxccsi.cli.reproduce import figures
from jaxccsi.cli.reproduce.lab import (
    AUSTRIA1,
    AUSTRIA2,
    FAINT_AUSTRIA,
    MR_POWERS,
    TWIN,
    Case,
    Lab,
    Scene,
)

PAPER = {"cc-csi": "CC-CSI", "mr-csi": "MR-CSI"}
WITH_AUTO = PAPER | {"auto": "auto"}
POLARIZATIONS = ("tm", "te")
SNRS = (30, 10)
WIDE_BAND, HIGH_BAND, LOW_BAND = (0.1, 0.5), (0.3, 0.5), (0.1, 0.2)
NO_MEASUREMENTS = (
    "Skipping the measured FoamTwinDiel{0}. Download FoamTwinDiel{0}.exp from the supplementary "
    "data of doi:10.1088/0266-5611/21/6/S09, and name its folder with --fresnel."
)


def austria(scene: Scene, narrow_band: tuple[float, float], lab: Lab) -> Iterator[Path]:
    """Error against iteration, by polarization, band and noise level."""
    bands = [WIDE_BAND] if lab.quick else [WIDE_BAND, narrow_band]
    figure, axes = figures.panels(len(bands), 2, (4.6, 3.0))
    cases = []
    for row, band in zip(axes, bands, strict=True):
        for panel, polarization in zip(row, POLARIZATIONS, strict=True):
            pair = [Case(scene, polarization, band, snr) for snr in SNRS]
            figures.error_curves(panel, lab, pair, PAPER)
            cases += pair
    yield figures.save(figure, lab, scene.name)
    yield figures.final_errors(lab, scene.name, cases, WITH_AUTO)


def landscape(lab: Lab) -> Iterator[Path]:
    """CC-CSI's cost over the surface through the true and the two methods' solutions."""
    betas = np.linspace(-1.5, 1.5, 7 if lab.quick else 31)
    marks = {"true": (-1.0, 1.0), "CC-CSI": (0.0, 1.0), "MR-CSI": (1.0, 0.0)}
    figure, axes = figures.panels(1, 2, (4.8, 3.8))
    rows = []
    for panel, snr in zip(axes[0], SNRS, strict=True):
        case = Case(AUSTRIA1, "tm", WIDE_BAND, snr)
        problem = lab.problem(case)
        truth = problem.contrast_of(case.scene.phantom)
        true = truth, cs.simulate(problem, truth).total_field
        first, second = (
            (lab.result(case, run).contrast.astype(truth.dtype), lab.total_field(case, run))
            for run in PAPER
        )
        cost = cs.landscape(partial(_cost, problem), true, first, second, betas, betas)
        figures.cost_surface(panel, betas, cost, marks)
        panel.set_title(case.data_label)
        nearest = np.abs(np.subtract.outer(list(marks.values()), betas)).argmin(axis=-1)
        rows.append([case.data_label, *(f"{cost[row, column]:.3g}" for column, row in nearest)])
    yield figures.save(figure, lab, "landscape")
    yield figures.save_table(lab, "landscape", ["Cost at", *marks], rows)


def stopping(lab: Lab) -> Iterator[Path]:
    """Error and cost against iteration, and where the stop rules end the run."""
    figure, axes = figures.panels(1, 2, (4.8, 3.2))
    rows = []
    for panel, snr in zip(axes[0], SNRS, strict=True):
        case = Case(AUSTRIA1, "te", WIDE_BAND, snr)
        full, stopped = lab.result(case, "cc-csi"), lab.result(case, "cc-csi_stopped")
        end, error = len(stopped.cost), case.error(stopped)
        figures.error_and_cost(panel, full)
        label = "the stop rules end here" if end < lab.iterations else "no stop rule ends the run"
        panel.plot(end, error, "o", color="black", label=label)
        panel.set_title(case.data_label)
        panel.legend()
        iterations, errors = figures.errors(full)
        lowest = f"{errors.min():.2f} at {iterations[errors.argmin()]}"
        at_the_end = f"{errors[-1]:.2f}", f"{full.cost[-1]:.3g}"
        rows.append([case.data_label, lowest, *at_the_end, f"{error:.2f} at {end}"])
    yield figures.save(figure, lab, "stopping")
    header = ["", "Lowest error", "Final error", "Final cost", "Error at the stop"]
    yield figures.save_table(lab, "stopping", header, rows)


def twin(lab: Lab) -> Iterator[Path]:
    """FoamTwinDiel at 7 to 10 GHz, from the measured files and from noise-free simulations."""
    curves, curve_axes = figures.panels(1, 2, (4.6, 3.0))
    cases = []
    for polarization, curve_panel in zip(POLARIZATIONS, curve_axes[0], strict=True):
        measured = Case(TWIN, polarization, (7, 10), measured=True)
        synthetic = Case(TWIN, polarization, (7, 10))
        compared = [measured, synthetic] if lab.measured_file(measured) else [synthetic]
        if measured not in compared:
            print(NO_MEASUREMENTS.format(polarization.upper()), file=sys.stderr)
        figure, axes = figures.panels(len(compared), 4, (3.6, 2.5))
        for row, case in zip(axes, compared, strict=True):
            for pair, (run, label) in zip(row.reshape(2, 2), PAPER.items(), strict=True):
                title = f"{label}, {polarization.upper()}, {case.data_label}"
                figures.images(pair, lab.result(case, run), title)
        yield figures.save(figure, lab, f"twin_{polarization}")
        figures.error_curves(curve_panel, lab, [synthetic], PAPER)
        cases += compared
    yield figures.save(curves, lab, "twin_errors")
    yield figures.final_errors(lab, "twin", cases, WITH_AUTO)


def easy(lab: Lab) -> Iterator[Path]:
    """A faint Austria, on which every method converges and MR-CSI's factor should pay."""
    cases = [Case(FAINT_AUSTRIA, "tm", WIDE_BAND, 30)]
    runs = {"csi": "CSI", "mr-csi": "MR-CSI", "cc-csi": "CC-CSI"}
    figure, axes = figures.panels(1, 1, (5.2, 3.2))
    figures.error_curves(axes[0, 0], lab, cases, runs)
    yield figures.save(figure, lab, "easy")
    yield figures.final_errors(lab, "easy", cases, runs)


def mr_factor(lab: Lab) -> Iterator[Path]:
    """Where MR-CSI does worse than the paper says: is the strength of its factor to blame?"""
    cases = [Case(AUSTRIA2, polarization, LOW_BAND, 30) for polarization in POLARIZATIONS]
    cases = cases[:1] if lab.quick else cases
    runs = {f"mr-csi_power{power:g}": f"power {power:g}" for power in MR_POWERS}
    runs |= {"mr-csi": "power 1"}
    figure, axes = figures.panels(1, len(cases), (4.6, 3.0))
    for panel, case in zip(axes[0], cases, strict=True):
        figures.error_curves(panel, lab, [case], runs)
    yield figures.save(figure, lab, "mr-factor")
    yield figures.final_errors(lab, "mr-factor", cases, runs)


def _cost(problem: cs.Problem, point: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The paper's solutions are (χ, e), with j = χ e."""
    contrast, field = point
    return cs.cc_csi().cost(problem, problem.fields(problem.spread(contrast) * field, contrast))


class Experiment(NamedTuple):
    run: Callable[[Lab], Iterator[Path]]
    figures: tuple[str, ...] = ()  # their names, if not the experiment's own


EXPERIMENTS = {
    "austria1": Experiment(partial(austria, AUSTRIA1, HIGH_BAND)),
    "austria2": Experiment(partial(austria, AUSTRIA2, LOW_BAND)),
    "landscape": Experiment(landscape),
    "stopping": Experiment(stopping),
    "twin": Experiment(twin, ("twin_tm", "twin_te", "twin_errors")),
    "easy": Experiment(easy),
    "mr-factor": Experiment(mr_factor),
}


def files(names: Sequence[str]) -> list[str]:
    """The names of the figures and tables that these experiments make."""
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise cs.InputError(
            f"There is no experiment {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}."
        )
    figures = [f"{figure}.png" for name in names for figure in EXPERIMENTS[name].figures or [name]]
    return figures + [f"{name}.md" for name in names]


def prepare(folder: Path, *, quick: bool = False, fresnel: Path | None = None) -> Lab:
    """The lab in a folder. Its experiments write only into its ``runs``."""
    if fresnel is not None and not fresnel.is_dir():
        raise cs.InputError(
            f"{fresnel} is not a folder. Name the one that holds the Fresnel files."
        )
    lab = Lab(folder / "quick" if quick else folder, quick, fresnel)
    try:
        lab.runs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cs.InputError(
            f"Cannot make {lab.runs}: {error.strerror}. Choose another folder."
        ) from None
    return lab
