"""One function per experiment. Each yields the files that it writes."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxccsi as cs
from jaxccsi.reproduce import figures
from jaxccsi.reproduce.cases import Case, Lab

PAPER_METHODS = ("cc-csi", "mr-csi")
WIDE_BAND = (0.1, 0.5)
NO_MEASUREMENTS = (
    "Skipping the measured FoamTwinDiel{0}: no such file was found. "
    "Download FoamTwinDiel{0}.exp from the "
    "supplementary data of doi:10.1088/0266-5611/21/6/S09, and name its folder with --fresnel."
)


def austria(target: str, narrow_band: tuple[float, float], lab: Lab) -> Iterator[Path]:
    """Error against iteration, by polarization, band and noise level."""
    bands = [WIDE_BAND] if lab.quick else [WIDE_BAND, narrow_band]
    figure, axes = figures.panels(len(bands), 2, (4.6, 3.0))
    cases = []
    for row, band in zip(axes, bands, strict=True):
        for panel, polarization in zip(row, ("tm", "te"), strict=True):
            pair = [Case(target, polarization, band, snr) for snr in (30, 10)]
            figures.error_curves(panel, lab, pair, PAPER_METHODS)
            cases += pair
    yield figures.save(figure, lab, target)
    yield figures.error_table(lab, target, cases, (*PAPER_METHODS, "auto"))


def landscape(lab: Lab) -> Iterator[Path]:
    """CC-CSI's cost over the surface through the true and the two methods' solutions."""
    betas = np.linspace(-1.5, 1.5, 7 if lab.quick else 31)
    marks = {"true": (-1, 1), "CC-CSI": (0, 1), "MR-CSI": (1, 0)}
    figure, axes = figures.panels(1, 2, (4.8, 3.8))
    rows = []
    for panel, snr in zip(axes[0], (30, 10), strict=True):
        case = Case("austria1", "tm", WIDE_BAND, snr)
        problem = lab.problem(case)
        first, second = [
            (lab.result(case, m).contrast.astype(problem.incident.dtype), lab.total_field(case, m))
            for m in PAPER_METHODS
        ]
        truth = problem.contrast_of(case.phantom)
        true = truth, cs.simulate(problem, truth).total_field
        cost = cs.landscape(partial(_cost, problem), true, first, second, betas, betas)

        shown = panel.contourf(betas, betas, np.log10(cost).clip(max=1.5), 24)
        figure.colorbar(shown, ax=panel, label=r"$\log_{10}$ cost")
        for name, point in marks.items():
            panel.plot(*point, "o", color="white", mec="black")
            panel.annotate(
                name,
                point,
                (0, 7),
                textcoords="offset points",
                ha="center",
                bbox={"fc": "white", "alpha": 0.7, "lw": 0, "pad": 1},
            )
        panel.set(title=f"{snr} dB", xlabel=r"$\beta_1$", ylabel=r"$\beta_2$")
        rows.append(
            [
                f"{snr} dB",
                *(
                    f"{cost[np.abs(betas - b2).argmin(), np.abs(betas - b1).argmin()]:.3g}"
                    for b1, b2 in marks.values()
                ),
            ]
        )
    yield figures.save(figure, lab, "landscape")
    yield figures.table(lab, "landscape", ["Cost at", *marks], rows)


def stopping(lab: Lab) -> Iterator[Path]:
    """Error and cost against iteration, and where the stop rules end the run."""
    figure, axes = figures.panels(1, 2, (4.8, 3.2))
    rows = []
    for panel, snr in zip(axes[0], (30, 10), strict=True):
        case = Case("austria1", "te", WIDE_BAND, snr)
        full, stopped = lab.result(case, "cc-csi"), lab.result(case, "cc-csi", stop=True)
        (iterations, errors) = figures.errors(full)
        end = len(stopped.cost)
        end_error = figures.errors(stopped)[1][-1]
        panel.plot(iterations, errors, color="tab:blue")
        panel.plot(
            end,
            end_error,
            "o",
            color="black",
            label="the run ends here" if end == lab.iterations else "the stop rules end here",
        )
        panel.set(title=f"{snr} dB", xlabel="iteration", ylim=(0, 1))
        panel.set_ylabel("error", color="tab:blue")
        panel.legend()
        twin = panel.twinx()
        twin.semilogy(np.arange(1, len(full.cost) + 1), full.cost, color="tab:orange")
        twin.set_ylabel("cost", color="tab:orange")
        lowest = f"{errors.min():.2f} at {iterations[errors.argmin()]}"
        rows.append(
            [
                f"{snr} dB",
                lowest,
                f"{errors[-1]:.2f}",
                f"{full.cost[-1]:.3g}",
                f"{end_error:.2f} at {end}: {stopped.stop_reason}",
            ]
        )
    yield figures.save(figure, lab, "stopping")
    yield figures.table(
        lab,
        "stopping",
        ["", "Lowest error", "Final error", "Final cost", "Error with the stop rules"],
        rows,
    )


def twin(lab: Lab) -> Iterator[Path]:
    """FoamTwinDiel at 7 to 10 GHz, from the measured files and from noise-free simulations."""
    curves, curve_axes = figures.panels(1, 2, (4.6, 3.0))
    cases = []
    for polarization, curve_panel in zip(("tm", "te"), curve_axes[0], strict=True):
        measured, synthetic = (
            Case("foam-twin-diel", polarization, (7, 10), measured=m) for m in (True, False)
        )
        own = [measured, synthetic] if lab.measured_file(measured) else [synthetic]
        if measured not in own:
            print(NO_MEASUREMENTS.format(polarization.upper()), file=sys.stderr)
        figure, axes = figures.panels(len(own), 4, (3.3, 2.6))
        for row, case in zip(axes, own, strict=True):
            for pair, method in zip(row.reshape(2, 2), PAPER_METHODS, strict=True):
                figures.images(
                    pair,
                    lab.result(case, method),
                    f"{method.upper()}, {polarization.upper()}, {case.data_label}",
                )
        yield figures.save(figure, lab, f"twin_{polarization}")
        figures.error_curves(curve_panel, lab, [synthetic], PAPER_METHODS)
        cases += own
    yield figures.save(curves, lab, "twin_errors")
    yield figures.error_table(lab, "twin", cases, (*PAPER_METHODS, "auto"))


def easy(lab: Lab) -> Iterator[Path]:
    """Low frequencies and low contrast, where all three methods should converge."""
    methods = ("csi", "mr-csi", "cc-csi")
    cases = [Case("austria1", "tm", (0.1, 0.2), 30)]
    figure, axes = figures.panels(1, 1, (5.2, 3.4))
    figures.error_curves(axes[0, 0], lab, cases, methods)
    yield figures.save(figure, lab, "easy")
    yield figures.error_table(lab, "easy", cases, methods)
    # On the same band at high contrast it fails. Is the strength of its factor to blame?
    powers = ("mr-csi^0", "mr-csi^0.1", "mr-csi", "mr-csi^10")
    yield figures.error_table(lab, "mr_strength", [Case("austria2", "tm", (0.1, 0.2), 30)], powers)


def _cost(problem: cs.Problem, point: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The paper's solutions are (χ, e), with j = χ e."""
    contrast, field = point
    return cs.cc_csi().cost(problem, problem.fields(problem.spread(contrast) * field, contrast))


EXPERIMENTS: dict[str, Callable[[Lab], Iterator[Path]]] = {
    "austria1": partial(austria, "austria1", (0.3, 0.5)),
    "austria2": partial(austria, "austria2", (0.1, 0.2)),
    "landscape": landscape,
    "stopping": stopping,
    "twin": twin,
    "easy": easy,
}
