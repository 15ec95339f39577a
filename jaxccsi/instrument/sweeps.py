"""Let every point of a dense sweep count, though an image needs only a few of them.

An echo spans a short range of delays, so neighbouring points repeat one another, and only their
noise differs. Once the delay is removed, a polynomial along frequency keeps the echo and drops most
of the noise. This is an analyser's time gate, without its errors at the ends of the band.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.polynomial import Polynomial, legendre
from scipy.ndimage import median_filter

from jaxccsi.base.errors import collected_notes, warn_about_data
from jaxccsi.scene.measurements import Measurements, Samples

Sweeps = Complex[np.ndarray, "frequency pair"]
Band = Float[np.ndarray, " frequency"]
EchoPowers = Float[np.ndarray, "delay pair"]

FEWEST_POINTS = 20
DENSE_SWEEP, KEPT_OF_A_SWEEP = 64, 9
WHOLE = 0.9  # the share of its points that a pair must have
MOST_TERMS = 80
# Powers of the polynomial's terms, against that of the highest ones. A term counts from the first.
# Unless the strongest reaches the second, the points are too far apart to tell an echo from noise.
ABOVE_NOISE, CLEARLY_SMOOTH = 2.0, 10.0
# What a fit drops is an echo if its power at one delay exceeds both these multiples: of its own
# median over the delays, which noise never does, and of the strongest echo's.
DROPPED_ECHO = (30.0, 0.1)
SPIKE = 6.0  # times a point's usual distance from the median of its neighbours


def manageable(data: Measurements) -> Measurements:
    """An analyser's sweep has far more points than an image needs, or than memory holds."""
    gated = smoothed(data)
    if len(data.frequencies) <= DENSE_SWEEP:
        return gated
    with collected_notes() as notes:
        warn_about_data(
            f"Of the {len(data.frequencies)} frequencies, {KEPT_OF_A_SWEEP} evenly spread ones are "
            f"used{', after smoothing along the whole sweep' * (gated is not data)}. "
            "Choose others with --frequencies, or with select()."
        )
    return gated.thinned(KEPT_OF_A_SWEEP).with_notes(notes)


def smoothed(data: Measurements) -> Measurements:
    """The very same object, if its sweep is not dense."""
    pairs = data.mask.mean(axis=0) >= WHOLE
    if len(data.frequencies) <= FEWEST_POINTS or not pairs.any():
        return data
    fields: dict[str, Samples] = {}
    for name in ("scattered", "incident"):
        if (field := getattr(data, name)) is None:
            continue
        if (fit := _fitted(data.frequencies, field[:, pairs], data.mask[:, pairs])) is not None:
            fields[name] = field.copy()
            fields[name][:, pairs] = fit
    return replace(data, **fields) if fields else data  # type: ignore[arg-type]


def _fitted(band: Band, values: Sweeps, mask: Bool[np.ndarray, "frequency pair"]) -> Sweeps | None:
    if not (sizes := np.median(np.abs(values), axis=1)).any():
        return None
    # The noise may follow the level, which can fall a hundredfold over the band.
    trend = Polynomial.fit(band, np.log(median_filter(sizes, 5).clip(min=1e-9 * sizes.max())), 3)
    level = np.exp(trend(band))[:, None]
    places = 2 * (band - band[0]) / np.ptp(band) - 1
    basis = np.linalg.qr(legendre.legvander(places, min(len(band) * 2 // 3, MOST_TERMS)))[0]
    fits, powers = [], _echo_powers(band, values / level)
    for delays in _delays(band, powers):
        turns = level * np.exp(-2j * np.pi * np.outer(band, delays))
        terms = basis.T @ _without_spikes(values / turns, mask)
        if count := _needed(np.mean(np.abs(terms) ** 2, axis=1), are_chosen=len(delays) > 1):
            # A delay of its own is one more term for each pair.
            fits.append((count + (len(delays) > 1), turns * (basis[:, :count] @ terms[:count])))
    if not fits:
        return None
    fit = min(fits, key=lambda fit: fit[0])[1]
    dropped = _echo_powers(band, mask * (values - fit) / level)
    return None if _drops_echoes(powers, dropped) else fit


def _drops_echoes(whole: EchoPowers, rest: EchoPowers) -> bool:
    limits = DROPPED_ECHO[0] * np.median(rest, axis=0), DROPPED_ECHO[1] * whole.max(axis=0)
    return bool(np.mean(rest.max(axis=0) > np.maximum(*limits)) > 0.5)


def _delays(band: Band, powers: EchoPowers) -> tuple[Float[np.ndarray, " _pair"], ...]:
    """One for all pairs, and one for each, as cables of unequal length need."""
    delays = np.fft.fftfreq(len(powers), np.ptp(band) / (len(band) - 1))
    return delays[[powers.sum(axis=1).argmax()]], delays[powers.argmax(axis=0)]


def _echo_powers(band: Band, values: Sweeps) -> EchoPowers:
    clipped = values / np.maximum(
        1, np.abs(values) / (3 * np.median(np.abs(values), axis=0) + 1e-300)
    )
    even = np.rint((band - band[0]) / np.ptp(band) * (len(band) - 1)).astype(int)
    spread = np.zeros_like(clipped)
    spread[even] = clipped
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
