"""Image what has changed since a baseline, about the baseline's own image."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from jaxccsi.base.arrays import Contrast, Data, Maps, expanded, ratio
from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.progress import doing
from jaxccsi.forward.jacobian import Jacobian, Linearization, ReceiverFields
from jaxccsi.forward.problem import Problem, Readings, drift_of
from jaxccsi.forward.sharding import Shard
from jaxccsi.forward.simulation import Levels, echo_of, overall, predict
from jaxccsi.imaging.classics import method_of
from jaxccsi.imaging.inversion import invert, is_auto
from jaxccsi.imaging.warmed import warmed
from jaxccsi.instrument.calibration import Pairs
from jaxccsi.instrument.drift import Drift
from jaxccsi.instrument.empty_tank import relative_norms
from jaxccsi.instrument.faults import Faults, Scan, examine, fitted, jammed, widest
from jaxccsi.instrument.findings import NOTABLE, findings
from jaxccsi.instrument.flaws import add_noise
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.score import CHANGED_LIQUID, score
from jaxccsi.instrument.stations import with_model
from jaxccsi.instrument.sweeps import manageable, smoothed
from jaxccsi.instrument.warming import Warming, unit_effects
from jaxccsi.physics.spreading import echo_factors, flattened
from jaxccsi.run.record import Assessment, Verdict
from jaxccsi.run.result import Result
from jaxccsi.run.series import Series
from jaxccsi.scene.grid import mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import complex_permittivity, split_permittivity
from jaxccsi.scene.measurements import Measurements, Samples, require_alike
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE, estimate_noise

UNKNOWN_NOISE = 0.02
LINEAR_ERROR = 0.1  # of the change in the data, which the baseline's image and one step cannot get
LARGEST_CHANGE, POOR_FIT = 0.3, 0.5  # of the baseline's scattered field; of the change in it
TYPICAL_CHANGE = 0.05  # of the scattered field; the one smoothing for all frames suits it
NOISE_PROBES = 48  # they give a deviation to a tenth
REFILLS = 3  # of the values that were set aside, with what the change predicts for them
# The options of invert that hold for a frame which gets a whole inversion.
SOLVING = ("method", "iterations", "stop", "initial", "noise", "shard", "uncertainty", "regions")

MOST_VECTORS = 480
CAUTION = 1.5  # times the weight that would suit a random change, which leaves clutter
EVENING = 0.5  # the power of each cell's sensitivity that is divided out; 1 would even it fully

Layers = Float[np.ndarray, " 2 *pixel"]  # the permittivity and the conductivity


class Baseline:
    """A measurement against which later ones are imaged, each in milliseconds.

    The data are linearized about the baseline's image, so whatever the instrument and that image
    get wrong mostly cancels. The ports' gains may drift. All frames get the same smoothing, so the
    image of a change is linear in it. A change of over 30 % of the scattered field is too large
    for that, and gets a whole inversion.

    Args:
        before: The baseline's measurements, or a problem of them.
        result: Its image; by default ``invert`` makes one.
        options: For ``invert``, of the baseline and of a change that is too large.

    Attributes:
        result: The baseline's image.
    """

    def __init__(
        self, before: Measurements | Problem, result: Result | None = None, **options: Any
    ) -> None:
        if isinstance(before, Measurements):
            before = manageable(before, is_auto(options.get("method")))
        self._options = {name: value for name, value in options.items() if name in SOLVING}
        self.result = result or invert(before, **options)
        if isinstance(before, Measurements):
            before = Problem.from_measurements(before, self.result.grid)
        if (setup := before.setup) is None:
            raise InputError("A baseline needs a problem that was made from measurements.")
        if lacks_some := set(self.result.frequencies) < set(before.band):  # they were jammed
            setup = setup.at(self.result.frequencies)
        problem = (
            before
            if not lacks_some
            and before.grid == self.result.grid
            and before.incident.is_fully_addressable
            # One process alone may go on with the series.
            else Problem.from_setup(replace(setup, is_new=False, shard=Shard.NO), self.result.grid)
        )
        self._setup, subcell = setup, problem.physics.is_vector and setup.solver == "fft"
        noise = options.get("noise") or overall(self._noise_levels(problem))
        self._noise = max(noise, 1e-4) if np.isfinite(noise) else UNKNOWN_NOISE
        # A frame's gains act on the total field as it was measured, whatever the image explains.
        self._total = setup.scan.total
        self._freedom = setup.freedom or widest(setup.data.mask) or Freedom()
        if setup.estimated:  # without an empty scan, the receivers' gains would swallow a change
            self._freedom = (widest(setup.data.mask) or Freedom())._replace(receivers=frozenset())
        self._problem = problem = replace(problem, subcell=subcell)
        self._contrast = problem.model.of(self.result.relative)
        with doing("Linearizing about the baseline"):
            prediction, receivers = predict(problem, self._contrast), ReceiverFields.of(problem)
            field = prediction.field
            patterns = receivers.patterns(prediction.equation, field)
            steady = replace(problem, drift=None)
            point = Linearization.of(steady, self._contrast, field, receivers.mixing, patterns)
            jacobian = _linearized(point, drift_of(problem, self._total, self._freedom))
            self._inverse = LinearInverse.of(
                jacobian, np.hypot(self._noise / TYPICAL_CHANGE, LINEAR_ERROR)
            )
            self._deviations = self._noise_in_the_image()
            self._slopes = _liquid_slopes(problem, self._contrast, echo_of(problem, prediction))

    def change(self, frame: Measurements) -> Result:
        """The image of ``frame``, with ``permittivity_change`` and ``conductivity_change``.

        Its assessment compares the change in the data with what the change in the image explains.
        """
        started, problem, raw = time.monotonic(), self._problem, self._scan(frame)
        faults = examine(raw, 0 * raw.direct)
        scan, warming = self._in_a_steady_liquid(raw, faults.kept)
        if warming:
            faults = examine(scan, 0 * scan.direct)
        data, sizes = self._without_drift(scan, faults.kept)
        if (is_jammed := jammed(sizes / np.hypot(1, sizes))).any():
            faults = faults.without(is_jammed)
            data, sizes = self._without_drift(scan, faults.kept)
        if overall(sizes) > LARGEST_CHANGE:
            warnings.warn(
                f"The change is {overall(sizes):.0%} of the scattered field, which is too much for "
                "one linear step. The later scan is inverted by itself.",
                QualityWarning,
                stacklevel=2,
            )
            # The gains took up part of so large a change, so that inversion must find its own.
            whole = replace(
                self._setup.data,
                scattered=self._setup.data.scattered + raw.data.scattered,
                mask=scan.data.mask,
            )
            setup = replace(self._setup, data=whole, is_new=False)
            options: dict[str, Any] = {
                "method": self._options.get("method") or method_of(self.result)
            }
            later = invert(
                Problem.from_setup(setup, problem.grid), progress=False, **self._options | options
            )
            return self._with_change(later, _combined(later, self.result), frame, started)
        for _ in range(1 if np.array_equal(faults.kept, self._setup.data.mask) else REFILLS + 1):
            change, predicted = jax.device_get(self._inverse(data))
            data = np.where(faults.kept, data, predicted)
        measured, predicted = problem.as_measured(data), problem.as_measured(predicted)
        if not faults.is_like(Faults.none(scan)):
            faults = self._examined_again(scan, faults, change, predicted)
        found = *([str(warming)] if warming else []), *findings(scan, faults)
        assessment = self._assess(measured, predicted, sizes, found)
        for message in assessment.warnings:
            warnings.warn(message, QualityWarning, stacklevel=2)
        image = problem.image(np.asarray(self._contrast) + change)
        if warming:  # it was taken to have changed everywhere, and the body's step undoes that
            layers = _layers(image) + np.multiply.outer(warming, problem.grid.inside.T)
            image = replace(image, permittivity=layers[0], conductivity=layers[1])
        later = replace(self.result, **vars(image), assessment=assessment)
        return self._with_change(later, self._deviations, frame, started)

    def series(self, frames: Iterable[Measurements], names: Sequence[str] | None = None) -> Series:
        """The change of each of the ``frames``. Their ``names`` are by default their numbers."""
        changes = [self.change(frame) for frame in frames]
        return Series.of(self.result, changes, names or [str(n) for n in range(len(changes))])

    def _in_a_steady_liquid(self, scan: Scan, kept: Pairs) -> tuple[Scan, Warming | None]:
        """Without the effect of a change of the whole liquid, if the image is then the better."""
        if self._slopes is None:
            return scan, None
        (rates, echoes), data = self._slopes, scan.data
        warming, moved, plain = Warming(), scan, self._stepped(scan, kept)
        rival = plain
        for _ in range(2):  # the direct wave depends on the liquid exponentially
            warming = warming.plus(Warming.fitted(kept * self._liquid_effects, rival[0]))
            shift = warming.relative(data.frequencies)[:, None, None]
            effect = self._setup.scan.direct * np.expm1(shift * rates) + shift * echoes
            moved = scan._replace(data=replace(data, scattered=data.scattered - effect))
            rival = self._stepped(moved, kept)
        is_better = self._score(*rival, CHANGED_LIQUID) < self._score(*plain)
        return (moved, warming) if is_better else (scan, None)

    @cached_property
    def _liquid_effects(self) -> Complex[np.ndarray, "2 frequency source receiver"]:
        """The residual that a unit change of the liquid's permittivity or conductivity leaves."""
        assert self._slopes
        (rates, echoes), data = self._slopes, self._setup.data

        def residual(unit: Samples) -> Samples:
            size = 1e-3 * np.linalg.norm(self._total) / np.linalg.norm(unit)  # keeps it linear
            scan = Scan(replace(data, scattered=size * unit), self._total, self._setup.weights)
            return self._stepped(scan, data.mask)[0] / size

        units = unit_effects(self._setup.scan.direct * rates + echoes, data.frequencies)
        return np.array([residual(unit) for unit in units])

    def _stepped(self, scan: Scan, kept: Pairs) -> tuple[Samples, Contrast]:
        """The residual of one linear step on the data without their drift, and that step."""
        steady = self._without_drift(scan, kept)[0]
        change, predicted = jax.device_get(self._inverse(steady))
        return kept * (steady - predicted), change

    def _score(self, left: Samples, change: Contrast, unlikely: float = 0.0) -> float:
        problem = self._problem
        misfit = overall(relative_norms(left, np.asarray(problem.scattered)))
        variation = features.variation(problem, problem.image(change))
        return score(misfit, np.sqrt(2) * self._noise, 0.0, variation, unlikely)

    def _examined_again(
        self, scan: Scan, faults: Faults, change: Contrast, predicted: Samples
    ) -> Faults:
        """A change that is not yet imaged can pass for a fault.

        No datum confirms the part of its echo that looks like gains, so a notable drift exceeds it.
        """
        echo = self._problem.as_measured(_whole(self._inverse.jacobian, change))
        faults = examine(scan, echo, replace(faults, freedom=None))
        unconfirmed = np.sum(np.abs(faults.weights * (echo - predicted)) ** 2) / faults.kept.sum()
        return replace(faults, weights=faults.weights * np.sqrt(NOTABLE / (1 + unconfirmed)))

    def _with_change(
        self, later: Result, deviations: Layers, frame: Measurements, started: float
    ) -> Result:
        changes = _layers(later) - _layers(self._problem.image(self._contrast))
        # The error of one linear step also leaks from the permittivity into the conductivity.
        frequency = self._setup.spectrum.reference
        errors = LINEAR_ERROR * np.abs(complex_permittivity(changes[0], changes[1], frequency))
        deviations = np.hypot(deviations, split_permittivity(errors * (1 - 1j), frequency))
        return replace(
            later,
            permittivity_change=changes[0],
            conductivity_change=changes[1],
            permittivity_change_std=deviations[0],
            conductivity_change_std=deviations[1],
            seconds=self.result.seconds + time.monotonic() - started,
            settings=self.result.settings,
            stop_reason=self.result.stop_reason,
            stop_cause=self.result.stop_cause,
            notes=tuple(dict.fromkeys((*self.result.notes, *frame.notes))),
            fields=None,
            regions=None,
        )

    def _noise_levels(self, problem: Problem) -> Levels:
        """The baseline's own faults are no noise, and its inversion has allowed for them."""
        assessment = self.result.assessment
        return assessment.noise if assessment and assessment.findings else estimate_noise(problem)

    def _noise_in_the_image(self) -> Layers:
        problem, rng = self._problem, np.random.default_rng(0)
        scattered, empty = np.asarray(problem.scattered), _layers(problem.image(problem.model.zero))
        images = []
        for seed in rng.integers(2**31, size=NOISE_PROBES):
            noise = add_noise(scattered, -20 * np.log10(self._noise), int(seed)) - scattered
            images.append(_layers(problem.image(jax.device_get(self._inverse(noise)[0]))) - empty)
        return np.sqrt(np.mean(np.square(images), axis=0))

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
        change, _ = self._inverse(data)
        spread = np.asarray(problem.model.maps(change)[0], float).T
        return spread / np.abs(spread).max()

    def _scan(self, frame: Measurements) -> Scan:
        """The calibrated change in the data, with the baseline's total field as its direct wave.

        Only total fields are compared, so that no empty scan adds its noise or its drift.
        """
        ports, before = self._setup.ports, self._setup.data
        frame = smoothed(frame) if before.raw_sweep else frame
        frame = require_alike(ports.data if ports and ports.data else before, frame)
        if ports:
            frame = ports.apply(frame.select(before.frequencies))
        elif before.spreads:
            frame = with_model(frame, frame.antenna_model or "short-dipole")
        if frame.total is not None and (
            before.incident is not None or self._setup.direct is not None
        ):
            change = frame.total / echo_factors(before) - self._total
        elif frame.total_only:
            raise InputError(
                "This scan has only a total field, and the baseline has only a scattered one. "
                "Give both alike."
            )
        else:
            change = flattened(frame).scattered - before.scattered
        data = replace(before, scattered=change, mask=before.mask & frame.mask)
        return Scan(data, self._total, self._setup.weights)

    def _without_drift(self, scan: Scan, kept: Pairs) -> tuple[Any, Levels]:
        """In the problem's units, and its size against the baseline's scattered field."""
        weights, problem = kept * (1.0 if scan.weights is None else scan.weights), self._problem
        gains = fitted(scan.total, scan.direct, weights**2, self._freedom).gains.pairs
        change = scan.total / np.where(kept & (gains != 0), gains, np.inf) - scan.direct
        data = (weights * change / float(problem.scale)).astype(problem.scattered.dtype)
        return data, relative_norms(data, np.asarray(problem.scattered))

    def _assess(
        self, measured: Samples, predicted: Samples, sizes: Levels, found: tuple[str, ...]
    ) -> Assessment:
        left, noise = relative_norms(measured - predicted, self._setup.data.scattered), self._noise
        size, doubts = overall(sizes), []
        if overall(left) > np.hypot(ALIKE * np.sqrt(2) * noise, POOR_FIT * size):
            doubts.append(
                f"The change is uncertain: it is {size:.0%} of the scattered field, and one linear "
                f"step has a misfit of {overall(left):.0%}. Invert the later data by themselves, "
                "or check that nothing else has moved."
            )
        if (baseline := self.result.assessment) and baseline.verdict is not Verdict.PLAUSIBLE:
            cause = " ".join(baseline.doubts or baseline.warnings)
            doubts.append(
                f"The change is uncertain, since the baseline's own image is in doubt. {cause}"
            )
        evidence = {"misfit": overall(left), "noise": noise, "change": size}
        fit = left, np.full(len(left), noise), measured, predicted, np.asarray(self._problem.mask)
        return Assessment(*fit, False, tuple(doubts), bool(doubts), evidence, tuple(doubts), found)


