"""Sharp images beside their pixel images, and whether the regions' deviations are honest."""

from functools import partial
from pathlib import Path

import numpy as np

import jaxccsi as cs
from benchmarks.cases import Case
from benchmarks.report import header, row
from benchmarks.runs import command, kept
from benchmarks.scenes import coverage, random_tank
from benchmarks.suite import mark, prepared
from benchmarks.tanks import TANKS, tank_command
from benchmarks.worker import changed

QUANTITIES = "permittivity", "conductivity"


def matched(result: cs.Result, truth: cs.Phantom) -> np.ndarray:
    """For each region, the error and the deviation of its permittivity, then of its conductivity.

    Its truth is the material that fills most of it.
    """
    regions, (left, right, bottom, top) = result.regions, result.grid.domain
    points = np.meshgrid(np.linspace(left, right, 400), np.linspace(bottom, top, 400))
    true, labels = truth.at_frequency(result.reference_frequency).at(*points), 0 * points[0]
    for shape, number in zip(regions.phantom.shapes, regions.owners, strict=True):
        labels[shape.covers(*points)] = number
    rows = []
    for number in np.unique(labels)[1:].astype(int):
        values, counts = np.unique(true[:, labels == number], axis=1, return_counts=True)
        for name, value in zip(QUANTITIES, values[:, counts.argmax()], strict=True):
            found, deviation = (getattr(regions, name + own)[number] for own in ("", "_std"))
            rows.append((abs(found - value), deviation))
    return np.reshape(rows, (-1, 2, 2))


def reference(folder: Path, data: Path) -> None:
    header("Data", "Error", "Permittivity, within a radius of")
    for name, phantom in TANKS.items():
        result, *_ = command(folder, f"{name}-regions", *tank_command(data, name), "--regions")
        row(name, f"{result.error(phantom):.2f}", _found(result))
    for name in ("FoamDielExtTM", "FoamDielExtTE", "FoamTwinDielTM", "FoamTwinDielTE"):
        (path,) = data.glob(f"fresnel/{name}.*")
        result, *_ = command(folder, f"{name}-regions", "invert", path, "--regions")
        row(name, "", _found(result))


def seeded(folder: Path, seeds: range) -> None:
    """Of each 24 seeds, 12 are round, 8 have corners and waists, and 4 are graded."""
    header("Seed", "Body", "", "Pixels", "Cells covered", "Regions", "Their count")
    errors, numbers = [], [np.zeros((0, 2, 2))]
    for seed in seeds:
        kind = (["round"] * 12 + ["shaped"] * 8 + ["graded"] * 4)[(seed - 300) % 24]
        truth, data, pixels, sharp = both_images(folder, tank_case(f"{kind}-{seed}"))
        before, after = (own.error(truth) for own in (pixels, sharp))
        count = len(sharp.regions.names) - 1 if sharp.regions else "declined"
        count = count if kind == "graded" else f"{count} for {len(truth.shapes)}"
        figures = f"{before:.2f}", f"{coverage(pixels, truth):.0%}", f"{after:.2f}", count
        row(seed, kind, data.polarization.upper(), *figures)
        if kind != "graded":
            errors.append((before, after, after - before))
            numbers += [matched(sharp, truth)] if sharp.regions else []
    before, after, _ = np.median(errors, axis=0)
    print(f"\nMedian {after:.2f}, from {before:.2f}. Worst change {np.max(errors, 0)[2]:+.2f}.")
    for name, (miss, deviation) in zip(
        QUANTITIES, np.concatenate(numbers).transpose(1, 2, 0), strict=True
    ):
        print(
            f"Two deviations cover the {name} of {np.sum(miss <= 2 * deviation)} of {len(miss)} "
            f"regions. At the median, one is {np.median(deviation / miss):.1f} times the error."
        )


def tank_case(name: str) -> Case:
    """Named by its kind of body and its seed, as in round-300."""
    kind, seed = name.split("-")
    return Case("tank", name, partial(random_tank, int(seed), kind), False)


def both_images(
    folder: Path, case: Case, *changes: str
) -> tuple[cs.Phantom, cs.Measurements, cs.Result, cs.Result]:
    """The truth and the data, the pixels, and the regions with some rules changed."""
    truth, data = prepared(folder / "data", case), cs.read(folder / f"data/{case.name}.nc")
    pixels = kept(folder, case.name, partial(cs.invert, data, progress=False))
    with changed(changes):
        name = f"{case.name}-regions{mark(changes)}"
        return truth, data, pixels, kept(folder, name, partial(_sharpened, data, pixels))


def _sharpened(data: cs.Measurements, pixels: cs.Result) -> cs.Result:
    problem = cs.Problem.from_measurements(data, pixels.grid, material="subcell")
    return cs.invert(problem, cs.stages.Regions(), initial=pixels, progress=False)


def _found(result: cs.Result) -> str:
    if (regions := result.regions) is None:
        return f"none: {result.settings['no_regions']}"
    x, y = regions.outlines.T
    radii = 1e3 * np.sqrt(np.sum(x * np.roll(y, -1, 0) - y * np.roll(x, -1, 0), axis=0) / 2 / np.pi)
    values = (own[regions.owners] for own in (regions.permittivity, regions.permittivity_std))
    return "; ".join(
        f"{v:.2f} ± {s:.2g} in {r:.1f} mm" for v, s, r in zip(*values, radii, strict=True)
    )
