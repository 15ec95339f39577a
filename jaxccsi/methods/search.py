"""Stages that decide which other stages run, and on which frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxccsi.methods.estimate import Estimate, Stage
from jaxccsi.methods.refinement import Refine
from jaxccsi.model.forward import overall
from jaxccsi.runtime.run import Run
from jaxccsi.scene.measurements import evenly

# Adding frequencies raises the misfit even of a true image, by up to this factor on measured data.
MISFIT_GROWTH = 1.4
# A longer search in the same basin gains less than 3 %, so a further one would be wasted too.
REAL_GAIN = 0.97


@dataclass(frozen=True)
class FirstToFit:
    """Try stages from the same start until one's misfit exceeds the noise by at most ``excess``.

    Measured data have errors that no image explains, so it also settles for a misfit close to the
    last band's, and gives up once an attempt does no better. The best attempt is kept.
    """

    attempts: Sequence[Stage]
    excess: float = 0.15

    _stored_as = "FirstToFit(attempts={}, excess={})"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        good_enough = max(
            _above_noise(self.excess, estimate, run), MISFIT_GROWTH * estimate.accepted_misfit
        )
        tried: list[tuple[float, Estimate]] = []
        for attempt in self.attempts:
            outcome = attempt(estimate, run)
            misfit = outcome.misfit()
            no_better = any(misfit > REAL_GAIN * earlier for earlier, _ in tried)
            tried.append((misfit, outcome))
            if run.ended or misfit <= good_enough or no_better:
                break
        misfit, best = min(tried, key=lambda pair: pair[0])
        return replace(best, accepted_misfit=misfit)


@dataclass(frozen=True)
class FrequencyContinuation:
    """Run ``first`` on the lowest frequencies, and ``then`` each time higher ones are added.

    Each band reaches ``growth`` times as high as the one before, has at most ``most`` frequencies,
    and gets its grid from ``refine``. An image whose misfit exceeds the noise by more than
    ``excess`` would mislead the next band, so ``first`` then starts afresh on the widest.
    """

    first: Stage
    then: Stage
    growth: float = 1.7
    most: int = 4
    refine: Refine | None = Refine()  # noqa: RUF009 (it is frozen)
    excess: float = 0.3

    _stored_as = (
        "FrequencyContinuation(first={}, then={}, growth={}, most={}, refine={}, excess={})"
    )

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        start, frequencies = estimate, estimate.data.frequencies

        def on_lowest(count: int, estimate: Estimate) -> Estimate:
            band = tuple(frequencies[evenly(count, self.most)].tolist())
            return estimate.on(self.refine.grid(estimate, band[-1]) if self.refine else None, band)

        count = 0
        while count < len(frequencies) and not run.ended:
            if count and estimate.misfit() > _above_noise(self.excess, estimate, run):
                return self.first(on_lowest(len(frequencies), start), run)
            stage = self.then if count else self.first
            top = frequencies[max(count - 1, 0)]
            count = max(count + 1, np.sum(frequencies <= self.growth * top))
            estimate = stage(on_lowest(count, estimate), run)
        return estimate


def _above_noise(excess: float, estimate: Estimate, run: Run) -> float:
    noise = overall(run.noise_levels(estimate.problem))
    return float(np.hypot(np.nan_to_num(noise), excess))
