"""First runs of the command, on the cases that people wait for."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxccsi as cs
from benchmarks import scenes
from benchmarks.cases import TWIN_BAND
from benchmarks.report import header, row
from benchmarks.runs import command, compilations, verdict


class Wait(NamedTuple):
    name: str
    truth: cs.Phantom | None
    file: Callable[[], Path]
    options: tuple[str, ...] = ()


def first_runs(folder: Path, data: Path, chosen: slice) -> None:
    header("Case", "Cells", "Error", "Verdict", "Yardsticks", "GB", "Shapes", "Compilations")
    metal = Wait("rectTE_8f", None, lambda: next(data.glob("fresnel/rectTE_8f.*")))
    for name, truth, file, options in [*cases(folder, data), metal][chosen]:
        result, *costs = command(folder, f"first-{name}", "invert", file(), *options)
        error = f"{result.error(truth):.2f}" if truth else ""
        cells = " × ".join(map(str, result.grid.shape))
        row(name, cells, error, verdict(result), *costs, *compilations(folder, f"first-{name}"))


def cases(folder: Path, data: Path | None) -> list[Wait]:
    """Without the reference ``data``, simulations of the same targets stand in."""

    def written(name: str, make: Callable[[], cs.Measurements]) -> Path:
        if not (path := folder / f"{name}.nc").exists():
            cs.write(make(), path)
        return path

    def noisy(file: str, truth: cs.Phantom) -> Path:
        def make() -> cs.Measurements:
            exact = cs.read(data / file, background=truth.background) if data else _simulated(truth)
            return cs.add_noise(exact, 30, seed=5)

        return written(Path(file).stem + "-simulated" * (not data), make)

    twin, austria = map(cs.Phantom.named, ("foam-twin-diel", "austria2"))
    tank = partial(scenes.random_tank, 303)
    return [
        Wait(
            "FoamTwinDielTM",
            twin,
            lambda: data / "fresnel/FoamTwinDielTM.exp" if data else noisy("twin", twin),
            ("--frequencies", "7-10GHz"),
        ),
        Wait(
            "austria2-te",
            austria,
            partial(noisy, "exact/austria_case2_te.csv", austria),
            ("--domain=-1.2,1.2,-1.2,1.2m",),
        ),
        *(
            Wait(name, s, partial(noisy, f"exact3d/{name}.csv", s))
            for name, s in scenes.SPHERES.items()
        ),
        Wait("regions-te", tank()[0], partial(written, "tank", lambda: tank()[1]), ("--regions",)),
    ]


def _simulated(truth: cs.Phantom) -> cs.Measurements:
    if len(truth.extent) == 6:
        in_air = truth.background == cs.Medium()
        ends, directions = cs.dome(24, 0.3 if in_air else 0.11)
        band = np.array([2e9, 3e9, 4e9]) * (1 if in_air else 0.3)
        dipoles = {"transmitter_directions": directions, "receiver_directions": directions}
        setup = cs.experiment(band, ends, ends, background=truth.background, **dipoles)
    elif np.ptp(truth.extent) < 1:
        setup = cs.experiment(TWIN_BAND, cs.ring(18, 1.67), cs.ring(360, 1.67), gap=60)
    else:
        setup = cs.experiment(1e8 * np.arange(1, 6), cs.ring(12, 3), cs.ring(72, 3), "te", gap=60)
    return cs.measure(truth, setup, truth.grid(setup.frequencies[-1], 12))
