"""Let every point of a dense, noisy sweep count, though an image needs only a few of them.

An echo spans a short range of delays, so neighbouring points repeat one another, and only their
noise differs. Once the delay is removed, a polynomial along frequency keeps the echo and drops most
of the noise. This is an analyser's time gate, without its errors at the ends of the band.

A target that rings has longer echoes than any polynomial holds. But echoes are alike from one
source to the next, and noise is not. So a fit is only taken where what it drops is uncorrelated.
"""

from collections.abc import Iterable
from dataclasses import replace

import joblib
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.polynomial import Polynomial, legendre
from scipy.ndimage import median_filter
from scipy.special import gammaincc

from jaxccsi.base.errors import collected_notes, warn_about_data
from jaxccsi.base.resources import require_memory
from jaxccsi.scene.measurements import Measurements, Samples

Sweeps = Complex[np.ndarray, "frequency pair"]
Band = Float[np.ndarray, " frequency"]
Pairs = Bool[np.ndarray, "frequency source receiver"]

FEWEST_POINTS = 20
DENSE_SWEEP, KEPT_OF_A_SWEEP = 64, 9
WHOLE = 0.9  # the share of its points that a pair must have
MOST_TERMS = 80
# Powers of the polynomial's terms, against that of the highest ones. A term counts from the first.
# Unless the strongest reaches the second, the points are too far apart to tell an echo from noise.
ABOVE_NOISE, CLEARLY_SMOOTH = 2.0, 10.0
LEAST_NOISE = 0.05  # of the scattered field; under it, the cells' error is the larger one
BY_CHANCE = 1e-3  # how often mere noise is taken for an echo, and kept
DROPPED_ECHO = 30.0  # times the median power over the delays, which noise never reaches
SPIKE = 6.0  # times a point's usual distance from the median of its neighbours
BATCH = 200_000  # values that are worked on at a time
COPIES = 9  # of a field, with the data's own, at the peak of smoothing


def manageable(data: Measurements, may_smooth: bool) -> Measurements:
    """An analyser's sweep has far more points than an image needs, or than memory holds."""
    gated, count = smoothed(data) if may_smooth else data, len(data.frequencies)
    with collected_notes() as notes:
        if gated is not data:
            dropped = np.linalg.norm(gated.scattered - data.scattered)
            warn_about_data(
                f"The {count} frequencies were smoothed along the sweep, which removed noise of "
                f"{dropped / np.linalg.norm(gated.scattered):.0%} of the scattered field. "
                f"To keep it, choose up to {FEWEST_POINTS} with --frequencies, or with select()."
            )
        if count > DENSE_SWEEP:
            warn_about_data(
                f"Of the {count} frequencies, {KEPT_OF_A_SWEEP} evenly spread ones are used. "
                "Choose others with --frequencies, or with select()."
            )
            gated = gated.thinned(KEPT_OF_A_SWEEP)
    return gated.with_notes(notes) if notes else data


def smoothed(data: Measurements) -> Measurements:
    """The very same object, unless its sweep is dense and noise is its largest error."""
    if len(data.frequencies) <= FEWEST_POINTS:
        return data
    remedy = "Choose some of its frequencies with --frequencies."
    require_memory(COPIES * data.scattered.nbytes, "Smoothing this sweep", remedy)
    scattered = _without_noise(data.frequencies, data.scattered, data.mask, LEAST_NOISE)
    if scattered is data.scattered:
        return data
    incident = data.incident
    if incident is not None:
        incident = _without_noise(data.frequencies, incident, data.mask, 0)
    digest = joblib.hash((data.frequencies, data.scattered, data.incident))
    return replace(data, scattered=scattered, incident=incident, raw_sweep=digest)


def _without_noise(band: Band, field: Samples, mask: Pairs, least: float) -> Samples:
    """The field itself, unless a fit drops nothing but noise, and more than the ``least``."""
    pairs = mask.mean(axis=0) >= WHOLE
    if not pairs.any() or (fit := _fitted(band, field[:, pairs], mask[:, pairs])) is None:
        return field
    dropped = np.zeros_like(field)
    dropped[:, pairs] = mask[:, pairs] * (field[:, pairs] - fit)
    noise, signal = (np.linalg.norm(part, axis=(1, 2)) for part in (dropped, field))
    counts, correlations = np.array([_correlation(values) for values in dropped]).T
    if np.median(noise - least * signal) <= 0 or not _is_chance(counts.sum(), correlations.sum()):
        return field
    dropped[~_is_chance(counts, correlations)] = 0
    return field - dropped