def _liquid_slopes(
    problem: Problem, contrast: Contrast, echo: Samples
) -> tuple[Samples, Samples] | None:
    """Of the direct wave's logarithm and of the echo, in a permittivity that changes everywhere."""
    setup = problem.setup
    if (
        not setup
        or setup.background.shapes
        or setup.data.incident is None
        or features.is_in_air(problem)
    ):
        return None
    nudge = Warming(float(np.median(np.abs(problem.background))) / 200)
    other = Problem.from_setup(warmed(setup, nudge), problem.grid)
    other = replace(other, subcell=problem.subcell)
    changes = np.log(nudge.ratios(setup.data)), echo_of(other, predict(other, contrast)) - echo
    return changes[0] / nudge.permittivity, changes[1] / nudge.permittivity


def _layers(image: Image) -> Layers:
    return np.array([image.permittivity, image.conductivity])


def _combined(*results: Result) -> Layers:
    """The deviations of the difference between two whole images, as far as they have any."""
    variances = np.zeros_like(_layers(results[0]))
    for result in results:
        if result.permittivity_std is not None:
            variances += np.array([result.permittivity_std, result.conductivity_std]) ** 2
    return np.sqrt(variances)


@jax.jit
def _whole(jacobian: Jacobian, change: Contrast) -> Data:
    """With the part that the gains take up."""
    return replace(jacobian, absorption=None)(change)


