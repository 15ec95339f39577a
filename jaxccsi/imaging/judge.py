"""Which of two estimates explains the scan better, and whether one fits it at all."""

from dataclasses import replace

import numpy as np

from jaxccsi.cost.penalty import EXCESS
from jaxccsi.forward.simulation import overall
from jaxccsi.imaging.descent import fitting_misfit
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.instrument.score import NEGLIGIBLE, TOO_DENSE, score
from jaxccsi.scene.image import Image
from jaxccsi.trust import features
from jaxccsi.trust.rivals import UNLIKE, Rival, distance

MARGIN = 0.04  # by which a rival must score lower; two runs to one minimum differ by less


def better(best: Estimate, rival: Estimate, name: str, run: Run, price: float = 0.0) -> Estimate:
    """The one that wins, with a record of the other.

    The ``rival`` is called ``name``, and pays a ``price`` for anything unlikely that it assumes.
    """
    if run.ended and (rival.image is None or rival.known_misfit is None):
        return best
    expected = min(expected_misfit(best, run), expected_misfit(rival, run))
    margin = score_of(rival, expected) + price - score_of(best, expected)
    if not margin < -MARGIN:
        return replace(best, rivals=(*best.rivals, Rival(name, margin, _if_unlike(rival, best))))
    beaten = *best.rivals, Rival(best.origin, 0.0, _if_unlike(best, rival))
    beaten = tuple(own._replace(margin=own.margin - margin) for own in beaten)
    return replace(rival, origin=name, rivals=beaten)


def _if_unlike(loser: Estimate, winner: Estimate) -> Image | None:
    """They are compared now, since later runs sharpen only the winner."""
    assert loser.image and winner.image
    return loser.image if distance(winner.problem, winner.image, loser.image) > UNLIKE else None


def score_of(estimate: Estimate, expected: float) -> float:
    problem, image = estimate.problem, estimate.image
    assert image
    unknowns = estimate.inspection.set_aside if estimate.inspection else 0.0
    if problem.drift:
        unknowns += problem.drift.count * len(problem.band) / int(np.sum(problem.mask))
    unlikely = TOO_DENSE if features.is_too_dense(problem, image) else 0.0
    return score(
        estimate.misfit(), expected, unknowns, features.variation(problem, image), unlikely
    )


def expected_misfit(estimate: Estimate, run: Run) -> float:
    """Of the true image: from the noise, the instrument's errors and the size of the cells."""
    errors = overall(run.error_levels(estimate.problem))
    assert estimate.image
    cells = features.error_of_cells(estimate.problem, estimate.image)
    return float(np.linalg.norm([errors, cells, NEGLIGIBLE]))


def fits(estimate: Estimate, run: Run) -> bool:
    excess = max(EXCESS, _grid_error(estimate))
    return estimate.misfit() <= fitting_misfit(estimate.problem, run, excess)


def _grid_error(estimate: Estimate) -> float:
    return features.grid_error(estimate.problem, estimate.image) if estimate.image else 0.0
