"""Find what has gone wrong with a scan, from what a prediction of its echo leaves unexplained.

A robust fit of all gains shows the values that nothing explains, which are set aside. The fewest
gains that explain the rest are then kept, so that clean data get none.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxccsi.instrument.calibration import Pairs
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.gains import Gains, Weights, are_dead, fit_gains
from jaxccsi.instrument.ports import MOST_STATIONS, PortFit
from jaxccsi.instrument.score import NEGLIGIBLE, score
from jaxccsi.instrument.weights import noise_weights
from jaxccsi.scene.measurements import Measurements, Samples

# A change of the model must lower the logarithm of the squared misfit by this much, since a model's
# own errors resemble any fault a little. Before there is an image, the whole echo is such an error.
MATERIAL, DOMINANT = 0.2, 0.7
FEWEST_PAIRS, PAIRS_PER_GAIN = 24, 3  # at each frequency; fewer cannot tell a gain from an echo
# An outlier exceeds the typical error around it by the first factor. Below the second share of a
# typical echo it would do no harm.
OUTLYING, HARMLESS = 6.0, 0.2
GLITCH = 0.7  # of the direct wave; before there is an image, a smaller error could be an echo
SPOILT = 0.35  # the share of outliers from which a whole port or trace is set aside
JAMMED, JAMMED_AGAINST_OTHERS = 0.5, 3.0  # a share of the data; times that of most frequencies
STUDENT, ROBUST_ROUNDS = 4.0, 8  # the degrees of freedom of the errors' distribution
FORWARD = 120.0  # degrees; beyond them a target's shadow can look like a gain


class Scan(NamedTuple):
    """Calibrated data, and the direct wave that was taken from them."""

    data: Measurements
    direct: Samples
    weights: Weights | None = None
    given: Freedom | None = None  # the gains that were unknown from the start
    ports: PortFit | None = None  # if the weights come from them, and so take a drift for noise

    @property
    def total(self) -> Samples:
        return self.data.scattered + self.direct


@dataclass(frozen=True, eq=False)
class Faults:
    """What a scan needs in order to look like a sound one."""

    freedom: Freedom | None  # None if no gain has changed
    gains: Gains
    kept: Pairs
    weights: Weights  # they make the errors that are left of size 1
    total: Samples  # the field with the target, less those gains

    @classmethod
    def none(cls, scan: Scan) -> Faults:
        mask = scan.data.mask
        return cls(scan.given, Gains.ones(mask.shape), mask, 0.0 * mask, scan.total)

    def mended(self, scan: Scan) -> Measurements:
        return replace(scan.data, scattered=self.total - scan.direct, mask=self.kept)

    def without(self, frequencies: Bool[np.ndarray, " frequency"]) -> Faults:
        return replace(self, kept=self.kept & ~frequencies[:, None, None])

    def frees_as(self, other: Faults) -> bool:
        return self.freedom == other.freedom and np.array_equal(self.kept, other.kept)

    def is_like(self, other: Faults) -> bool:
        """Whether mending by either gives the same image, and the same estimate of the noise."""
        if self.freedom != other.freedom:
            return False
        errors = self.kept * self.weights * np.abs(self.total - other.total)
        is_new = (self.kept != other.kept) & other.kept
        is_common = self.freedom == Freedom()  # which neither breaks reciprocity nor needs a start
        return not is_new.any() and (is_common or np.sum(errors**2) < self.kept.sum())


class Fit(NamedTuple):
    freedom: Freedom | None
    gains: Gains
    errors: Samples


def examine(scan: Scan, echo: Samples | None = None, known: Faults | None = None) -> Faults:
    """The faults, given the ``echo`` that an image predicts. Without one, only the gross ones.

    The gains and the useless frequencies that are ``known`` stay so.
    """
    data, is_blind = scan.data, echo is None
    live = np.asarray((known.kept if known else data.mask).any(axis=(1, 2), keepdims=True))
    pairs = live & data.mask & ~data.coincident
    if (most := widest(pairs)) is None or (is_blind and scan.given):
        return Faults.none(scan).without(~live.ravel())
    total, model = scan.total, scan.direct if echo is None else scan.direct + echo
    weights = pairs * (1.0 if scan.weights is None else scan.weights**2)

    robust = _robustly(total, model, weights, Freedom() if is_blind else most)
    if scan.ports and scan.weights is not None and not is_blind:
        steady = replace(data, scattered=robust.errors, mask=pairs)
        uneven = noise_weights(steady, scan.ports)
        weights = pairs * (1.0 if uneven is None else uneven**2)
    sizes = np.abs(robust.errors) * weights**0.5
    if echo is None:
        waves = np.abs(scan.direct) * weights**0.5
        outliers = _outliers(data, sizes, pairs, GLITCH * np.maximum(waves, _median(waves, pairs)))
        outliers &= ~_spoilt_ports(outliers, pairs)  # a whole port of them may only need its gain
        backward = weights * (data.angles < FORWARD)
        outliers |= _dead_ports(_robustly(total, model, backward, most).gains, live)
    else:
        echoes = _root_mean(weights * np.abs(robust.gains.pairs * echo) ** 2, pairs)
        outliers = _outliers(data, sizes, pairs, HARMLESS * echoes)
        outliers |= _spoilt_ports(outliers, pairs) | _dead_ports(robust.gains, live)
        outliers |= (live.sum() > 2) & (outliers.sum(axis=0) > (1 - SPOILT) * pairs.sum(axis=0))
        left = _root_mean(~outliers * sizes**2, pairs & ~outliers)
        outliers |= jammed((left / np.hypot(left, echoes).clip(min=1e-300)).ravel())[:, None, None]
    lost = pairs & ~known.kept if known else np.zeros_like(pairs)
    if not _are_harmful(outliers & ~lost, np.abs(robust.errors) ** 2 * weights, pairs & ~outliers):
        outliers &= lost
    kept = pairs & ~outliers
    levels = _root_mean(kept * sizes**2, kept)
    weights = kept * weights / np.where(levels > 0, levels, np.inf) ** 2

    if echo is None:
        best = _simplest(scan, 0 * total, weights * (backward > 0), None, DOMINANT)
    else:
        best = _simplest(scan, echo, weights, known.freedom if known else scan.given, MATERIAL)
    kept = live & data.mask & ~outliers
    levels = _root_mean(weights * np.abs(best.errors) ** 2, pairs & kept).clip(min=1e-150)
    gains = np.where(kept & (best.freedom != scan.given), best.gains.pairs, 1)
    return Faults(best.freedom, best.gains, kept, weights**0.5 / levels, total / gains)


def steadied(scan: Scan) -> Measurements:
    """Without the common gain that the pairs outside the target's shadow suggest.

    It may be no drift, but only an echo that resembles the direct wave.
    """
    data = scan.data
    backward = data.mask & ~data.coincident & (data.angles < FORWARD)
    gains = fit_gains(scan.total, scan.direct, 1.0 * backward, Freedom())
    return replace(data, scattered=data.mask * (scan.total / gains.pairs - scan.direct))


def jammed(noise: Float[np.ndarray, " frequency"]) -> Bool[np.ndarray, " frequency"]:
    """Given the share of each frequency's data that no target can explain; 0 or NaN if unknown."""
    known = np.sort(noise[noise > 0])
    typical = known[(len(known) - 1) // 2] if len(known) else np.inf
    return noise > max(JAMMED, JAMMED_AGAINST_OTHERS * typical)


def _pairs_per_frequency(pairs: Pairs) -> float:
    return pairs.sum() / max(pairs.any(axis=(1, 2)).sum(), 1)


def fitted(total: Samples, model: Samples, weights: Weights, freedom: Freedom | None) -> Fit:
    gains = fit_gains(total, model, weights, freedom)
    return Fit(freedom, gains, total - gains.pairs * model)


def _score(weights: Weights, echo: Samples, fit: Fit) -> float:
    """Under one image, so that its variation does not count."""
    gains = 0 if fit.freedom is None else 1 + sum(map(len, fit.freedom))
    misfit, size = (np.linalg.norm(weights**0.5 * field) for field in (fit.errors, echo))
    share = gains / max(_pairs_per_frequency(weights > 0), 1)
    return score(float(misfit), max(NEGLIGIBLE * float(size), 1e-100), share)


def widest(pairs: Pairs) -> Freedom | None:
    """All the gains that the data can tell from an echo. A turntable's receivers are one port."""
    if _pairs_per_frequency(pairs) < FEWEST_PAIRS:
        return None
    _, sources, receivers = pairs.shape
    most = _pairs_per_frequency(pairs) / PAIRS_PER_GAIN
    has_receivers = receivers <= max(MOST_STATIONS, sources) and sources + receivers <= most
    return Freedom(
        frozenset(range(sources if sources <= most else 0)),
        frozenset(range(receivers if has_receivers else 0)),
    )


def _robustly(total: Samples, model: Samples, weights: Weights, freedom: Freedom) -> Fit:
    """With the weights of Student's t, under which no one value can pull a gain far."""
    fit = fitted(total, model, weights, None)
    for _ in range(ROBUST_ROUNDS):
        powers = weights * np.abs(fit.errors) ** 2
        typical = _median(powers, weights > 0).clip(min=1e-300)
        fit = fitted(total, model, weights / (1 + powers / typical / STUDENT), freedom)
    return fit


def _simplest(
    scan: Scan, echo: Samples, weights: Weights, given: Freedom | None, least_gain: float
) -> Fit:
    """Free one port or one kind of gain at a time, for as long as that pays."""
    most, cost = widest(weights > 0) or Freedom(), partial(_score, weights, echo)
    total, model = scan.total, scan.direct + echo
    best = fitted(total, model, weights, given)
    while True:
        rivals = [fitted(total, model, weights, f) for f in _wider(best, most, model, weights)]
        # Among those that pay, one that frees little is preferred if it does nearly as well.
        lowest = min(map(cost, rivals), default=np.inf)
        if lowest > cost(best) - least_gain:
            return best
        best = next(fit for fit in rivals if cost(fit) < lowest + least_gain / 2)


def _wider(fit: Fit, most: Freedom, model: Samples, weights: Weights) -> Iterator[Freedom]:
    """The narrowest first."""
    present = fit.freedom or Freedom()
    candidates = [present]
    overlaps, powers = weights * model.conj() * fit.errors, weights * np.abs(model) ** 2
    for end, axis in (("sources", 2), ("receivers", 1)):
        if end == "sources" or model.shape[2] <= max(MOST_STATIONS, model.shape[1]):
            gains = np.abs(overlaps.sum(axis)) ** 2 / powers.sum(axis).clip(min=1e-300)
            ports = getattr(present, end) | {int(gains.sum(axis=0).argmax())}
            candidates.append(present._replace(**{end: ports}))
    sources, receivers = (old | new for old, new in zip(present, most, strict=True))
    candidates += [present._replace(sources=sources), Freedom(sources, receivers)]
    return (freedom for freedom in dict.fromkeys(candidates) if freedom != fit.freedom)


def _outliers(data: Measurements, sizes: Weights, pairs: Pairs, least: Weights) -> Pairs:
    """Errors of the model and echoes are smooth in the antennas' places, and glitches are not."""
    found = pairs & (sizes > np.maximum(OUTLYING * _median(sizes, pairs), least))
    if not found.any():
        return found
    sources, receivers = (
        KDTree(points).query(points, [*range(1, min(count, len(points)) + 1)])[1]
        for points, count in ((data.transmitters, 3), (data.receivers, 5))
    )
    f, s, r = np.nonzero(found)
    around = f[:, None, None], sources[s][:, :, None], receivers[r][:, None]
    found[found] = sizes[found] > OUTLYING * _median(sizes[around], pairs[around]).ravel()
    return found


def _are_harmful(outliers: Pairs, powers: Weights, others: Pairs) -> bool:
    """Measured data always have a few mild ones, which are not worth another inversion."""
    is_whole = any(
        (outliers.any(axes) & ~others.any(axes)).any() for axes in ((0, 1), (0, 2), (1, 2))
    )
    harm, rest = (np.sum(powers * some, axis=(1, 2)) for some in (outliers, others))
    return bool(is_whole or np.mean(harm / rest.clip(min=1e-300)) > MATERIAL)


def _spoilt_ports(outliers: Pairs, pairs: Pairs) -> Pairs:
    sources, receivers = (
        outliers.sum(axes, keepdims=True) > SPOILT * pairs.sum(axes, keepdims=True)
        for axes in ((0, 2), (0, 1))
    )
    return pairs & (sources | receivers)


def _dead_ports(
    gains: Gains, live: Bool[np.ndarray, "frequency 1 1"]
) -> Bool[np.ndarray, "source receiver"]:
    sources, receivers = (are_dead(end[live.ravel()]) for end in gains)
    return sources[:, None] | receivers


def _median(values: np.ndarray, pairs: np.ndarray) -> Float[np.ndarray, "_ 1 1"]:
    """Over the last two axes, where ``pairs`` is set."""
    ordered = np.sort(np.where(pairs, values, np.inf).reshape(len(values), -1), axis=1)
    middle = ordered[np.arange(len(values)), pairs.sum(axis=(1, 2)) // 2]
    return middle[:, None, None]


def _root_mean(powers: Weights, pairs: Pairs) -> Float[np.ndarray, "frequency 1 1"]:
    counts = pairs.sum(axis=(1, 2), keepdims=True).clip(min=1)
    return np.sqrt(powers.sum(axis=(1, 2), keepdims=True) / counts)
