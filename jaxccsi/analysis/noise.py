"""The noise in the data."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Bool, Complex

from jaxccsi.analysis.reciprocity import nonreciprocity, strong_range
from jaxccsi.core.processes import gathered
from jaxccsi.core.threads import on_all_cores
from jaxccsi.model.forward import Levels
from jaxccsi.model.jacobian import phi_mixing
from jaxccsi.model.problem import Problem
from jaxccsi.physics.antennas import direct_field
from jaxccsi.physics.calibration import incident_misfit
from jaxccsi.physics.ports.calibrate import is_switched
from jaxccsi.physics.ports.geometry import relative_norms
from jaxccsi.physics.ports.weights import asymmetry

RANGE_TOLERANCE = 1e-3  # Φ's range, for the noise estimate, ends at this relative singular value
FEWEST_SAMPLES = 10
LARGEST_PORT_ERROR = 0.7  # even a poor model leaves the data some worth
LARGEST_BEAM_ERROR = 0.12  # what a good chamber's horns cost a 2-D model
ROUGH_INSTRUMENT = 0.1  # with errors this large, a misfit that no start lowers is the instrument's
UNSEEN_ERRORS = 1.25  # some of an instrument's errors keep reciprocity


def estimate_noise(problem: Problem) -> Levels:
    """Relative to the scattered field, by the first way that the data allow.

    A frequency that allows none takes the others' median; NaN if none does.
    """
    for estimate in (_from_reciprocity, _beyond_the_range, _from_the_empty_tank):
        levels = estimate(problem)
        if (known := np.isfinite(levels)).any():
            return np.where(known, levels, np.median(levels[known]))
    return levels


def _from_reciprocity(problem: Problem) -> Levels:
    """Where the same antennas send and receive, each pair is measured twice."""
    setup = problem.setup
    if setup is None or not is_switched(setup.data):
        return np.full(len(problem.frequencies), np.nan)
    # Sources that were calibrated one by one are alike only once that is divided out.
    amplitudes = (
        replace(setup, is_new=False)
        .calibrated(cache(partial(direct_field, setup.data)))[0]
        .amplitudes
    )
    if amplitudes.shape[-1] > 1 or setup.background.shapes:
        return np.full(len(problem.frequencies), np.nan)
    data = replace(setup.data, scattered=setup.data.scattered / np.where(amplitudes, amplitudes, 1))
    errors, pairs = asymmetry(data)
    weights = data.mask * (1.0 if setup.weights is None else setup.weights)
    counts = np.where(pairs.sum(axis=(1, 2)) >= 2 * FEWEST_SAMPLES, pairs.sum(axis=(1, 2)), np.nan)
    shares = relative_norms(weights * errors, weights * data.scattered)
    return shares * np.sqrt(data.mask.sum(axis=(1, 2)) / counts)


def _from_the_empty_tank(problem: Problem) -> Levels:
    """What a self-calibration leaves is the noise of one of the two sweeps."""
    setup = problem.setup
    if setup is None or setup.ports is None or (data := setup.data).incident is None:
        return np.full(len(problem.frequencies), np.nan)
    errors = (data.incident - direct_field(data)) * data.mask
    levels = np.sqrt(2) * relative_norms(errors, data.scattered)
    return np.where(levels < 0.5, levels, np.nan)  # beyond that, it is the model that fails


def _beyond_the_range(problem: Problem) -> Levels:
    """The part of the data that no source inside the domain could have radiated."""
    mixing = gathered(phi_mixing(problem.placeless)).astype(complex)
    arrays = mixing, np.asarray(problem.mask), problem.as_measured(problem.scattered)
    return np.array(on_all_cores(_unreached, zip(*arrays, strict=True)))


def _unreached(
    mixing: Complex[np.ndarray, "receiver rank"],
    masks: Bool[np.ndarray, "source receiver"],
    data: Complex[np.ndarray, "source receiver"],
) -> float:
    left_over, freedom = 0.0, 0
    for mask, values in zip(masks[masks.any(axis=1)], data[masks.any(axis=1)], strict=True):
        reach, _ = strong_range(mixing[mask], RANGE_TOLERANCE)
        left_over += np.sum(np.abs(values[mask] - reach @ (reach.conj().T @ values[mask])) ** 2)
        freedom += mask.sum() - reach.shape[1]
    noise = np.sqrt(left_over * masks.sum() / freedom) if freedom >= FEWEST_SAMPLES else np.nan
    return noise / np.linalg.norm(data)


def model_error(problem: Problem, noise: Levels) -> float:
    """How far the antennas are from ideal ones, as the incident field shows it."""
    setup = problem.setup
    if setup and setup.ports:
        return min(setup.ports.error, LARGEST_PORT_ERROR)
    if setup is None or (data := setup.data).incident is None or setup.background.shapes:
        return 0.0
    # Over a wide arc horns are far from ideal, but a small target sees only their axis.
    if not data.incident.any(axis=(1, 2)).all():
        return 0.0
    beyond = incident_misfit(data) - 2 * np.nan_to_num(noise) * relative_norms(
        data.scattered, data.incident
    )
    return float(np.clip(np.median(beyond), 0, LARGEST_BEAM_ERROR))


def unexplainable(problem: Problem, noise: Levels) -> Levels:
    """The misfit that even the true image would have: the noise, and the instrument's errors."""
    broken = np.nan_to_num(np.fmax(noise, UNSEEN_ERRORS * nonreciprocity(problem)))
    return np.hypot(broken, model_error(problem, noise))
