"""The figure of a self-calibration."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxccsi.physics.ports.fit import PortFit
from jaxccsi.scene.measurements import gigahertz


def draw_ports(figure: Figure, ports: PortFit) -> None:
    figure.set_size_inches(10.5, 7.5)
    figure.set_layout_engine("constrained")
    (places, misfits), (sizes, phases) = figure.subplots(2, 2)
    _draw_positions(places, ports)
    for levels, style, label in (
        (ports.misfit_before, "s--", "as drawn"),
        (ports.misfit, "o-", "as fitted"),
    ):
        misfits.semilogy(
            ports.frequencies / 1e9, 100 * levels.clip(min=1e-9), style, ms=4, label=label
        )
    misfits.set(title="Misfit of the empty tank", xlabel="frequency (GHz)", ylabel="%")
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
    at = gigahertz(ports.frequencies[row])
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
