"""An even kernel as a periodic part, which needs little padding, plus a smooth part.

Padding a convolution so that nothing wraps around costs four times in 2-D and eight times in 3-D.
As in Ewald's summation, what wraps around on a shorter period is smooth, so a few cosines cancel
it. Here they are fitted by least squares, and what is left is measured.
"""

from __future__ import annotations

import itertools
import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Inexact
from scipy import ndimage

Kernels = Complex[np.ndarray, " frequency *lag"]  # at lags from 0 up
Matrix = Float[np.ndarray, "_row _column"]

TOLERANCE = 3e-6  # of the convolution's matrix, in the Frobenius norm
SMALLEST = 2000  # values in a field, below which a split gains less than it costs to compile
PADDINGS = (8, 12, 16, 24, 32, 48)  # cells
REACHES = (5, 7, 9, 12)  # of the cosines beyond the wave, in radians across the padding
MODE_STEP = 16  # a CPU multiplies this many columns at once
LARGEST_WEIGHT = 10  # of a cosine, against the kernel's spectrum; cancellation would cost digits
DENSEST = 1.27  # times the cosines of a fully padded transform; closer ones are nearly dependent
FFT_COST = 14  # of one value and octave, in real multiplications of a matrix product


class Plan(NamedTuple):
    periods: tuple[int, ...]
    modes: tuple[int, ...] = ()  # cosines and sines along each axis


class Split(NamedTuple):
    """Convolving is ifftn(periodic · fftn(j)) + (⊗ bases) · smooth · (⊗ bases)ᵀ j."""

    periodic: Complex[np.ndarray, " frequency *padded"] | None
    smooth: Complex[np.ndarray, " frequency *mode"] | None = None
    bases: tuple[Float[np.ndarray, "_node _mode"], ...] = ()


def exact(kernels: Kernels) -> Split:
    return Split(_spectra(kernels, _full(kernels.shape[1:]).periods))


def fastest(kernels: Kernels, phase: float, is_curled: bool) -> Split:
    """The cheapest split within the tolerance, or else the exact convolution.

    ``phase`` is that of the shortest wave across one cell. If the result ``is_curled``
    twice, as for a vector field, the tolerance holds for that too.
    """
    for plan in _plans(kernels.shape[1:], phase):
        # The highest frequency needs the most cosines, so it rules out most plans alone.
        if _fitted(kernels[-1:], plan, is_curled) and (split := _fitted(kernels, plan, is_curled)):
            return split
    return _by_cosines(kernels) if kernels.ndim == 4 else exact(kernels)


def _by_cosines(kernels: Kernels) -> Split:
    """Exact as well, with no FFT. The axes of a volume are so short that matrices are quicker."""
    periods = tuple(2 * count - 2 for count in kernels.shape[1:])
    orders, bases = [], []
    for count, period in zip(kernels.shape[1:], periods, strict=True):
        orders.append(order := np.r_[:count, 1 : count - 1])
        phases = 2 * np.pi / period * np.outer(np.arange(count), order)
        waves = np.hstack([np.cos(phases[:, :count]), np.sin(phases[:, count:])])
        bases.append(waves * np.sqrt(np.bincount(order)[order] / period))
    weights = [spectrum[np.ix_(*orders)] for spectrum in _spectra(kernels, periods)]
    return Split(None, np.stack(weights), tuple(bases))


def _plans(counts: tuple[int, ...], phase: float) -> list[Plan]:
    """Those that are cheaper than full padding, the cheapest first."""
    if math.prod(counts) < SMALLEST:
        return []
    plans = set()
    for padding, reach in itertools.product(PADDINGS, REACHES):
        periods = tuple(_period(min(n + padding, 2 * n - 2), len(counts)) for n in counts)
        band = math.hypot(phase, reach / padding)
        modes = tuple(MODE_STEP * math.ceil(2 * band * n / math.pi / MODE_STEP) for n in periods)
        if all(mode_count < 2 * count for mode_count, count in zip(modes, counts, strict=True)):
            plans.add(Plan(periods, modes))
    costs = sorted((_cost(counts, plan), plan) for plan in plans)
    return [plan for cost, plan in costs if cost < 0.9 * _cost(counts, _full(counts))]


def _full(counts: tuple[int, ...]) -> Plan:
    return Plan(tuple(_period(2 * count - 2, len(counts)) for count in counts))


def _period(least: float, dimension: int) -> int:
    step = 8 if dimension == 2 else 4
    return step * scipy.fft.next_fast_len(math.ceil(least / step))


