"""Fit the ports' gains, and the variance of what they leave, at each frequency."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from scipy import sparse

from jaxccsi.instrument.calibration import Pairs
from jaxccsi.instrument.freedom import Freedom, GainFit, quotient
from jaxccsi.scene.measurements import Samples

Weights = Float[np.ndarray, "frequency source receiver"]
Variances = Float[np.ndarray, "frequency source receiver"]
DEAD_BELOW = 0.06  # of the median port's gain
ALTERNATIONS, NEWTON_STEPS = 25, 3
RIDGE = 1e-9  # fixes the factor that a and b can trade
ROUNDS = 30  # of the variances' fit


class Gains(NamedTuple):
    sending: Complex[np.ndarray, "frequency source"]
    sensing: Complex[np.ndarray, "frequency receiver"]

    @classmethod
    def ones(cls, shape: tuple[int, ...]) -> Gains:
        return cls(*(np.ones((shape[0], count), complex) for count in shape[1:]))

    @property
    def pairs(self) -> Samples:
        return self.sending[:, :, None] * self.sensing[:, None]


def are_dead(gains: Inexact[np.ndarray, "frequency port"]) -> Bool[np.ndarray, " port"]:
    """Whether each port passes far less than the others do, at most frequencies."""
    sizes = np.abs(gains)
    return np.mean(sizes <= DEAD_BELOW * np.median(sizes, axis=1, keepdims=True), axis=0) > 1 / 2


def fit_gains(
    measured: Samples,
    model: Samples,
    weights: Weights,
    freedom: Freedom | None,
    start: Gains | None = None,
) -> Gains:
    """The gains multiply, so the linear fit is repeated. ``weights`` are inverse variances."""
    a, b = start or Gains.ones(model.shape)
    for _ in range(0 if freedom is None else NEWTON_STEPS if freedom.receivers else 1):
        assert freedom is not None
        present = Gains(a, b).pairs * model
        fit = GainFit.of(weights * np.abs(present) ** 2, *freedom.flags(model.shape))
        sending, sensing = fit.parts(weights * present.conj() * (measured - present))
        # Most receivers are sound, so what they have in common belongs to the sources.
        sensing = (1 + sensing + 0 * b[:, None])[:, 0]
        common = middle_gain(sensing)
        a, b = a * (sending[..., 0] + common), b * (1 + sensing - common)
    return Gains(a, b)


def unknown_gains(
    measured: Samples, model: Samples, weights: Weights, per_port: bool = True
) -> Gains:
    """Of any size and phase. Without ``per_port``, each frequency has one factor."""
    if not per_port:
        return fit_gains(measured, model, weights, Freedom())
    products, powers = weights * measured * model.conj(), weights * np.abs(model) ** 2
    a, b = Gains.ones(model.shape)
    for _ in range(ALTERNATIONS):  # they need no start, but crawl where only neighbours are heard
        a = quotient(products @ b.conj()[..., None], powers @ np.abs(b[..., None]) ** 2)[..., 0]
        b = quotient(a.conj()[:, None] @ products, np.abs(a[:, None]) ** 2 @ powers)[:, 0]
    every = Freedom(*(frozenset(range(count)) for count in model.shape[1:]))
    both = Gains(a, b), fit_gains(measured, model, weights, every, Gains(a, b))
    left = [np.sum(weights * np.abs(measured - own.pairs * model) ** 2, (1, 2)) for own in both]
    a, b = (
        np.where((left[1] < left[0])[:, None], new, old) for old, new in zip(*both, strict=True)
    )
    typical = np.median(np.abs(b), axis=1, keepdims=True).clip(min=1e-300)
    return Gains(a * typical, b / typical)


def middle_gain(
    values: Complex[np.ndarray, "frequency port"],
) -> Complex[np.ndarray, "frequency 1"]:
    real, imaginary = (
        np.median(part, axis=1, keepdims=True) for part in (values.real, values.imag)
    )
    return real + 1j * imaginary


def beyond_gains(
    changes: sparse.csr_array, fitted: Samples, weights: Weights, per_port: bool
) -> Float[np.ndarray, "column column"]:
    """The products of those parts of (datum, column) changes that no change of gains can mimic."""
    f, s, r = np.indices(fitted.shape).reshape(3, -1)
    _, sources, receivers = fitted.shape
    ports = [s, sources + r] if per_port else [0 * s]
    count, data = sources + receivers if per_port else 1, np.tile(np.arange(len(f)), len(ports))
    slopes = np.tile((np.sqrt(weights) * fitted).ravel(), len(ports))
    gains = sparse.csr_array((slopes, (data, np.ravel(f * count + ports))))
    changes = changes.multiply(np.sqrt(weights).reshape(-1, 1)).tocsr()
    overlaps = (gains.conj().T @ changes).toarray().reshape(len(fitted), count, -1)
    if per_port:
        mimicked = np.linalg.solve(_normal(weights * np.abs(fitted) ** 2), overlaps)
    else:
        mimicked = quotient(overlaps, np.sum(weights * np.abs(fitted) ** 2, (1, 2), keepdims=True))
    return ((changes.conj().T @ changes).toarray() - sum(overlaps.conj().mT @ mimicked)).real


def _normal(powers: Weights) -> Float[np.ndarray, "frequency port port"]:
    """Of the least squares in the logarithms of the gains."""
    (count, sources, receivers), totals = powers.shape, [powers.sum(axis=axis) for axis in (2, 1)]
    normal, ports = np.zeros((count, *[sources + receivers] * 2)), np.arange(sources + receivers)
    normal[:, :sources, sources:], normal[:, sources:, :sources] = powers, powers.mT
    normal[:, ports, ports] = (1 + RIDGE) * np.hstack(totals) + 1e-30
    return normal


def fit_variances(
    errors: Samples,
    pairs: Pairs,
    floor: Variances | float,
    parts: Sequence[Variances],
    highest: Float[np.ndarray, "frequency 1 1"] | float = np.inf,
) -> tuple[Variances, Float[np.ndarray, " part"]]:
    """The likeliest variance Σ cₖ · partₖ + c(f) · floor of Gaussian errors, and the cₖ.

    ``highest`` limits c(f).
    """
    powers, shapes = (
        np.abs(errors) ** 2 * pairs,
        np.array([floor * pairs, *(p * pairs for p in parts)]),
    )

    def sums(values: np.ndarray) -> np.ndarray:
        totals = values.sum(axis=(-2, -1), keepdims=True)
        totals[1:] = totals[1:].sum(axis=1, keepdims=True)
        return totals + 1e-300

    factors = sums(powers * np.ones_like(shapes)) / sums(shapes) / len(shapes)
    for _ in range(ROUNDS):  # multiplicative updates keep every factor positive
        factors[0] = np.minimum(factors[0], highest)
        variances = np.where(pairs, np.sum(factors * shapes, axis=0), 1).clip(min=1e-150)
        factors = (
            factors * sums(shapes * (powers / variances / variances)) / sums(shapes / variances)
        )
    return variances, factors[1:, 0, 0, 0]
