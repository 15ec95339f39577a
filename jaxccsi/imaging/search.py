"""Find an image that fits, from the lowest frequencies upward."""

from dataclasses import replace

import numpy as np

from jaxccsi.forward.simulation import overall
from jaxccsi.imaging.descent import is_precise
from jaxccsi.imaging.drifting import with_gains
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.filling import Fill, material_fillings
from jaxccsi.imaging.judge import better, expected_misfit, fits, score_of
from jaxccsi.imaging.steps import (
    COARSE,
    OUTLINING,
    at_lowest,
    descend,
    descend_fully,
    outline,
    sharpen,
    through,
)
from jaxccsi.scene.measurements import evenly
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE

GROWTH, MOST_FREQUENCIES = 1.7, 4  # of each band: how much higher it reaches, and how many it has
MISLEADING = 0.3  # an image that misses the data by this, beyond the noise, misleads the next band
FIRST, FILLED, SCANNED = "the first image", "a filled outline", "a scan over materials"


def search(start: Estimate, run: Run) -> Estimate:
    frequencies = start.data.frequencies
    count = _next_count(frequencies, 0)
    best = _first_band(_on_lowest(start, count), run)
    while count < len(frequencies) and not run.ended:
        if best.misfit() > np.hypot(overall(run.error_levels(best.problem)), MISLEADING):
            return _afresh(_on_lowest(start, len(frequencies)), run)
        count = _next_count(frequencies, count)
        best = _later_band(_on_lowest(best, count), run, best.misfit())
    return best


def _next_count(frequencies: np.ndarray, count: int) -> int:
    return max(count + 1, int(np.sum(frequencies <= GROWTH * frequencies[max(count - 1, 0)])))


def _on_lowest(estimate: Estimate, count: int) -> Estimate:
    band = tuple(estimate.data.frequencies[evenly(count, MOST_FREQUENCIES)].tolist())
    return estimate.on(COARSE.for_band(estimate, band), band)


def _first_band(start: Estimate, run: Run) -> Estimate:
    return (_in_air if features.is_in_air(start.problem) else _in_liquid)(start, run)


def _in_air(start: Estimate, run: Run) -> Estimate:
    """Gauss-Newton from an empty image would be quicker in a volume, but leaves a ball hollow."""
    outlined = at_lowest(start, run, outline)
    best = _or_with_gains(replace(descend(outlined, run), origin=FIRST), run)
    if not _is_settled(best, run) and is_precise(best.problem, run):
        best = better(best, descend(at_lowest(outlined, run, material_scan), run), SCANNED, run)
    if not _is_settled(best, run):
        best = better(best, through(best, run, Fill(), COARSE, descend), FILLED, run)
    return best


def _in_liquid(start: Estimate, run: Run) -> Estimate:
    """Loss damps the multiple scattering, so Gauss-Newton from an empty image often succeeds."""
    best = _or_with_gains(replace(descend(start, run), origin=FIRST), run)
    if _is_settled(best, run):
        return best
    outlined = at_lowest(start, run, outline)
    best = better(best, through(outlined, run, Fill(), descend), FILLED, run)
    # Where the instrument's errors are large, a start that does no better shows that none will.
    if not _is_settled(best, run) and (best.origin == FILLED or is_precise(best.problem, run)):
        best = better(best, descend(at_lowest(outlined, run, material_scan), run), SCANNED, run)
    return best


def _later_band(start: Estimate, run: Run, misfit_before: float) -> Estimate:
    best = descend(start, run)
    # If a whole search left this misfit in the last band, another will not lower it here.
    if _is_settled(best, run, ALIKE * misfit_before):
        return best
    best = with_gains(best, run)
    if _is_settled(best, run) or not is_precise(best.problem, run):
        return best
    # A few sharpening steps give a better outline to fill than the image has.
    return better(best, through(at_lowest(start, run, sharpen), run, Fill(), descend), FILLED, run)


def _afresh(start: Estimate, run: Run) -> Estimate:
    """On all frequencies, where the low ones have misled."""
    if is_precise(start.problem, run) or not features.is_in_air(start.problem):
        return _first_band(start, run)
    # A few steps show the conductors, which the full run must know in order to keep them.
    outlined = through(outline(start, run, OUTLINING // 2), run, COARSE)
    return descend(descend(outlined, run, steps=4), run)


def _or_with_gains(best: Estimate, run: Run) -> Estimate:
    """Under a drift no start would fit, so that is tested before the others are tried."""
    return best if _is_settled(best, run) else with_gains(best, run)


def _is_settled(best: Estimate, run: Run, allowed: float = 0.0) -> bool:
    if run.ended:
        return True
    assert best.image
    is_likely = features.is_in_air(best.problem) or not features.is_too_dense(
        best.problem, best.image
    )
    return is_likely and (fits(best, run) or best.misfit() <= allowed)


def material_scan(estimate: Estimate, run: Run) -> Estimate:
    """Fill the image's hull with ever denser materials, and run Gauss-Newton from each.

    It finds a dense target only from a start with about the right number of waves inside. Such a
    start can also fit its own frequencies with a false image, but that image then misses the next
    one. So the outcomes are judged with that frequency added.
    """
    outcomes = []
    for filling in material_fillings(estimate):
        outcomes.append(descend_fully(filling, run))
        if run.ended:
            return min(outcomes, key=Estimate.misfit)
    wider = outcomes[0].on(None, estimate.data.frequencies[: len(estimate.problem.band) + 1])
    widened = [replace(wider, image=outcome.image, known_misfit=None) for outcome in outcomes]
    expected = min(expected_misfit(own, run) for own in widened)
    return outcomes[np.argmin([score_of(own, expected) for own in widened])]
