"""The rival in which the liquid changed between the empty scan and the one with the target."""

from dataclasses import replace

import numpy as np

from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.imaging.drifting import cleared
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.judge import better, expected_misfit
from jaxccsi.imaging.steps import descend_fully
from jaxccsi.instrument.faults import Scan, fitted
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.score import CHANGED_LIQUID
from jaxccsi.instrument.warming import NUDGE, Warming, unit_effects
from jaxccsi.physics.spreading import echo_factors
from jaxccsi.trust import features

WARMED = "a liquid that has changed"
ROUNDS, STEPS = 3, 4  # an image takes up part of the change, so the two are fitted in turn


def with_warmed_liquid(best: Estimate, steady: Setup, run: Run) -> tuple[Estimate, Warming | None]:
    """The better one, and the change if that has won. ``steady`` has no gains free."""
    is_uniform = not (steady.background.shapes or steady.freedom or steady.data.incident is None)
    if run.ended or features.is_in_air(best.problem) or not is_uniform:
        return best, None
    rival, warming = best, Warming()
    scan = steady.at(np.array(best.problem.band)).scan
    for is_first in np.arange(ROUNDS) == 0:
        step, gain = _suggested(scan, cleared(rival))
        if is_first and gain < expected_misfit(best, run):
            return best, None
        setup = warmed(steady, warming := warming.plus(step))
        rival = _moved(rival, Problem.from_setup(setup, best.given.grid))
        rival = descend_fully(cleared(rival), run, STEPS)
        if run.ended:
            return best, None
        scan = setup.at(np.array(best.problem.band)).scan
    winner = better(best, rival, WARMED, run, CHANGED_LIQUID)
    return winner, warming if winner.image is rival.image else None


def warmed(setup: Setup, warming: Warming) -> Setup:
    """As if the empty scan had been made in the changed liquid too."""
    data, table = setup.data, np.asarray(setup.spectrum.frequencies)
    assert data.incident is not None
    liquid = warming.liquid(data.background, np.union1d(table, data.frequencies))
    incident = data.incident * warming.ratios(data)
    scattered = data.scattered - (incident - data.incident) / echo_factors(data)
    return replace(
        setup,
        data=replace(data, scattered=scattered, incident=incident, background=liquid),
        background=replace(setup.background, background=liquid),
        spectrum=replace(setup.spectrum, medium=liquid.relative(table)),
        direct=None,
        is_new=False,
    )


def _suggested(scan: Scan, estimate: Estimate) -> tuple[Warming, float]:
    """The change, and the misfit that it removes; 0 unless it does better than a drift."""
    data = scan.data
    weights = data.mask * (1.0 if scan.weights is None else scan.weights)
    weights = weights / np.linalg.norm(weights * data.scattered, axis=(1, 2), keepdims=True)
    model = scan.direct + estimate.echo()
    slopes = scan.direct * (NUDGE.ratios(data) - 1) / NUDGE.permittivity
    effects, left = weights * unit_effects(slopes, data.frequencies), weights * (scan.total - model)
    warming = Warming.fitted(effects, left)
    explained = np.tensordot(warming, effects, 1)
    drifted = weights * fitted(scan.total, model, weights**2, Freedom()).errors
    is_likely = np.linalg.norm(left - explained) < min(
        np.linalg.norm(drifted), np.linalg.norm(explained)
    )
    return warming, float(np.linalg.norm(explained) / len(left) ** 0.5) if is_likely else 0.0


def _moved(estimate: Estimate, given: Problem) -> Estimate:
    """With the same contrast, in the other liquid."""
    assert estimate.contrast is not None
    return estimate.of(given).with_contrast(estimate.contrast)
