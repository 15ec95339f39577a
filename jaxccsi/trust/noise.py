"""The noise in the data, and the errors of the instrument that no image can explain.

Over the domain, one source's field is a combination of the receivers' sensitivities. The same
combination of another source's data is what the first would have received. The two ways round must
agree for any target, however wrong an image of it may be.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Complex
from scipy.spatial import KDTree

from jaxccsi.base.parallel import gathered, on_all_cores
from jaxccsi.forward.jacobian import phi_factors, phi_mixing
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels
from jaxccsi.instrument.calibration import incident_misfit
from jaxccsi.instrument.empty_tank import relative_norms
from jaxccsi.instrument.extent import MISSED, noise_floor
from jaxccsi.instrument.ports import is_switched
from jaxccsi.instrument.weights import asymmetry
from jaxccsi.physics.antennas import direct_field

ALIKE = 1.12  # levels of noise and misfits are estimates, so within this factor they count as equal
RANGE_TOLERANCE = 1e-3  # Φ's range, for the noise estimate, ends at this relative singular value
FEWEST_SAMPLES = 10
LARGEST_PORT_ERROR = 0.7  # even a poor model leaves the data some worth
LARGEST_BEAM_ERROR = 0.12  # what a good chamber's horns cost a 2-D model
ROUGH_INSTRUMENT = 0.1  # with errors this large, a misfit that no start lowers is the instrument's
LOUDEST_LEFT_OVER = 0.5  # of a calibration; beyond it, the model fails and no noise shows
SPREADING_ERROR = 0.02  # of the 2-D model of short dipoles, against their exact series
UNSEEN_ERRORS = 1.25  # some of an instrument's errors keep reciprocity


REACH = 1e-2  # singular values of Φ below this would amplify noise
LARGEST_MISS = 0.05  # of the combination, against the source's field
FEWEST_PAIRS = 6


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
    assert problem.antennas
    amplitudes = np.asarray(problem.antennas.instrument.amplitudes)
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
    return np.where(levels < LOUDEST_LEFT_OVER, levels, np.nan)


def _beyond_the_range(problem: Problem) -> Levels:
    """The part of the data that no source inside the domain could have radiated."""
    mixing = gathered(phi_mixing(problem)).astype(complex)
    arrays = [
        _radiating(problem),
        mixing,
        np.asarray(problem.mask),
        problem.as_measured(problem.scattered),
    ]
    if problem.drift:
        arrays.append(problem.as_measured(problem.drift.direct))
    levels = np.array(on_all_cores(_unreached, zip(*arrays, strict=True)))
    setup = problem.setup
    if setup and setup.data.dimension == 2 and not (setup.background.shapes or problem.drift):
        # What a domain that is too small leaves is no noise.
        for index in np.flatnonzero(levels > MISSED):
            floor = noise_floor(setup.data.select(setup.data.frequencies[[index]]))
            levels[index] = floor if floor < levels[index] / 2 else levels[index]
    return levels


def _radiating(problem: Problem) -> Levels:
    """The share of the receivers' directions that Φ's range may take.

    Beside the domain Φ has full rank. But of receivers that are closer than a quarter of a
    wavelength, only half of the directions are waves, and the weakest third holds noise alone.
    """
    if (setup := problem.setup) is None:
        return np.ones(len(problem.frequencies))
    receivers, medium = setup.data.receivers, setup.data.background
    spacing = np.median(KDTree(receivers).query(receivers, 2)[0][:, 1])
    return np.where([0 < 4 * spacing < medium.wavelength(f) for f in problem.frequencies], 2 / 3, 1)


def _unreached(
    share: float,
    mixing: Complex[np.ndarray, "receiver rank"],
    masks: Bool[np.ndarray, "source receiver"],
    data: Complex[np.ndarray, "source receiver"],
    direct: Complex[np.ndarray, "source receiver"] | None = None,  # if some of it may be left
) -> float:
    left_over, freedom = 0.0, 0
    for source in np.flatnonzero(masks.any(axis=1)):
        mask, values = masks[source], data[source]
        reach = strong_range(mixing[mask], RANGE_TOLERANCE)[0][:, -int(share * mask.sum()) :]
        if direct is not None:
            reach = np.linalg.qr(np.column_stack([reach, direct[source, mask]]))[0]
        left_over += np.sum(np.abs(values[mask] - reach @ (reach.conj().T @ values[mask])) ** 2)
        freedom += mask.sum() - reach.shape[1]
    noise = np.sqrt(left_over * masks.sum() / freedom) if freedom >= FEWEST_SAMPLES else np.nan
    return noise / np.linalg.norm(data)


def instrument_error(problem: Problem) -> float:
    """What the calibration leaves, or what a model that no empty tank can check is presumed to."""
    if (setup := problem.setup) is None:
        return 0.0
    is_rough = setup.estimated or (setup.ports or setup.data).antenna_model == "coupled"
    presumed = LARGEST_BEAM_ERROR if is_rough else SPREADING_ERROR * setup.data.spreads
    return max(presumed, setup.ports.error if setup.ports else 0.0)


def model_error(problem: Problem, noise: Levels) -> float:
    """How far the antennas are from ideal ones, as the incident field shows it."""
    setup = problem.setup
    if setup and (setup.ports or setup.estimated):
        return min(instrument_error(problem), LARGEST_PORT_ERROR)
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
    # What is left of a direct wave of unknown strength would pass for an error.
    is_estimated = (setup := problem.setup) and setup.estimated
    asymmetric = np.nan if is_estimated else UNSEEN_ERRORS * nonreciprocity(problem)
    broken = np.nan_to_num(np.fmax(noise, asymmetric))
    return np.hypot(broken, model_error(problem, noise))


def strong_range(
    rows: Complex[np.ndarray, "receiver rank"], weakest: float
) -> tuple[Complex[np.ndarray, "receiver kept"], Complex[np.ndarray, "rank kept"]]:
    """The left singular vectors down to ``weakest`` of the first, and the map to them."""
    powers, vectors = np.linalg.eigh(rows.conj().T.astype(complex) @ rows)
    kept = powers > weakest**2 * powers[-1]
    turn = vectors[:, kept] / np.sqrt(powers[kept])
    return rows @ turn, turn


def nonreciprocity(problem: Problem) -> Levels:
    """Relative to the scattered field, with the noise that it lets through; NaN if unknown."""
    mixings, patterns = gathered(phi_factors(problem))
    fields, measured = gathered(problem.incident), problem.as_measured(problem.scattered)
    arrays = mixings, patterns, fields, measured, np.asarray(problem.mask)
    return np.array(on_all_cores(_disagreement, zip(*arrays, strict=True)))


def _disagreement(
    mixing: Complex[np.ndarray, "receiver rank"],
    pattern: Complex[np.ndarray, "rank ..."],
    field: Complex[np.ndarray, "source ..."],
    data: Complex[np.ndarray, "source receiver"],
    masks: Bool[np.ndarray, "source receiver"],
) -> float:
    field = field.reshape(len(field), -1)
    sizes = np.linalg.norm(field, axis=1).clip(min=1e-30)
    shares = field @ pattern.reshape(len(pattern), -1).conj().T / sizes[:, None]
    predicted, valid = np.zeros((2, len(field), len(field)), complex)
    for source in np.flatnonzero(masks.any(axis=1)):
        rows = mixing[masks[source]]
        reach, turn = strong_range(rows, REACH)
        weights = shares @ turn @ reach.conj().T
        predicted[source] = weights @ data[source, masks[source]] / sizes[source]
        valid[source] = np.linalg.norm(weights @ rows, axis=1) ** 2 > 1 - LARGEST_MISS**2
    pairs = np.triu((valid * valid.T).astype(bool), 1)
    size = np.linalg.norm([predicted[pairs], predicted.T[pairs]])
    is_known = pairs.sum() >= FEWEST_PAIRS and size > 0
    return float(np.linalg.norm((predicted - predicted.T)[pairs]) / size) if is_known else np.nan
