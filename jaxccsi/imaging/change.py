"""Image what has changed since a baseline, about the baseline's own image."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxccsi.base.arrays import Contrast, Data, Maps, expanded, ratio
from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.gaussian import Gaussian
from jaxccsi.base.progress import doing
from jaxccsi.forward.jacobian import Jacobian, Linearization, ReceiverFields
from jaxccsi.forward.problem import Problem, Readings
from jaxccsi.forward.sharding import Shard
from jaxccsi.forward.simulation import Levels, overall, predict
from jaxccsi.imaging.grids import manageable
from jaxccsi.imaging.inversion import invert
from jaxccsi.instrument.empty_tank import relative_norms
from jaxccsi.instrument.gains import fit_gains
from jaxccsi.instrument.stations import with_model
from jaxccsi.physics.spreading import echo_factors, flattened
from jaxccsi.run.record import Assessment, Verdict
from jaxccsi.run.result import Result
from jaxccsi.scene.grid import mesh
from jaxccsi.scene.measurements import Measurements, Samples, require_alike
from jaxccsi.trust.noise import ALIKE, estimate_noise

DRIFT = 3.0  # times the noise; two sweeps of the empty tank that differ by more are not alike
UNKNOWN_NOISE = 0.02
LINEAR_ERROR = 0.1  # of the change in the data, which the baseline's image and one step cannot get
LARGEST_CHANGE, POOR_FIT = 0.3, 0.5  # of the baseline's scattered field; of the change in it
FAINT_CHANGE = 0.1  # of the scattered field: the one for which a point's spread is worked out


MOST_VECTORS = 480
CAUTION = 5  # times the likeliest weight, which presumes a random change and leaves clutter
EVENING = 0.5  # the power of each cell's sensitivity that is divided out; 1 would even it fully
WEIGHTS = np.geomspace(1e-7, 10, 65)  # to try, relative to the largest eigenvalue


class Baseline:
    """A measurement against which later ones are imaged, each in milliseconds.

    The data are linearized about the baseline's image, so whatever the instrument and that image
    get wrong mostly cancels. A change of over 30 % of the scattered field is too large for that,
    and gets a whole inversion.

    Args:
        before: The baseline's measurements, or a problem of them.
        result: Its image; by default ``invert`` makes one.
        options: For ``invert``.

    Attributes:
        result: The baseline's image.
    """

    def __init__(
        self, before: Measurements | Problem, result: Result | None = None, **options: Any
    ) -> None:
        if isinstance(before, Measurements):
            before = manageable(before)
        self.result = result or invert(before, **options)
        if isinstance(before, Measurements):
            before = Problem.from_measurements(before, self.result.grid)
        if (setup := before.setup) is None:
            raise InputError("A baseline needs a problem that was made from measurements.")
        problem = (
            before
            if before.grid == self.result.grid and before.incident.is_fully_addressable
            # One process alone may go on with the series.
            else Problem.from_setup(replace(setup, is_new=False, shard=Shard.NO), self.result.grid)
        )
        problem = replace(problem, subcell=problem.physics.is_vector and setup.solver == "fft")
        self._setup, self._problem = setup, problem
        self._contrast = problem.model.of(self.result.relative)
        with doing("Linearizing about the baseline"):
            prediction, receivers = predict(problem, self._contrast), ReceiverFields.of(problem)
            field = prediction.field
            patterns = receivers.patterns(prediction.equation, field)
            point = Linearization.of(problem, self._contrast, field, receivers.mixing, patterns)
            self._inverse = LinearInverse.of(_linearized(point))
        noise = options.get("noise") or overall(estimate_noise(problem))
        self._noise = max(noise, 1e-4) if np.isfinite(noise) else UNKNOWN_NOISE

    def change(self, frame: Measurements) -> Result:
        """The image of ``frame``, with ``permittivity_change`` and ``conductivity_change``.

        Its assessment compares the change in the data with what the change in the image explains.
        """
        started, problem = time.monotonic(), self._problem
        measured, noise = self._difference(frame)
        weights = 1.0 if self._setup.weights is None else self._setup.weights
        data = (weights * measured / float(problem.scale)).astype(problem.scattered.dtype)
        sizes = relative_norms(data, np.asarray(problem.scattered))
        if overall(sizes) > LARGEST_CHANGE:
            warnings.warn(
                f"The change is {overall(sizes):.0%} of the scattered field, which is too much for "
                "one linear step. The later scan is inverted by itself.",
                QualityWarning,
                stacklevel=2,
            )
            later = invert(problem.with_scattered(problem.scattered + data), progress=False)
            return self._with_change(later, frame, started)
        weight = self._inverse.likeliest_weight(
            data, np.hypot(noise, LINEAR_ERROR * overall(sizes))
        )
        change, predicted = jax.device_get(self._inverse(data, weight))
        image = problem.image(np.asarray(self._contrast) + change)
        assessment = self._assess(measured, problem.as_measured(predicted), sizes, noise)
        for message in assessment.warnings:
            warnings.warn(message, QualityWarning, stacklevel=2)
        later = replace(self.result, **vars(image), assessment=assessment)
        return self._with_change(later, frame, started)

    def _with_change(self, later: Result, frame: Measurements, started: float) -> Result:
        before = self._problem.image(self._contrast)
        return replace(
            later,
            permittivity_change=later.permittivity - before.permittivity,
            conductivity_change=later.conductivity - before.conductivity,
            seconds=self.result.seconds + time.monotonic() - started,
            settings=self.result.settings,
            stop_reason=self.result.stop_reason,
            stop_cause=self.result.stop_cause,
            notes=tuple(dict.fromkeys((*self.result.notes, *frame.notes))),
            fields=None,
            regions=None,
        )

    def point_spread(self, position: Sequence[float]) -> Float[np.ndarray, "*pixel"]:
        """How a small change in permittivity at ``position``, in m, would appear; 1 at its peak."""
        problem, grid = self._problem, self._problem.grid
        if len(position) != len(grid.shape) or not grid.contains(np.array([position], float)).all():
            raise InputError(
                f"The point {tuple(position)} m is not in the domain ({grid}). Check its unit."
            )
        distances = np.where(
            grid.inside, np.linalg.norm(mesh(*grid.axes) - position, axis=-1), np.inf
        )
        maps = np.zeros(np.shape(self._inverse.scale), self._inverse.scale.dtype)
        maps[0].flat[distances.argmin()] = 1
        data = self._inverse.jacobian(problem.model.join(jnp.asarray(maps)))
        change, _ = self._inverse(data, self._inverse.weight_for(FAINT_CHANGE, self._noise))
        spread = np.asarray(problem.model.maps(change)[0], float).T
        return spread / np.abs(spread).max()

    def _difference(self, frame: Measurements) -> tuple[Samples, float]:
        """The calibrated change in the data, and its noise relative to the baseline's field."""
        ports, before = self._setup.ports, self._setup.data
        frame = require_alike(ports.data if ports and ports.data else before, frame)
        if ports:
            frame = ports.apply(frame)
        elif before.spreads:
            frame = with_model(frame, frame.antenna_model or "short-dipole")
        factors = echo_factors(before)
        mask, of_two = before.mask & frame.mask, np.sqrt(2) * self._noise
        if (direct := self._setup.direct) is not None and frame.total is not None:
            return mask * (frame.total / factors - direct - before.scattered), of_two
        if frame.total_only:
            raise InputError(
                "This scan has only a total field, and the baseline's sources were calibrated. "
                "Give it an incident field, or use the calibration 'estimated'."
            )
        frame = flattened(frame)
        if frame.incident is None or before.incident is None:
            return mask * (frame.scattered - before.scattered), of_two
        drift = mask * (frame.incident - before.incident) / factors
        if overall(relative_norms(drift, before.scattered)) < DRIFT * self._noise:
            totals = mask * (frame.scattered - before.scattered) + drift
            return totals, self._noise  # no empty sweep adds its noise
        gains = fit_gains(frame.incident, before.incident, 1.0 * mask).pairs
        scattered = frame.scattered / np.where(gains != 0, gains, np.inf)
        return mask * (scattered - before.scattered), of_two

    def _assess(
        self, measured: Samples, predicted: Samples, sizes: Levels, noise: float
    ) -> Assessment:
        left = relative_norms(measured - predicted, self._setup.data.scattered)
        size, doubts = overall(sizes), []
        if overall(left) > np.hypot(ALIKE * noise, POOR_FIT * size):
            doubts.append(
                f"The change is uncertain: it is {size:.0%} of the scattered field, and one linear "
                f"step leaves {overall(left):.0%}. Invert the later data by themselves, or check "
                "that nothing else has moved."
            )
        if (baseline := self.result.assessment) and baseline.verdict is not Verdict.PLAUSIBLE:
            doubts.append("The change is uncertain, since the baseline's own image is in doubt.")
        evidence = {"misfit": overall(left), "noise": noise, "change": size}
        levels, mask = np.full(len(left), noise), np.asarray(self._problem.mask)
        return Assessment(
            left, levels, measured, predicted, mask, False, tuple(doubts), bool(doubts), evidence
        )