@jax.jit
def _linearized(point: Linearization, drift: Drift) -> Jacobian:
    silence = jnp.zeros_like(drift.direct)
    return replace(Jacobian.at(point), absorption=drift.about(silence, silence))


class LinearInverse(NamedTuple):
    """change = S² Jᵀ (J S² Jᵀ + λ)⁻¹ data, with the leading eigenvectors of J S² Jᵀ."""

    jacobian: Jacobian
    scale: Maps  # S²
    vectors: Float[np.ndarray, "datum vector"]
    values: Float[np.ndarray, " vector"]
    weight: float  # λ

    @classmethod
    def of(cls, jacobian: Jacobian, error: float) -> LinearInverse:
        """For data of this relative ``error``. It uses Nyström's approximation."""
        readings, scale = jacobian.readings, _scale(jacobian)
        live = np.flatnonzero(np.repeat(np.asarray(readings.mask).ravel(), 2))
        probes = np.zeros((min(MOST_VECTORS, len(live)), 2 * readings.mask.size), scale.dtype)
        probes[:, live] = np.linalg.qr(
            np.random.default_rng(0).normal(size=(len(live), len(probes)))
        )[0].T
        images = np.array(
            [_as_real(_normal(jacobian, scale, _as_data(p, readings))) for p in probes], float
        )
        core = probes @ images.T
        # Rounding leaves some of its eigenvalues below zero.
        shift = max(1e-6 * np.linalg.norm(images, 2), -2 * linalg.eigvalsh(core + core.T)[0])
        images += shift * probes
        core = probes @ images.T
        root = linalg.solve_triangular(
            linalg.cholesky((core + core.T) / 2, lower=True), images, lower=True
        )
        vectors, sizes, _ = linalg.svd(root.T, full_matrices=False)
        values = (sizes**2 - shift).clip(min=1e-9 * shift)
        weight = CAUTION * error**2 * values.sum() / len(live)
        return cls(jacobian, scale, vectors.astype(scale.dtype), values, float(weight))

    def __call__(self, data: Data) -> tuple[Contrast, Data]:
        """The change, and the data that it explains."""
        shares = self._weighted(data) @ self.vectors / (self.values + self.weight)
        dual = _as_data(self.vectors @ shares.astype(self.vectors.dtype), self.jacobian.readings)
        return _expand(self.jacobian, self.scale, dual)

    def _weighted(self, data: Data) -> Float[np.ndarray, " datum"]:
        return _as_real(np.asarray(_weights(self.jacobian.readings)) * np.asarray(data)).astype(
            self.vectors.dtype
        )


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
