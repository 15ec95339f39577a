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
    fade = np.sin(np.pi / 2 * np.linspace(1 / TAPER, 0, len(times)).clip(max=1)) ** 2
    centred = {
        kind: (trace.real - np.median(trace.real, axis=0)) * pairs for kind, trace in traces.items()
    }
    tapered = {
        kind: _without_baseline(trace) * fade[:, None, None] for kind, trace in centred.items()
    }
    if not (first := next(iter(tapered.values()))).any():
        raise InputError("It has no whole trace that varies. Check the traces, and their mask.")
    bins = np.fft.rfftfreq(len(times), step)[1:]
    levels = np.linalg.norm(np.fft.rfft(first, axis=0)[1:], axis=(1, 2))
    frequencies = _chosen(bins, levels, band)
    waves = step * np.exp(-2j * np.pi * np.outer(frequencies, times))
    fields = {kind: np.tensordot(waves, trace, 1) for kind, trace in tapered.items()}
    return frequencies, fields, np.repeat(pairs[None], len(frequencies), axis=0)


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


def _without_baseline(
    traces: Float[np.ndarray, "time source receiver"],
) -> Float[np.ndarray, "time source receiver"]:
    """A radar's receiver recovers slowly from the first arrival, which would pass for a low band.

    A robust fit ignores the pulses. Traces without such a baseline stay as they are.
    """
    values = traces.reshape(len(traces), -1).astype(float)
    polynomials = legendre.legvander(np.linspace(-1, 1, len(values)), BASELINE_DEGREE)
    # All traces share a few shapes. With more freedom, each would lose some of its own low band.
    rough = _robust_fit(polynomials, values)
    shapes, sizes, _ = np.linalg.svd(rough - rough.mean(axis=0), full_matrices=False)
    shapes = shapes[:, :BASELINE_DEGREE][:, sizes[:BASELINE_DEGREE] > FAINTEST * sizes[0]]
    baselines = _robust_fit(np.column_stack([np.ones(len(values)), shapes]), values)
    before, after = (
        np.linalg.norm(np.fft.rfft(part, axis=0)[1:], axis=1)
        for part in (values, values - baselines)
    )
    has_baseline = before[0] > max(3 * after[0], FAINTEST / 2 * after.max())
    return traces - baselines.reshape(traces.shape) if has_baseline else traces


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
