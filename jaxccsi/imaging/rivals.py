"""Other bodies that could explain the data as well as an image that fits."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool
from scipy.ndimage import binary_dilation, distance_transform_edt, gaussian_filter, label
from scipy.spatial import ConvexHull

from jaxccsi.cost.bounds import Bounds
from jaxccsi.imaging.descent import is_precise
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.filling import Relative, Trials
from jaxccsi.imaging.judge import better, fits
from jaxccsi.imaging.refilling import refillings
from jaxccsi.imaging.steps import OUTLINING, at_lowest, descend, outline
from jaxccsi.trust import features
from jaxccsi.trust.bodies import Body, bodies, has_spikes, may_skip_cycles
from jaxccsi.trust.rivals import UNLIKE, distance

MOST_ROUNDS = 4
STEPS, TOLERANCE = 25, 0.02  # of Gauss-Newton from a rival's start
# In a stack of more values a run takes minutes, so a start with a higher misfit gets none.
LARGE, HOPELESS = 400_000, 0.8
HOLLOWING = 300  # iterations of CC-CSI, before each time that a hull's faintest third is emptied
CONDUCTOR = 1 - 1000j  # relative to the background
Marks = Bool[np.ndarray, "*pixel"]


def challenged(best: Estimate, start: Estimate, run: Run) -> Estimate:
    """The best of the image and its rivals. The search began with ``start``."""
    if best.image is None:
        return best
    if may_skip_cycles(best.problem, best.image, best.data.frequencies):
        best = _with_other_waves(best, run)
        if _is_suspect(best, run):
            band = best.problem.band
            longer = at_lowest(
                start.on(None, band), run, partial(outline, iterations=4 * OUTLINING)
            )
            best = better(best, _descend(longer, run), "a longer run of CC-CSI", run)
        if _is_suspect(best, run):
            best = _hollowed(best, run)
        if run.ended and best.inspection:
            return replace(best, inspection=best.inspection._replace(has_untried_rivals=True))
    return best if run.ended else _as_a_conductor(best, run)


def _descend(start: Estimate, run: Run) -> Estimate:
    return descend(start, run, steps=STEPS, tolerance=TOLERANCE)


def _is_suspect(best: Estimate, run: Run) -> bool:
    """Only such an image is worth the costly rivals."""
    assert best.image
    if run.ended or _is_large(best) or not is_precise(best.problem, run):
        return False
    return has_spikes(best.problem, best.image) or not fits(best, run)


def _is_large(estimate: Estimate) -> bool:
    return estimate.problem.incident.size > LARGE


def _with_other_waves(best: Estimate, run: Run) -> Estimate:
    """A narrow band tells the phase that a wave gathers in a body only up to whole turns."""
    for _ in range(MOST_ROUNDS):
        before = best
        for name, start in refillings(before, run):
            if run.ended:
                return best
            start = replace(start, known_misfit=start.misfit()) if _is_large(start) else start
            is_hopeless = (start.known_misfit or 0) > HOPELESS
            best = better(best, start if is_hopeless else _descend(start, run), name, run)
        assert before.image and best.image
        if distance(best.problem, best.image, before.image) < UNLIKE / 2:
            break
    return best


def _hollowed(best: Estimate, run: Run) -> Estimate:
    """Carve a hull of one material. Its bound keeps out the thin spikes of false images."""
    problem, trials = best.problem, Trials(best.problem)
    assert best.image
    found: list[Body] = bodies(problem, best.image)
    hull, index = np.any([body.cells for body in found], axis=0), found[0].mean.real
    for value in (index * np.array([1.0, 1.15, 1.3])) ** 2:
        cells = hull
        for _ in range(3):
            filled = best.with_contrast(trials.contrast(np.where(cells, value, trials.outside)))
            carved = outline(replace(filled, bounds=_below(best, value)), run, HOLLOWING)
            if run.ended:
                return best
            assert carved.image
            levels = gaussian_filter(carved.image.permittivity, 1)
            cells = cells & (levels > np.quantile(levels[cells], 1 / 3))
        bounded = _descend(replace(carved, bounds=_below(best, 1.15 * value)), run)
        rival = _descend(replace(bounded, bounds=best.bounds), run)
        best = better(best, rival, "a hollow body", run)
        if not _is_suspect(best, run):
            break
    return best


def _below(estimate: Estimate, permittivity: float) -> Bounds:
    lowest, highest = estimate.bounds.permittivity
    return Bounds(
        (lowest, float(np.clip(permittivity, lowest, highest))), estimate.bounds.conductivity
    )


def _as_a_conductor(best: Estimate, run: Run) -> Estimate:
    """A necklace of very dense beads reflects as a solid conductor does."""
    problem, image = best.problem, best.image
    assert image
    if not (beads := features.beads(problem, image)).any():
        return best
    trials = Trials(problem)
    relative, solid = (
        image.relative(problem.band[0]),
        _convex(features.mirrors(problem, image, beads)),
    )
    rest = trials.without(relative, solid)
    depths = distance_transform_edt(solid)

    def filled(depth: int) -> Relative:
        return np.where(depths > depth, CONDUCTOR * np.abs(trials.outside), rest)

    start = min(map(filled, range(min(6, int(depths.max())))), key=trials.misfit)
    light = _below(best, max(3 * np.abs(trials.outside).max(), rest.real.max()))
    rival = _descend(replace(best.with_contrast(trials.contrast(start)), bounds=light), run)
    return better(best, replace(rival, bounds=best.bounds), "a conductor", run)


def _convex(marks: Marks) -> Marks:
    """The convex hull of each group of marked cells that are not far apart."""
    groups, count = label(binary_dilation(marks, iterations=max(marks.shape) // 12))
    cells, solid = np.indices(marks.shape).reshape(marks.ndim, -1).T, np.zeros(marks.size, bool)
    for group in range(1, count + 1):
        sides = ConvexHull(np.argwhere(binary_dilation(marks & (groups == group)))).equations
        solid |= (cells @ sides[:, :-1].T + sides[:, -1] < 1e-6).all(axis=1)
    return solid.reshape(marks.shape)
