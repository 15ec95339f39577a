"""The rival in which gains have drifted, tried on the frequencies that an estimate has."""

from dataclasses import replace

from jaxccsi.forward.problem import Problem, drift_of
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.judge import better
from jaxccsi.imaging.steps import descend_fully
from jaxccsi.instrument.faults import Scan, examine, widest
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE

GAINS = "gains that have drifted"
STEPS = 6


def with_gains(best: Estimate, run: Run) -> Estimate:
    """Free the gains that would explain what the image leaves."""
    if run.ended or (freedom := _needed(best)) is None or freedom == _scan(best).given:
        return best
    rival = _tried(cleared(best), freedom, run)
    best = better(best, rival, GAINS, run)
    return _with_freedom(best, freedom) if best.problem is rival.problem else best


def with_hidden_gains(best: Estimate, run: Run) -> Estimate:
    """Cells beside the antennas take up a drift and leave no trace, so there all are freed."""
    if run.ended or (emptied := cleared(best)) is best:
        return best
    known, most = _scan(best).given, widest(_scan(best).data.mask)
    if most is None or most == known or emptied.misfit() < ALIKE * best.misfit():
        return best
    freest = _tried(emptied, most, run)
    if run.ended or (needed := _needed(freest)) is None or needed == known:
        return best
    best = descend_fully(best, run, STEPS)  # or the further steps alone could win
    # An image leans on whatever gains it was given, so fewer get a trial of their own.
    winner, fewer = None, (known or Freedom(), needed._replace(receivers=frozenset()), needed)
    for freedom in dict.fromkeys(fewer):
        if freedom != known and not run.ended:
            rival = _tried(freest if freedom == needed else emptied, freedom, run)
            best = better(best, rival, GAINS, run)
            winner = freedom if best.problem is rival.problem else winner
    return best if winner is None else _with_freedom(best, winner)


def _scan(estimate: Estimate) -> Scan:
    assert estimate.problem.setup
    return estimate.problem.setup.scan


def _needed(estimate: Estimate) -> Freedom | None:
    return examine(_scan(estimate), estimate.echo()).freedom


def cleared(estimate: Estimate) -> Estimate:
    """Smoothing alone would take many steps to remove what mimics a drift."""
    nearness = features.nearness(estimate.problem)
    return estimate.faded(1 - nearness) if nearness.any() else estimate


def _tried(start: Estimate, freedom: Freedom, run: Run) -> Estimate:
    free = replace(start.problem, drift=drift_of(start.problem, _scan(start).direct, freedom))
    return descend_fully(replace(start, problem=free, known_misfit=None), run, STEPS)


def _with_freedom(estimate: Estimate, freedom: Freedom) -> Estimate:
    """So that the gains stay free on other grids and frequencies."""
    given = Problem.from_setup(estimate.setup.with_gains(freedom), estimate.given.grid)
    return replace(estimate.of(given), known_misfit=estimate.known_misfit)