_linearized = jax.jit(Jacobian.at)


class LinearInverse(NamedTuple):
    """change = S² Jᵀ (J S² Jᵀ + λ)⁻¹ data, with the leading eigenvectors of J S² Jᵀ."""

    jacobian: Jacobian
    scale: Maps  # S²
    vectors: Float[np.ndarray, "datum vector"]
    values: Float[np.ndarray, " vector"]

    @classmethod
    def of(cls, jacobian: Jacobian) -> LinearInverse:
        """By Nyström's approximation, from products with random vectors."""
        readings, scale = jacobian.readings, _scale(jacobian)
        live = np.flatnonzero(np.repeat(np.asarray(readings.mask).ravel(), 2))
        probes = np.zeros((min(MOST_VECTORS, len(live)), 2 * readings.mask.size), scale.dtype)
        probes[:, live] = np.linalg.qr(
            np.random.default_rng(0).normal(size=(len(live), len(probes)))
        )[0].T
        images = np.array(
            [_as_real(_normal(jacobian, scale, _as_data(p, readings))) for p in probes], float
        )
        shift = 1e-6 * np.linalg.norm(images, 2)
        images += shift * probes
        core = probes @ images.T
        root = linalg.solve_triangular(
            linalg.cholesky((core + core.T) / 2, lower=True), images, lower=True
        )
        vectors, sizes, _ = linalg.svd(root.T, full_matrices=False)
        return cls(
            jacobian, scale, vectors.astype(scale.dtype), (sizes**2 - shift).clip(min=1e-9 * shift)
        )

    def likeliest_weight(self, data: Data, noise: float) -> float:
        """From the λ under which ``data`` are most probable, given their relative noise."""
        shares, weights = self._weighted(data) @ self.vectors, self.values[0] * WEIGHTS
        variance = self._variance(noise)
        evidence = [self._posterior(shares, weight, variance).log_evidence for weight in weights]
        return float(CAUTION * weights[np.argmax(evidence)])

    def _posterior(
        self, shares: Float[np.ndarray, " vector"], weight: float, variance: float
    ) -> Gaussian:
        """Of the data without their noise, along the eigenvectors."""
        deviations = np.sqrt(variance * self.values / weight)
        return Gaussian.posterior(np.full(len(shares), 1 / variance), shares / variance, deviations)

    def weight_for(self, signal: float, noise: float) -> float:
        """The λ that suits data of this norm."""
        return float(self._variance(noise) * self.values.sum() / signal**2)

    def __call__(self, data: Data, weight: float) -> tuple[Contrast, Data]:
        """The change, and the data that it explains."""
        shares = (
            self._posterior(self._weighted(data) @ self.vectors, weight, 1.0).mean / self.values
        )
        dual = _as_data(self.vectors @ shares.astype(self.vectors.dtype), self.jacobian.readings)
        return _expand(self.jacobian, self.scale, dual)

    def _weighted(self, data: Data) -> Float[np.ndarray, " datum"]:
        return _as_real(np.asarray(_weights(self.jacobian.readings)) * np.asarray(data)).astype(
            self.vectors.dtype
        )

    def _variance(self, noise: float) -> float:
        return noise**2 / (2 * np.asarray(self.jacobian.readings.mask).sum())


