"""The error of ``auto``: on measured files, at high contrast and on seeded phantoms."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxccsi as cs
from benchmarks import scenes
from benchmarks.report import header, row
from benchmarks.runs import kept, verdict
from jaxccsi.cli.reproduce import figures
from jaxccsi.cli.reproduce.lab import Lab
from jaxccsi.imaging.classics import PRESETS

FALSE_ABOVE, FAIR_BELOW = 0.5, 0.4  # errors
PHANTOM_SECONDS = 150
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


def high_contrast(folder: Path, data: Path, chosen: slice) -> None:
    def austria(*band: float) -> tuple[cs.Phantom, cs.Measurements]:
        exact = cs.read(data / "exact/austria_case2_te.csv").select(band or None)
        return cs.Phantom.named("austria2"), cs.add_noise(exact, 30)

    cases = {
        "Austria 2, TE, 0.1–0.2 GHz, 30 dB": (partial(austria, 1e8, 2e8), 1.2),
        "Austria 2, TE, 0.1–0.5 GHz, 30 dB": (austria, 1.2),
        **{
            f"Half-size Austria, TM, ε_r {e}, 20 dB": (partial(scenes.small_austria, e), 0.5)
            for e in (6, 7, 8, 9, 10, 11)
        },
        **{
            f"Three cylinders, {p.upper()}, ε_r 7 to 11, 30 dB": (
                partial(scenes.three_cylinders, p),
                0.75,
            )
            for p in ("tm", "te")
        },
    }
    header("Case", "Error", "Verdict", "Seconds")
    for index, (label, (scene, half)) in list(enumerate(cases.items()))[chosen]:
        phantom, measured = scene()
        problem = cs.Problem.from_measurements(
            measured, cs.choose_grid(measured, (-half, half, -half, half))
        )
        result = kept(
            folder, f"contrast{index}", partial(cs.invert, problem, adapt="cell", progress=False)
        )
        row(label, f"{result.error(phantom):.2f}", verdict(result), f"{result.seconds:.0f}")


def all_methods(folder: Path) -> None:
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
    cases.append(scenes.small_austria(7))
    grids = [cs.Grid.square(side, 40) for side in (1.0, 2.0, 1.0)]
    header("Method", "A faint disk", "Austria 1", "Half-size Austria, ε_r 7")
    for name, preset in PRESETS.items():
        cells = []
        for index, ((phantom, data), grid) in enumerate(zip(cases, grids, strict=True)):
            method, problem = preset(cs.Bounds()), cs.Problem.from_measurements(data, grid)
            count = 1024 if isinstance(method, cs.Method) or name == "som" else None
            result = kept(
                folder, f"{name}{index}", partial(cs.invert, problem, method, count, progress=False)
            )
            mark = " †" * result.assessment.likely_false
            seconds = f"{result.seconds:.0f}" if result.seconds >= 1 else "under 1"
            cells.append(f"{result.error(phantom):.2f}{mark} in {seconds} s")
        row(f"`{name}`", *cells)


def random_phantoms(folder: Path, seeds: range) -> None:
    header("Seed", "", "Error", "Within two deviations", "Verdict", "Seconds")
    rows = []
    for seed in seeds:
        phantom = scenes.random_shapes(np.random.default_rng(seed))
        result = kept(
            folder,
            f"phantom{seed}",
            lambda seed=seed: cs.invert(
                scenes.random_phantom(seed)[1], progress=False, stop=cs.TimeLimit(PHANTOM_SECONDS)
            ),
        )
        error, covered = result.error(phantom), scenes.coverage(result, phantom)
        rows.append((error, covered, result.assessment.verdict is not cs.Verdict.PLAUSIBLE))
        figures = f"{error:.2f}", f"{covered:.0%}", verdict(result), f"{result.seconds:.0f}"
        row(seed, result.settings["polarization"].upper(), *figures)
        if seed % 8 == 7:
            jax.clear_caches()
    errors, covered, doubted = map(np.array, zip(*rows, strict=True))
    fair, false = errors < FAIR_BELOW, errors > FALSE_ABOVE
    print(
        f"\nOf {len(errors)}: median error {np.median(errors):.2f}, worst {errors.max():.2f}. "
        f"{fair.sum()} under {FAIR_BELOW}, of which {np.sum(fair & doubted)} were doubted. "
        f"{false.sum()} above {FALSE_ABOVE}, of which {np.sum(false & ~doubted)} were not. "
        f"Within two deviations: {covered.mean():.0%} on average, "
        f"{covered[~doubted].mean():.0%} if plausible."
    )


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
