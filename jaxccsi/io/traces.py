"""From time traces to their spectra, in a band that the pulse and the noise decide."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, warn_about_data
from jaxccsi.scene.measurements import Samples, evenly

Band = ArrayLike | slice | None  # frequencies in Hz, those between two, or a choice from the data
Levels = Float[np.ndarray, " _frequency"]
Traces = Float[np.ndarray, "time source receiver"]

FEWEST_SAMPLES = 16
JITTER = 0.02  # of a step; times that were rounded on writing stay within it
TAPER = 0.1  # of the trace, over which its end fades out
QUIET_SHARE = 0.2  # the highest frequencies, which must hold nothing but noise
LOUDEST_TOP = 0.3  # of the spectrum's peak
ABOVE_NOISE = 5.0
FAINTEST = 0.1  # of the peak; below it, what a cut trace leaks would count
SHOULDER = 0.8  # of the peak
MOST_FREQUENCIES = 6
BASELINE_DEGREE, BASELINE_ROUNDS = 6, 10
BASELINE_LAG = 1 / 8  # of the trace, over which its slope is taken


def spectra(
    times: Float[np.ndarray, " time"],
    traces: dict[str, np.ndarray],
    mask: Bool[np.ndarray, "time source receiver"],
    band: Band,
) -> tuple[Levels, dict[str, Samples], Bool[np.ndarray, "frequency source receiver"]]:
    """A pair counts as measured if its trace is whole."""
    step, pairs = _step(times), np.asarray(mask.all(axis=0))
    if any(np.iscomplexobj(trace) and trace.imag.any() for trace in traces.values()):
        raise InputError("Its traces are complex. Give real ones, or frequency_hz for spectra.")
    if not all(np.isfinite(trace).all() for trace in traces.values()):
        raise InputError("Its traces have infinite values. Correct them, or mask those pairs.")
    pairs = _without_loud_noise(traces.values(), pairs)
    traces = {kind: trace.real * pairs.astype(float) for kind, trace in traces.items()}
    if not np.ptp(next(iter(traces.values())), axis=0).any():
        raise InputError("It has no whole trace that varies. Check the traces, and their mask.")
    slopes = {kind: _slopes(_without_baseline(trace)) for kind, trace in traces.items()}
    bins = np.fft.rfftfreq(len(times), step)[1:]
    frequencies = _chosen(bins, _pulse_levels(next(iter(slopes.values()))), band)
    turns = -2j * np.pi * frequencies[:, None]
    waves = step * np.exp(turns * times) / (1 - np.exp(turns * step))
    fields = {kind: np.tensordot(waves, slope, 1) for kind, slope in slopes.items()}
    return frequencies, fields, np.repeat(pairs[None], len(frequencies), axis=0)


def _slopes(traces: Traces) -> Traces:
    """The differences, which fade out. A field that ends on a static step loses nothing to that."""
    differences = np.diff(traces, axis=0)
    # Each trace starts from its mean level in the first half of the time before its onset.
    has_begun = np.abs(traces - traces[0]) > 2 * ABOVE_NOISE * np.median(abs(differences), axis=0)
    onsets = np.where(has_begun.any(axis=0), has_begun.argmax(axis=0), len(traces))
    is_quiet = np.arange(len(traces))[:, None, None] <= onsets // 2
    first = traces[:1] - np.mean(traces, axis=0, where=is_quiet)
    fade = np.sin(np.pi / 2 * np.linspace(1 / TAPER, 0, len(traces)).clip(max=1)) ** 2
    return np.concatenate([first, differences]) * fade[:, None, None]


def _levels(traces: Traces) -> Levels:
    """The size of their spectrum, without 0 Hz."""
    return np.linalg.norm(np.fft.rfft(traces, axis=0)[1:], axis=(1, 2))


def _pulse_levels(slopes: Traces) -> Levels:
    """Those of the traces, or of their slopes if a static field would outweigh every wave."""
    differencing = 2 * np.sin(np.pi * np.fft.rfftfreq(len(slopes))[1:])
    levels, static = _levels(slopes), np.linalg.norm(slopes.sum(axis=0)) / differencing[0]
    return levels if 2 * static > max(levels / differencing) else levels / differencing


def _without_loud_noise(
    traces: Iterable[np.ndarray], pairs: Bool[np.ndarray, "source receiver"]
) -> Bool[np.ndarray, "source receiver"]:
    """One such trace would hide the low band of all others."""
    is_loud = np.zeros_like(pairs)
    for trace in traces if pairs.any() else ():
        sizes = np.abs(np.fft.rfft(trace.real[:, pairs], axis=0)[1:])
        noise = np.median(sizes[int((1 - QUIET_SHARE) * len(sizes)) :], axis=0)
        limits = ABOVE_NOISE * np.median(noise), FAINTEST * sizes.max(axis=0)
        is_loud[pairs] |= noise > np.maximum(*limits)
    if count := is_loud.sum():
        source, receiver = np.argwhere(is_loud)[0] + 1
        warn_about_data(
            f"Traces of mere noise were set aside: {count} of {pairs.sum()}. "
            f"Check source {source} and receiver {receiver}."
        )
    return pairs & ~is_loud


def _without_baseline(traces: Traces) -> Traces:
    """A radar's receiver recovers slowly from the first arrival, which would pass for a low band.

    A robust fit ignores the pulses. It is taken only if it explains the lowest frequency and leaves
    the traces flatter between their pulses, as no fit to the step of a static field does.
    """
    values, lag = traces.reshape(len(traces), -1), int(BASELINE_LAG * len(traces))
    polynomials = legendre.legvander(np.linspace(-1, 1, len(values)), BASELINE_DEGREE)
    # All traces share a few shapes. With more freedom, each would lose some of its own low band.
    rough = _robust_fit(polynomials, values)
    shapes, sizes, _ = np.linalg.svd(rough - rough.mean(axis=0), full_matrices=False)
    basis = np.column_stack([np.ones(len(values)), shapes[:, sizes > FAINTEST * sizes[0]]])
    mended = traces - _robust_fit(basis, values).reshape(traces.shape)
    before, after = map(_levels, (traces, mended))
    slopes = [np.median(np.abs(own[lag:] - own[:-lag]), axis=0).sum() for own in (traces, mended)]
    if before[0] < max(3 * after[0], FAINTEST / 2 * after.max()) or slopes[1] >= slopes[0]:
        return traces
    warn_about_data(
        f"A slow baseline of up to {np.ptp(traces - mended, axis=0).max() / np.ptp(mended):.0%} "
        "of the traces' range was removed."
    )
    return mended


def _robust_fit(
    basis: Float[np.ndarray, "time shape"], values: Float[np.ndarray, "time trace"]
) -> Float[np.ndarray, "time trace"]:
    products, weights = (
        (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1),
        np.ones_like(values),
    )
    for _ in range(BASELINE_ROUNDS):
        normals = (weights.T @ products).reshape(-1, *[basis.shape[1]] * 2)
        fit = basis @ np.linalg.solve(normals, ((weights * values).T @ basis)[..., None])[..., 0].T
        sizes = np.abs(values - fit)
        usual = np.maximum(2 * np.median(sizes, axis=0), 1e-3 * sizes.max(axis=0)).clip(min=1e-30)
        weights = 1 / (1 + (sizes / usual) ** 2)
    return fit


def _step(times: Float[np.ndarray, " time"]) -> float:
    if len(times) < FEWEST_SAMPLES or not np.isfinite(times).all():
        raise InputError(f"Traces need at least {FEWEST_SAMPLES} samples, each with a finite time.")
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if not step > 0 or np.abs(times - even).max() > JITTER * step:
        steps = 1e9 * np.diff(times)
        raise InputError(
            f"Its sampling is uneven: the steps in time run from {steps.min():.4g} to "
            f"{steps.max():.4g} ns. Resample the traces at even, ascending times."
        )
    return float(step)


def _chosen(bins: Levels, levels: Levels, band: Band) -> Levels:
    """From where the pulse rises clear of the noise until it nears its peak.

    Low frequencies keep the search from false solutions. High ones cost much time, and add more
    of the model's errors than of detail.
    """
    peak, noise = levels.argmax(), np.median(levels[bins > (1 - QUIET_SHARE) * bins[-1]])
    if noise > LOUDEST_TOP * levels[peak]:
        raise InputError(
            f"Its sampling is too coarse for the pulse, or it holds mostly noise: near the limit "
            f"of {_megahertz(bins[-1:])} the spectrum still has {noise / levels[peak]:.0%} of its "
            "peak. Sample faster, or average more traces."
        )
    if band is not None:
        if isinstance(band, slice):
            band = np.linspace(band.start, band.stop, MOST_FREQUENCIES)
        if not 0 < np.min(band) <= np.max(band) < bins[-1]:
            raise InputError(
                f"The sampling is too coarse for {_megahertz(np.ravel(band))}. "
                f"Choose positive frequencies below {_megahertz(bins[-1:])}."
            )
        return np.unique(np.asarray(band, float))
    least = min(max(ABOVE_NOISE * noise, FAINTEST * levels[peak]), levels[peak] / 2)
    lowest = np.flatnonzero(levels[:peak] < least).max(initial=-1) + 1
    highest = max(lowest, np.argmax(levels > SHOULDER * levels[peak]))
    chosen = bins[lowest + evenly(highest + 1 - lowest, MOST_FREQUENCIES)]
    warn_about_data(
        f"The traces are used at {len(chosen)} frequencies, {_megahertz(chosen)}: from where their "
        f"spectrum stands clear of the noise until it nears its peak, where the noise is "
        f"{noise / levels[peak]:.1%}. Choose others with --frequencies (frequencies=...)."
    )
    return chosen


def _megahertz(frequencies: Levels) -> str:
    ends = dict.fromkeys(f"{end / 1e6:.4g}" for end in (frequencies.min(), frequencies.max()))
    return f"{' to '.join(ends)} MHz"