def _cost(counts: tuple[int, ...], plan: Plan) -> float:
    """Of going to the transforms, axis by axis."""
    axes = range(len(counts))
    cost = sum(
        FFT_COST * math.log2(plan.periods[a]) * math.prod(plan.periods[: a + 1] + counts[a + 1 :])
        for a in axes
    )
    return cost + sum(2 * math.prod(plan.modes[: a + 1] + counts[a:]) for a in axes if plan.modes)


class _Axis(NamedTuple):
    """Lags are weighted by how often they occur in the matrix, so norms are the matrix's."""

    weights: Float[np.ndarray, " lag"]
    wavenumbers: Float[np.ndarray, " cosine"]
    wrap: Matrix  # projects onto the kernels that have the period
    frame: Matrix  # orthonormal, spans the cosines, and makes ``wrap`` diagonal
    overlaps: Float[np.ndarray, " cosine"]  # that diagonal
    to_cosines: Matrix

    @classmethod
    def of(cls, count: int, period: int, modes: int) -> _Axis:
        lags = np.arange(count)
        weights = np.sqrt((count - lags) * np.where(lags, 2, 1))
        wrapped = np.minimum(lags, period - lags)
        wrap = (wrapped[:, None] == wrapped) * np.outer(weights, weights)
        wrap /= np.bincount(wrapped, weights**2)[wrapped]
        wavenumbers = (np.arange(modes // 2) + 0.5) * np.pi / min(period, DENSEST * count)
        frame, triangle = np.linalg.qr(weights[:, None] * np.cos(np.outer(lags, wavenumbers)))
        overlaps, turn = np.linalg.eigh(frame.T @ wrap @ frame)
        return cls(
            weights, wavenumbers, wrap, frame @ turn, overlaps, np.linalg.solve(triangle, turn)
        )

    @property
    def basis(self) -> Matrix:
        """cos k(x − x′) = cos kx cos kx′ + sin kx sin kx′."""
        phases = np.outer(np.arange(len(self.weights)), self.wavenumbers)
        return np.hstack([np.cos(phases), np.sin(phases)])


def _fitted(kernels: Kernels, plan: Plan, is_curled: bool) -> Split | None:
    """The cosines that leave the most nearly periodic kernel, if that is near enough."""
    axes = [_Axis.of(*sizes) for sizes in zip(kernels.shape[1:], *plan, strict=True)]
    weights, _, wraps, frames, overlaps, to_cosines = zip(*axes, strict=True)
    weight = reduce(np.multiply.outer, weights)
    weighted = weight * kernels
    # In these frames the normal equations are diagonal.
    shares = _along([frame.T for frame in frames], weighted - _along(wraps, weighted))
    shares /= 1 + 1e-12 - reduce(np.multiply.outer, overlaps)
    rest = weighted - _along(frames, shares)
    periodic, smooth = _along(wraps, rest), _along(to_cosines, shares)
    size = _norms(weighted)
    is_stable = _norms(smooth) * np.linalg.norm(weight) <= LARGEST_WEIGHT * 2**weight.ndim * size
    errors = _norms(rest - periodic) / size
    if is_curled:  # the curls undo the kernel, and leave a matrix about as large as the identity
        bends = [ndimage.laplace(error / weight, mode="mirror") for error in rest - periodic]
        errors = np.maximum(errors, _norms(weight * bends) / weight.flat[0])
    if not np.all(is_stable & (errors <= TOLERANCE)):
        return None
    return Split(
        _spectra(periodic / weight, plan.periods),
        np.tile(smooth, (2,) * len(axes)),
        tuple(axis.basis for axis in axes),
    )


def _along(
    matrices: list[Matrix] | tuple[Matrix, ...], values: Inexact[np.ndarray, "frequency ..."]
) -> Inexact[np.ndarray, "frequency ..."]:
    """One matrix along each axis but the first."""
    return reduce(lambda result, matrix: np.tensordot(result, matrix, (1, 1)), matrices, values)


def _norms(values: Inexact[np.ndarray, "frequency ..."]) -> Float[np.ndarray, " frequency"]:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _spectra(kernels: Kernels, periods: tuple[int, ...]) -> Complex[np.ndarray, "frequency ..."]:
    lags = [
        np.minimum(np.arange(period), period - np.arange(period)).clip(max=count - 1)
        for period, count in zip(periods, kernels.shape[1:], strict=True)
    ]
    return np.stack([scipy.fft.fftn(kernel[np.ix_(*lags)]) for kernel in kernels])