_weights = jax.jit(Readings.frequency_weights)


@jax.jit
def _scale(jacobian: Jacobian) -> Maps:
    """S². Cells beside an antenna get less freedom, and the dispersion none."""
    readings, model = jacobian.readings, jacobian.unknowns.model
    diagonal = jacobian.diagonal(readings.frequency_weights() * readings.mask)
    sensitivity = diagonal[:1] / diagonal[0].max()
    balance = expanded(model.balance, diagonal)
    return (ratio(1, sensitivity**EVENING * balance**2)).at[2:].set(0)


@jax.jit
def _expand(jacobian: Jacobian, scale: Maps, dual: Data) -> tuple[Contrast, Data]:
    model = jacobian.unknowns.model
    change = model.join(
        scale * model.maps(jacobian.adjoint(jacobian.readings.frequency_weights() * dual))
    )
    return change, jacobian(change)


def _normal(jacobian: Jacobian, scale: Maps, dual: Data) -> np.ndarray:
    return np.asarray(_weights(jacobian.readings)) * np.asarray(_expand(jacobian, scale, dual)[1])


def _as_real(data: np.ndarray) -> Float[np.ndarray, " datum"]:
    return np.stack([data.real, data.imag], axis=-1).ravel()


def _as_data(vector: Float[np.ndarray, " datum"], readings: Readings) -> Data:
    return (
        (vector[::2] + 1j * vector[1::2])
        .reshape(readings.mask.shape)
        .astype(readings.scattered.dtype)
    )
