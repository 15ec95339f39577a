"""The stages that fill an image's outline with one material."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Int
from scipy.ndimage import binary_dilation, binary_fill_holes, gaussian_filter, label

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.errors import InputError
from jaxccsi.base.progress import doing
from jaxccsi.forward import simulation
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import overall, predict
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import split_permittivity
from jaxccsi.scene.measurements import evenly
from jaxccsi.trust.features import is_in_air

# Each outline is drawn at a share of the typical peak, with its hollows filled or not. No single
# one suits both a hollow target and separate ones.
HULL, _, CORE = OUTLINES = (0.4, True), (0.52, False), (0.8, True)
TYPICAL_PEAK = 0.98  # a quantile of the image; its maximum is often a single false spot
MOST_PARTS = 3  # that get a material each
OPENING, KEPT_BY_OPENING = 0.02, 0.6  # a blur, of the longer side, and the level that survives it
EDGE_BLUR, IMAGE_BLUR = 0.5, 0.7  # in cells; a staircase edge would have resonances of its own

# The materials to try. A little loss keeps a resonance from hiding between two of them.
LOSS_TANGENT = 0.06
INDICES = np.arange(1.3, 3.8, 0.2)  # refractive, in air
LIQUID_PERMITTIVITIES = np.geomspace(4, 80, 12)
SCANNED = np.arange(1.8, 3.3, 0.2) ** 2 * (1 - 1j * LOSS_TANGENT)
METAL = 1 - 30j

TOLERANCE, MOST_STEPS, FREQUENCIES, SOURCES = 0.05, 150, 2, 6  # enough to rank the trials

Relative = Complex[np.ndarray, "*pixel"]  # the permittivity at the lowest frequency
Parts = Int[np.ndarray, "*pixel"]


@dataclass(frozen=True)
class Fill:
    """Replace the image by its own outline, filled with whichever material fits the data best.

    A false solution usually has the right outline, and the wrong number of waves inside it. Each of
    the largest separate parts gets a material of its own.

    Args:
        rank: Of the outlines that it draws, take the best (0), the second best (1), and so on.
    """

    rank: int = 0

    @doing("Filling the outline")
    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        if estimate.image is None:
            raise InputError("Fill needs an image. Put a ContrastSource stage before it.")
        trials = Trials(estimate.problem)
        relative = estimate.image.relative(estimate.problem.frequencies[0])
        outside, materials = trials.outside, trials.materials

        def filled(parts: Parts, values: list[complex]) -> Relative:
            return _filled(parts, outside, values)

        outlines = np.unique([_parts(relative, outside, *level) for level in OUTLINES], axis=0)
        scores = np.array(
            [[trials.misfit(filled(p, [value] * p.max())) for value in materials] for p in outlines]
        )
        chosen = np.argsort(scores.min(axis=1))[min(self.rank, len(outlines) - 1)]
        parts = outlines[chosen]
        values = [materials[scores[chosen].argmin()]] * parts.max()
        for index in range(len(values)) if len(values) > 1 else ():
            others = [[*values[:index], value, *values[index + 1 :]] for value in materials]
            values = min(others, key=lambda choice: trials.misfit(filled(parts, choice)))
        return estimate.with_contrast(trials.contrast(filled(parts, values)))


def material_fillings(estimate: Estimate) -> Iterator[Estimate]:
    """The image's hull, filled with ever denser materials."""
    assert estimate.image is not None
    trials = Trials(estimate.problem)
    relative, outside = estimate.image.relative(estimate.problem.band[0]), trials.outside
    hull, core = (_parts(relative, outside, *level).clip(max=1) for level in (HULL, CORE))
    # Without a metal among them, a dense dielectric would mimic one.
    yield estimate.with_contrast(trials.contrast(_filled(core, relative, [METAL])))
    in_air = is_in_air(trials.problem)
    for material in [outside * n for n in SCANNED] if in_air else trials.materials[::2]:
        yield estimate.with_contrast(trials.contrast(_filled(hull, outside, [material])))


class Trials:
    """Rank images quickly."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.outside = problem, np.asarray(problem.background).T

    @cached_property
    def _thinned(self) -> Problem:
        few = self.problem.at_sources(evenly(self.problem.mask.shape[1], SOURCES))
        incident = np.array(few.incident)
        incident[FREQUENCIES:] = 0  # which spares their solves
        return replace(few, incident=jax.device_put(incident))

    @property
    def materials(self) -> list[complex]:
        background = complex(self.outside.mean())
        if is_in_air(self.problem):
            return (background * INDICES**2 * (1 - 1j * LOSS_TANGENT)).tolist()
        return (LIQUID_PERMITTIVITIES * background / background.real).tolist()

    def without(self, relative: Relative, cells: Bool[np.ndarray, "*pixel"]) -> Relative:
        """With the background in these ``cells``, and in two cells around them."""
        return np.where(binary_dilation(cells, iterations=2), self.outside, relative)

    def contrast(self, relative: Relative) -> Contrast:
        problem = self.problem
        image = Image(problem.grid, *split_permittivity(relative, problem.frequencies[0]))
        empty = problem.image(problem.model.zero)
        changed = problem.grid.inside.T & ~np.isclose(relative, self.outside)
        return problem.model.of(lambda f: np.where(changed, image.relative(f), empty.relative(f)))

    def misfit(self, relative: Relative) -> float:
        data = predict(self._thinned, self.contrast(relative), None, TOLERANCE, MOST_STEPS).data
        return overall(simulation.misfit(self._thinned, data)[:FREQUENCIES])


def _filled(parts: Parts, around: Relative, values: list[Any]) -> Relative:
    return gaussian_filter(np.choose(parts, [around, *values]), EDGE_BLUR)


def _parts(relative: Relative, outside: Relative, level: float, solid: bool) -> Parts:
    """The separate solids of an image, numbered from 1 by size. The smallest share a number."""
    reflection = np.abs(relative - outside) / (np.abs(relative) + np.abs(outside))
    sizes = gaussian_filter(reflection, IMAGE_BLUR)
    marked = sizes > level * np.quantile(sizes, TYPICAL_PEAK)
    # Opening cuts the thin bridges by which a false solution joins separate objects.
    marked = (
        binary_fill_holes(marked)
        if solid
        else gaussian_filter(1.0 * marked, OPENING * max(marked.shape)) > KEPT_BY_OPENING
    )
    labels, count = label(marked)
    areas = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    ranks = np.minimum(np.argsort(np.argsort(-areas)) + 1, MOST_PARTS)
    return np.r_[0, ranks].astype(int)[labels]