def _correlation(values: Complex[np.ndarray, "source receiver"]) -> tuple[int, float]:
    """The number of pairs of sources, and a sum to which each adds 1 if their data are noise."""
    values = values / (np.abs(values).max() or 1)
    powers = np.abs(values) ** 2
    expected = np.triu(powers @ powers.T, 1)
    found = np.abs(values @ values.conj().T)[expected > 0] ** 2 / expected[expected > 0]
    return len(found), found.sum()


def _is_chance(count: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """For noise, the sum has about a gamma distribution."""
    return (count > 0) & (gammaincc(count, correlation) > BY_CHANCE)


def _fitted(band: Band, values: Sweeps, mask: Bool[np.ndarray, "frequency pair"]) -> Sweeps | None:
    if not (sizes := np.median(np.abs(values), axis=1)).any():
        return None
    # The noise may follow the level, which can fall a hundredfold over the band.
    trend = Polynomial.fit(band, np.log(median_filter(sizes, 5).clip(min=1e-9 * sizes.max())), 3)
    level = np.exp(trend(band))[:, None]
    places = 2 * (band - band[0]) / np.ptp(band) - 1
    basis = np.linalg.qr(legendre.legvander(places, min(len(band) * 2 // 3, MOST_TERMS)))[0]
    count = values.shape[1]
    batches = np.array_split(np.arange(count), min(count, 1 + values.size // BATCH))

    def turns(delays: Float[np.ndarray, " _pair"]) -> Sweeps:
        return level * np.exp(-2j * np.pi * np.outer(band, delays))

    fits = []
    # One delay for all pairs, and one for each, as cables of unequal length need.
    for are_own, delays in enumerate(_delays(band, (values[:, some] / level for some in batches))):
        flat = (_without_spikes(values[:, s] / turns(delays[s]), mask[:, s]) for s in batches)
        terms = np.hstack([basis.T @ part for part in flat])
        if needed := _needed(np.mean(np.abs(terms) ** 2, axis=1), bool(are_own)):
            fits.append((needed + are_own, terms[:needed], delays))  # a delay is one more term
    if not fits:
        return None
    _, terms, delays = min(fits, key=lambda fit: fit[0])
    fit = np.hstack([turns(delays[s]) * (basis[:, : len(terms)] @ terms[:, s]) for s in batches])
    left = (_echo_powers(band, mask[:, s] * (values[:, s] - fit[:, s]) / level) for s in batches)
    has_echo = np.hstack([own.max(axis=0) > DROPPED_ECHO * np.median(own, axis=0) for own in left])
    return None if has_echo.mean() > 0.5 else fit


def _delays(band: Band, batches: Iterable[Sweeps]) -> Float[np.ndarray, "2 pair"]:
    """That of the strongest echo of all pairs together, and that of each pair's own."""
    delays = np.fft.fftfreq(4 * len(band), np.ptp(band) / (len(band) - 1))
    total, own = np.zeros(len(delays)), list[float]()
    for values in batches:
        total += (powers := _echo_powers(band, values)).sum(axis=1)
        own.extend(delays[powers.argmax(axis=0)])
    return np.array([[delays[total.argmax()]] * len(own), own])


def _echo_powers(band: Band, values: Sweeps) -> Float[np.ndarray, "delay pair"]:
    even = np.rint((band - band[0]) / np.ptp(band) * (len(band) - 1)).astype(int)
    limit, spread = 3 * np.median(np.abs(values), axis=0) + 1e-300, np.zeros_like(values)
    spread[even] = values / np.maximum(1, np.abs(values) / limit)
    return np.abs(np.fft.ifft(spread, 4 * len(band), axis=0)) ** 2


def _without_spikes(values: Sweeps, mask: Bool[np.ndarray, "frequency pair"]) -> Sweeps:
    real, imaginary = (
        median_filter(part, 7, mode="mirror", axes=0) for part in (values.real, values.imag)
    )
    middle = real + 1j * imaginary
    distances = np.abs(values - middle)
    usual, size = (np.median(part, axis=0) for part in (distances, np.abs(values)))
    return np.where(~mask | (distances > np.maximum(SPIKE * usual, size / 2)), middle, values)


def _needed(powers: Float[np.ndarray, " term"], are_chosen: bool) -> int:
    """How many terms stand above the noise; 0 if the upper half does not hold noise alone."""
    floor = np.median(powers[-len(powers) // 4 :])
    clearly = CLEARLY_SMOOTH * (3 if are_chosen else 1)  # each pair's best delay favours some noise
    count = 1 + np.flatnonzero(powers > ABOVE_NOISE * floor).max(initial=-1)
    return int(count) if powers.max() > clearly * floor and count <= len(powers) / 2 else 0
