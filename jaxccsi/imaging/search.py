"""Stages that decide which other stages run, and on which frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxccsi.forward.simulation import overall
from jaxccsi.imaging.descent import fitting_misfit, is_precise
from jaxccsi.imaging.estimate import Estimate, Run, Stage, resample
from jaxccsi.imaging.refinement import Refine
from jaxccsi.scene.measurements import evenly
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE

# A longer search in the same basin gains less than 3 %, so a later attempt would not help either.
REAL_GAIN = 0.97
TOO_DENSE = 2.0  # an image that is denser than any tissue must fit this much better to be kept


@dataclass(frozen=True)
class FromBest:
    """An attempt of ``FirstToFit`` that runs ``stage`` from the best attempt so far."""

    stage: Stage

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        return self.stage(estimate, run)


@dataclass(frozen=True)
class FirstToFit:
    """Try stages from the same start until one fits the data, and keep the best.

    An image fits if it leaves the noise, the instrument's errors and ``excess``, or hardly more
    than was left in the last band. The search also ends at an attempt that does no better.

    Args:
        attempts: The stages, the cheapest first.
        excess: Relative to the scattered field.
        persist: Go on after such an attempt, unless the instrument's errors are large.
    """

    attempts: Sequence[Stage]
    excess: float = 0.15
    persist: bool = False

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        tried: list[tuple[float, Estimate]] = []
        for attempt in self.attempts:
            mends = isinstance(attempt, FromBest) and tried
            outcome = attempt(min(tried, key=_rank)[1] if mends else estimate, run)
            misfit = outcome.misfit()
            no_better = any(misfit > REAL_GAIN * earlier for earlier, _ in tried)
            tried.append((misfit, outcome))
            if run.ended or self._suffices(misfit, estimate, outcome, run):
                break
            if no_better and not (self.persist and is_precise(outcome.problem, run)):
                break
        misfit, best = min(tried, key=_rank)
        rivals = [attempt[1] for attempt in tried if _rank(attempt) < ALIKE * _rank((misfit, best))]
        gaps = tuple(_distance(best, rival) for rival in rivals if rival is not best)
        return replace(best, accepted_misfit=misfit, disagreements=gaps or best.disagreements)

    def _suffices(self, misfit: float, start: Estimate, outcome: Estimate, run: Run) -> bool:
        if _is_too_dense(outcome):
            return False
        coarseness = features.grid_error(outcome.problem, outcome.image) if outcome.image else 0
        allowed = fitting_misfit(outcome.problem, run, max(self.excess, coarseness))
        # If a whole search left this misfit in the last band, another will not lower it here.
        return misfit <= max(allowed, ALIKE * start.accepted_misfit)


def _rank(tried: tuple[float, Estimate]) -> float:
    misfit, outcome = tried
    return misfit * (TOO_DENSE if _is_too_dense(outcome) else 1)


def _is_too_dense(outcome: Estimate) -> bool:
    return outcome.image is not None and features.is_too_dense(outcome.problem, outcome.image)


@dataclass(frozen=True)
class FrequencyContinuation:
    """Run ``first`` on the lowest frequencies, and ``then`` each time higher ones are added.

    Each band reaches ``growth`` times as high as the one before, has at most ``most`` frequencies,
    and gets its grid from ``refine``. An image whose misfit exceeds the noise by more than
    ``excess`` would mislead the next band, so ``first`` then starts afresh on the widest. On a
    rough instrument, where more search cannot lower the misfit, ``afresh`` takes its place.
    """

    first: Stage
    then: Stage
    growth: float = 1.7
    most: int = 4
    refine: Refine | None = Refine()  # noqa: RUF009 (it is frozen)
    excess: float = 0.3
    afresh: Stage | None = None

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        start, frequencies = estimate, estimate.data.frequencies

        def on_lowest(count: int, estimate: Estimate) -> Estimate:
            band = tuple(frequencies[evenly(count, self.most)].tolist())
            return estimate.on(self.refine.for_band(estimate, band) if self.refine else None, band)

        count = 0
        while count < len(frequencies) and not run.ended:
            if count and self._misleads(estimate, run):
                afresh = None if is_precise(estimate.problem, run) else self.afresh
                return (afresh or self.first)(on_lowest(len(frequencies), start), run)
            stage = self.then if count else self.first
            top = frequencies[max(count - 1, 0)]
            count = max(count + 1, np.sum(frequencies <= self.growth * top))
            estimate = stage(on_lowest(count, estimate), run)
        return estimate

    def _misleads(self, estimate: Estimate, run: Run) -> bool:
        errors = overall(run.error_levels(estimate.problem))
        return bool(estimate.misfit() > np.hypot(errors, self.excess))


@dataclass(frozen=True)
class AtLowest:
    """Run ``stage`` on the lowest frequency alone, where false solutions are fewest.

    ``refine`` gives it a grid, and then gives one to the band, to which the estimate returns.
    """

    stage: Stage
    refine: Refine = Refine()  # noqa: RUF009 (it is frozen)

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        band = estimate.problem.band
        estimate = self.stage(estimate.on(self.refine.grid(estimate, band[0]), band[:1]), run)
        return estimate if run.ended else estimate.on(self.refine.for_band(estimate, band), band)


@dataclass(frozen=True)
class ByBackground:
    """Run one stage ``in_air``, and another ``in_liquid``: where |ε| around is 2 or more."""

    in_air: Stage
    in_liquid: Stage

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        stage = self.in_air if features.is_in_air(estimate.problem) else self.in_liquid
        return stage(estimate, run)


@dataclass(frozen=True)
class ByInstrument:
    """Run one stage on ``precise`` data, and another on those of a ``rough`` instrument."""

    precise: Stage
    rough: Stage

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        return (self.precise if is_precise(estimate.problem, run) else self.rough)(estimate, run)


def _distance(best: Estimate, rival: Estimate) -> float:
    """Between two images, relative to the first one's contrast."""
    if best.image is None or rival.image is None:
        return 1.0
    kept, other = (
        np.asarray(best.problem.model.of(resample(image, best.problem).relative))
        for image in (best.image, rival.image)
    )
    return float(np.linalg.norm(kept - other) / (np.linalg.norm(kept) or 1))
