"""The rival in which the liquid changed between the empty scan and the one with the target."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex

from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.imaging.drifting import cleared
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.judge import better, expected_misfit, fits
from jaxccsi.imaging.steps import descend_fully
from jaxccsi.instrument.faults import Scan
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.score import CHANGED_LIQUID
from jaxccsi.instrument.warming import NUDGE, Warming, unit_effects
from jaxccsi.physics.spreading import echo_factors
from jaxccsi.scene.measurements import Samples
from jaxccsi.trust import features

WARMED = "a liquid that has changed"
ROUNDS, STEPS = 3, 4  # an image takes up part of the change, so the two are fitted in turn
HAZE = 0.25  # of the image's peak
HEAD_START = 1.5  # an image that was fitted with a drift favours it by up to this factor


def with_warmed_liquid(best: Estimate, steady: Setup, run: Run) -> tuple[Estimate, Warming | None]:
    """The better one, and the change if that has won. ``steady`` has no gains free."""
    is_uniform = not (steady.background.shapes or steady.freedom or steady.data.incident is None)
    if run.ended or features.is_in_air(best.problem) or not is_uniform:
        return best, None
    if (freedom := best.setup.freedom) is None:
        return _or_warmed(best, best, steady, None, run, CHANGED_LIQUID)
    # In place of gains it has no price, since the scan is unsound either way.
    start = _without_haze(cleared(best))
    best, warming = _or_warmed(best, start, steady, None, run, 0.0)
    if run.ended or (warming and fits(best, run)):
        return best, warming
    best, with_gains = _or_warmed(best, start, steady, freedom, run, CHANGED_LIQUID)
    return best, with_gains or warming


def _or_warmed(
    best: Estimate, rival: Estimate, steady: Setup, freedom: Freedom | None, run: Run, price: float
) -> tuple[Estimate, Warming | None]:
    warming, scan = Warming(), steady.at(np.array(best.problem.band)).scan
    for is_first in np.arange(ROUNDS) == 0:
        step, gain = _suggested(scan, cleared(rival), freedom is not None)
        if is_first and gain < expected_misfit(best, run):
            return best, None
        setup = warmed(steady, warming := warming.plus(step))
        free = setup.with_gains(freedom) if freedom else setup
        rival = _moved(rival, Problem.from_setup(free, best.given.grid))
        rival = descend_fully(cleared(rival), run, STEPS)
        if run.ended:
            return best, None
        scan = setup.at(np.array(best.problem.band)).scan
    winner = better(best, rival, WARMED, run, price)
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


def _suggested(scan: Scan, estimate: Estimate, has_drift: bool) -> tuple[Warming, float]:
    """The change, and the misfit that it removes; 0 if a drift does clearly better."""
    data = scan.data
    weights = data.mask * (1.0 if scan.weights is None else scan.weights)
    weights = weights / np.linalg.norm(weights * data.scattered, axis=(1, 2), keepdims=True)
    model = scan.direct + estimate.echo()
    slopes = scan.direct * (NUDGE.ratios(data) - 1) / NUDGE.permittivity
    effects, left = weights * unit_effects(slopes, data.frequencies), weights * (scan.total - model)
    drifted = _beyond_a_drift(left, wave := weights * model)
    if has_drift:
        effects, left = _beyond_a_drift(effects, wave), drifted
    warming = Warming.fitted(effects, left)
    explained = np.tensordot(warming, effects, 1)
    is_likely = np.linalg.norm(left - explained) < min(
        HEAD_START * np.linalg.norm(drifted), np.linalg.norm(explained)
    )
    return warming, float(np.linalg.norm(explained) / len(left) ** 0.5) if is_likely else 0.0


def _beyond_a_drift(
    values: Complex[np.ndarray, "*kind frequency source receiver"], wave: Samples
) -> Complex[np.ndarray, "*kind frequency source receiver"]:
    """What no common gain on that ``wave`` explains."""
    unit = wave / np.linalg.norm(wave, axis=(1, 2), keepdims=True)
    return values - unit * np.sum(unit.conj() * values, axis=(-2, -1), keepdims=True)


def _without_haze(estimate: Estimate) -> Estimate:
    """Gains and a faint haze over the whole domain mimic a changed liquid, and would hide it."""
    assert estimate.image
    strength = features.strength(estimate.problem, estimate.image)
    return estimate.faded(1.0 * (strength > HAZE * strength.max()))


def _moved(estimate: Estimate, given: Problem) -> Estimate:
    """With the same contrast, in the other liquid."""
    assert estimate.contrast is not None
    return estimate.of(given).with_contrast(estimate.contrast)
