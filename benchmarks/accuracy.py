"""The error of ``auto``: on the paper's cases, on measured files and on random phantoms."""

import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from jaxccsi.reproduce import figures
from jaxccsi.reproduce.cases import AUSTRIA1, AUSTRIA2, TWIN, Case
from jaxccsi.reproduce.lab import Lab

PHANTOM_SEEDS = range(100, 120)
FAILED_ABOVE = 0.6  # an error beyond which an image counts as false
TARGETS = {"foamtwindiel": "foam-twin-diel", "foamdielext": "foam-diel-ext", "dieltm": "diel"}


def paper_cases(folder: Path, fresnel: Path | None) -> None:
    lab = Lab(folder, fresnel=fresnel)
    cases = [Case(TWIN, p, (7, 10), measured=True) for p in ("tm", "te")]
    cases = [case for case in cases if lab.measured_file(case)]
    cases += [
        Case(AUSTRIA1, p, band, snr)
        for snr in (30, 10)
        for p in ("tm", "te")
        for band in ((0.1, 0.5), (0.3, 0.5))
    ]
    cases += [Case(AUSTRIA2, "tm", band, 30) for band in ((0.1, 0.5), (0.1, 0.2))]
    header("Case", "auto: error", "seconds", "2048 × CC-CSI: error", "seconds")
    for case in cases:
        cells = []
        for run in ("auto", "cc-csi"):
            result = lab.result(case, run)
            cells += f"{case.error(result):.2f}", f"{result.seconds:.0f}"
        labels = case.scene.name, case.polarization.upper(), case.band_label, case.data_label
        row(", ".join(labels), *cells)


def fresnel_files(folder: Path, fresnel: Path) -> None:
    paths = sorted(path for path in fresnel.iterdir() if path.suffix in (".exp", ".txt"))
    figure, axes = figures.panels(-(-len(paths) // 2), 4, (3.6, 2.5))
    header("File", "Rods", "Foam", "Peak σ (S/m)", "Misfit", "Noise", "Warnings")
    for path, pair in zip(paths, axes.reshape(-1, 2), strict=False):
        result = _kept(folder, path.stem, lambda path=path: cs.invert(cs.read(path)))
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
            _doubts(result),
        )
    print(f"\nWrote {figures.save(figure, Lab(folder), 'fresnel')}")


def random_phantom(seed: int) -> tuple[cs.Phantom, cs.Measurements]:
    """One to four shapes of permittivity 1.3 to 6, at 15 to 35 dB, in TM or TE."""
    rng = np.random.default_rng(seed)
    shapes = []
    for _ in range(rng.integers(1, 5)):
        centre, size = tuple(rng.uniform(-0.45, 0.45, 2)), rng.uniform(0.15, 0.4)
        medium = cs.Medium(np.exp(rng.uniform(np.log(1.3), np.log(6))), rng.uniform(0, 0.008))
        corners = cs.ring(rng.integers(3, 7), 1.2 * size, rng.uniform(0, 360), centre)
        options = (
            cs.Disk(centre, size, medium),
            cs.Ring(centre, size / 2, size, medium),
            cs.Rectangle(centre, (2 * size, size), medium, rng.uniform(0, 180)),
            cs.Polygon(corners.tolist(), medium),
        )
        shapes.append(options[rng.integers(4)])
    phantom, frequencies = cs.Phantom(shapes), 1e8 * (rng.integers(1, 4) + np.arange(3))
    setup = cs.experiment(
        frequencies, cs.ring(12, 3.0), cs.ring(72, 3.0), ("tm", "te")[seed % 2], gap=60
    )
    data = cs.measure(phantom, setup, phantom.grid(frequencies[-1]))
    return phantom, cs.add_noise(data, rng.uniform(15, 35), seed)


def random_phantoms(folder: Path) -> None:
    header("Seed", "", "Error", "Warnings")
    errors, warned = [], []
    for seed in PHANTOM_SEEDS:
        phantom, data = random_phantom(seed)
        result = _kept(folder, f"phantom{seed}", lambda data=data: cs.invert(data))
        errors.append(result.error(phantom))
        warned.append(result.assessment.likely_false)
        row(seed, data.polarization.upper(), f"{errors[-1]:.2f}", _doubts(result))
        jax.clear_caches()  # every phantom has grids of its own
    failed = np.array(errors) > FAILED_ABOVE
    print(
        f"\nMedian error {np.median(errors):.2f}, worst {max(errors):.2f}; "
        f"{failed.sum()} above {FAILED_ABOVE}."
    )
    print(
        f"The warning of a false solution was given {sum(warned)} times, and was right in "
        f"{np.sum(failed == warned)} of {len(errors)} runs."
    )


def _kept(folder: Path, name: str, invert: Callable[[], cs.Result]) -> cs.Result:
    if not (path := folder / "runs" / f"{name}_auto.nc").exists():
        with warnings.catch_warnings(action="ignore", category=cs.QualityWarning):
            invert().save(path)
    return cs.load(path)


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


def _doubts(result: cs.Result) -> str:
    words = {
        "false solution": "false solution",
        "edge": "edge",
        "coarse": "coarse grid",
        "converge": "unconverged",
        "not explain": "poor frequency",
        "cannot come": "noisy",
    }
    return ", ".join(
        label for key, label in words.items() if any(key in w for w in result.assessment.warnings)
    )
