"""The error of ``auto``: on measured files, and that of every method on four scenes."""

from functools import partial
from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks import scenes
from benchmarks.report import header, row
from benchmarks.runs import kept, verdict
from jaxccsi.cli.reproduce import figures
from jaxccsi.cli.reproduce.lab import Lab
from jaxccsi.imaging.classics import PRESETS

FALSE_ABOVE, FAIR_BELOW = 0.5, 0.4  # errors
MARKS = {cs.Verdict.PLAUSIBLE: "", cs.Verdict.UNCERTAIN: " ?", cs.Verdict.FALSE: " †"}
TARGETS = {"foamtwindiel": "foam-twin-diel", "foamdielext": "foam-diel-ext", "dieltm": "diel"}


def fresnel_files(folder: Path, fresnel: Path) -> None:
    paths = sorted(path for path in fresnel.iterdir() if path.suffix in (".exp", ".txt"))
    figure, axes = figures.panels(-(-len(paths) // 2), 4, (3.6, 2.5))
    header("File", "Rods", "Foam", "Peak σ (S/m)", "Misfit", "Noise", "Verdict")
    for path, pair in zip(paths, axes.reshape(-1, 2), strict=False):
        result = kept(folder, path.stem, lambda path=path: cs.invert(cs.read(path), progress=False))
        figures.images(pair, result, path.stem)
        target = next(
            (name for start, name in TARGETS.items() if path.stem.lower().startswith(start)), None
        )
        levels = (
            f"{100 * np.sqrt(np.mean(x**2)):.0f} %"
            for x in (result.assessment.misfit, result.assessment.noise)
        )
        row(
            path.stem,
            *_materials(result, target),
            f"{result.conductivity.max():.2g}",
            *levels,
            verdict(result),
        )
    print(f"\nWrote {figures.save(figure, Lab(folder), 'fresnel')}")


def all_methods(folder: Path, chosen: slice) -> None:
    setup = partial(
        cs.experiment, transmitters=cs.ring(12, 3.0), receivers=cs.ring(72, 3.0), gap=60
    )
    faint, austria = (
        cs.Phantom([cs.Disk((0.1, 0), 0.3, cs.Medium(1.2))]),
        cs.Phantom.named("austria1"),
    )
    cases = [
        (phantom, cs.add_noise(cs.measure(phantom, setup([3e8, 4e8, 5e8]), phantom.grid(5e8)), 30))
        for phantom in (faint, austria)
    ]
    cases += map(scenes.austria_at_one_frequency, (2, 3))
    grids = [cs.Grid.square(side, 48) for side in (1.0, 2.0, 2.0, 2.0)]
    header("Method", "A faint disk", "Austria 1", *(f"At one frequency, ε_r {e}" for e in (2, 3)))
    for name, preset in list(PRESETS.items())[chosen]:
        cells = []
        for index, ((phantom, data), grid) in enumerate(zip(cases, grids, strict=True)):
            method, problem = preset(cs.Bounds()), cs.Problem.from_measurements(data, grid)
            count = 1024 if isinstance(method, cs.Method) or name == "som" else None
            result = kept(
                folder, f"{name}{index}", partial(cs.invert, problem, method, count, progress=False)
            )
            mark = MARKS[result.assessment.verdict]
            cells.append(f"{result.error(phantom):.2f}{mark}")
        row(f"`{name}`", *cells)


def _materials(result: cs.Result, target: str | None) -> tuple[str, str]:
    """The mean permittivity of each rod and of the foam, 5 mm inside the named phantom's edges."""
    if target is None:
        return "", ""
    x, y = np.meshgrid(result.grid.x, result.grid.y)
    disks = cs.Phantom.named(target).shapes
    depths = [disk.radius - np.hypot(x - disk.centre[0], y - disk.centre[1]) for disk in disks]
    rods = [
        depth for disk, depth in zip(disks, depths, strict=True) if disk.medium.permittivity > 2
    ]
    foam = (depths[0] > 0.005) & (np.max(rods, axis=0) < -0.005)
    in_rods = ", ".join(f"{result.permittivity[depth > 0.005].mean():.2f}" for depth in rods)
    return in_rods, f"{result.permittivity[foam].mean():.2f}" if foam.any() else ""
