"""Fit the antennas' positions and the liquid to the empty tank, with the gains projected out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxccsi.base.errors import InputError
from jaxccsi.base.gaussian import Gaussian
from jaxccsi.instrument.calibration import Pairs, arc
from jaxccsi.instrument.gains import Gains, Weights, beyond_gains, fit_variances, unknown_gains
from jaxccsi.instrument.stations import Stations
from jaxccsi.physics.antennas import Instrument, Space, direct_field
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import Medium, Substance, Tabulated
from jaxccsi.scene.measurements import Measurements, Samples

STEPS, SETTLED = 8, 0.5  # the least gain in log-likelihood that is worth another step
# Of a step, to try in turn. With swapped ports the full one overshoots.
LENGTHS = (1.0, 0.3)
# Prior deviations: of a position, per wavelength; of the radius and the liquid, relative.
POSITION_PRIOR, RADIUS_PRIOR, ROUGH_PRIOR, PROBE_PRIOR = 0.04, 0.15, 0.3, 0.03
DIFFERENCE = 1e-6
LEAST_ERROR = 1e-7  # relative; exact data must not get infinite weights
# Of the typical datum. A larger error is the model's, and calling it noise would hide a wrong
# liquid.
LOUDEST_NOISE = 0.05
LIQUID_TERMS = 3  # of a polynomial in log f, for each of log ε_r and log σ


class Unknown(StrEnum):
    GAINS = "gains"  # of each port; without them, one factor per frequency
    POSITIONS = "positions"
    RADIUS = "radius"
    LIQUID = "liquid"
    DISPERSION = "dispersion"


@dataclass(frozen=True, eq=False)
class Tank:
    """The empty tank's data, and what follows from the drawing."""

    data: Measurements
    pairs: Pairs
    stations: Stations
    band: tuple[float, float]  # of all the data, of which these may be a part
    is_directive: bool = False  # ideal antennas miss the amplitudes

    @property
    def measured(self) -> Samples:
        assert self.data.incident is not None
        return self.data.incident * self.pairs

    @cached_property
    def plain_weights(self) -> Weights:
        """Relative, to start from."""
        powers = np.abs(self.measured) ** 2
        return self.pairs / (powers + LEAST_ERROR**2 * powers.max())

    @cached_property
    def obliquity(self) -> Float[np.ndarray, "source receiver"]:
        """sin² of how far from their axes two antennas that face the centre see each other."""
        return np.cos(np.radians(self.data.angles) / 2) ** 2

    def unpacked(
        self, values: Float[np.ndarray, " value"]
    ) -> tuple[Points, float, Float[np.ndarray, "2 term"]]:
        """The shifts in m, the relative change of the radius, and the liquid's polynomials."""
        shifts, radius, liquid = np.split(values, [-2 * LIQUID_TERMS - 1, -2 * LIQUID_TERMS])
        return (
            shifts.reshape(self.stations.positions.shape),
            float(radius[0]),
            liquid.reshape(2, -1),
        )

    @staticmethod
    def packed(
        shifts: Points, radius: float, liquid: Float[np.ndarray, "2 term"]
    ) -> Float[np.ndarray, " value"]:
        return np.r_[shifts.ravel(), radius, liquid.ravel()]

    def powers(
        self, frequencies: Float[np.ndarray, " frequency"]
    ) -> Float[np.ndarray, "frequency term"]:
        low, high = np.log(self.band)
        places = (2 * np.log(frequencies) - low - high) / (high - low or 1)
        return np.vander(places, LIQUID_TERMS, increasing=True)

    def priors(self, unknowns: frozenset[Unknown]) -> Float[np.ndarray, " value"]:
        """The deviation of each value; zero for those that stay as they are."""
        liquid = self.data.background
        position = (
            POSITION_PRIOR * liquid.wavelength(self.band[1]) * (Unknown.POSITIONS in unknowns)
        )
        terms = [Unknown.LIQUID in unknowns, *[Unknown.DISPERSION in unknowns] * (LIQUID_TERMS - 1)]
        spread = ROUGH_PRIOR if isinstance(liquid, Medium) else PROBE_PRIOR
        radius = RADIUS_PRIOR * (Unknown.RADIUS in unknowns)
        return self.packed(
            np.full(self.stations.positions.shape, position), radius, spread * np.array([terms] * 2)
        )

    def as_built(
        self, values: Float[np.ndarray, " value"], data: Measurements | None = None
    ) -> Measurements:
        """``data``, or the tank's own, with the antennas and the liquid that the values mean."""
        data, (shifts, radius, liquid) = data or self.data, self.unpacked(values)
        if shifts.any() or radius:
            offsets = self.stations.positions - self.stations.centre
            data = self.stations.moved(data, shifts + radius * offsets)
        return replace(data, background=self._liquid(data, liquid)) if liquid.any() else data

    def _liquid(self, data: Measurements, terms: Float[np.ndarray, "2 term"]) -> Substance:
        given = data.background
        if isinstance(given, Medium) and not terms[:, 1:].any():
            return Medium(
                *(np.exp(terms[:, 0]) * (given.permittivity, given.conductivity)).tolist()
            )
        table = Tabulated.of(given, data.frequencies)
        factors = np.exp(terms @ self.powers(data.frequencies).T)
        return Tabulated(table.frequencies, *(factors * (table.permittivity, table.conductivity)))


@dataclass(frozen=True, eq=False)
class Trial:
    """One explanation of the empty tank."""

    tank: Tank
    unknowns: frozenset[Unknown]
    values: Float[np.ndarray, " value"]
    gains: Gains
    fitted: Samples
    weights: Weights
    error: float  # the relative misfit, which the strongest pairs decide
    typical_error: float  # the same of a typical pair, beyond the noise

    @classmethod
    def at(
        cls,
        tank: Tank,
        unknowns: Iterable[Unknown],
        values: Float[np.ndarray, " value"],
        weights: Weights | None = None,
    ) -> Trial:
        """With the gains fitted under ``weights``, and the weights then fitted to what is left."""
        unknowns, measured, model = (
            frozenset(unknowns),
            tank.measured,
            direct_field(tank.as_built(values)),
        )
        powers = np.abs(measured) ** 2
        weights = tank.plain_weights if weights is None else weights
        gains = unknown_gains(measured, model, weights, Unknown.GAINS in unknowns)
        if tank.is_directive:  # only pairs that face each other say what the target receives
            ahead = weights * arc(tank.data, 0.0)
            common = unknown_gains(measured, gains.pairs * model, ahead, per_port=False).sending
            gains = gains._replace(sending=gains.sending * common)
        fitted = gains.pairs * model * tank.pairs
        # Real antennas are directive, so ideal ones explain the oblique pairs least.
        parts = [powers, powers * tank.obliquity**2]
        highest = LOUDEST_NOISE**2 * powers.mean(axis=(1, 2), keepdims=True)
        variances, factors = fit_variances(measured - fitted, tank.pairs, 1.0, parts, highest)
        error = np.sqrt(np.mean(relative_norms(measured - fitted, measured) ** 2))
        floored = tank.pairs / np.sqrt(powers + 4 * highest)
        typical = np.mean(relative_norms(floored * (measured - fitted), floored * measured))
        typical_error = min(typical, np.sqrt(factors @ [1, np.mean(tank.obliquity**2)]))
        weights = tank.pairs / (variances + LEAST_ERROR**2 * powers.max())
        return cls(
            tank, unknowns, values, gains, fitted, weights, float(error), float(typical_error)
        )

    @cached_property
    def cost(self) -> float:
        """The negative log-likelihood, with the priors."""
        priors, pairs = self.tank.priors(self.unknowns), self.tank.pairs
        errors = self.weights * np.abs(self.tank.measured - self.fitted) ** 2
        departures = self.values[priors > 0] / priors[priors > 0]
        return float(errors.sum() - np.log(self.weights[pairs]).sum() + departures @ departures / 2)

    @property
    def score(self) -> float:
        """Schwarz's criterion: more unknowns must earn their place."""
        count = np.count_nonzero(self.tank.priors(self.unknowns))
        frequencies, sources, receivers = self.fitted.shape
        count += 2 * frequencies * (sources + receivers - 2) * (Unknown.GAINS in self.unknowns)
        return self.cost + count * np.log(self.tank.pairs[0].size) / 2

    def refined(self, unknowns: Iterable[Unknown]) -> Trial:
        """Gauss-Newton over these unknowns; the others return to what was stated."""
        priors = self.tank.priors(unknowns := frozenset(unknowns))
        trial = Trial.at(self.tank, unknowns, self.values * (priors > 0), self.weights)
        for _ in range(STEPS):
            step = trial._step(priors) if priors.any() else 0 * priors
            attempts = (trial._moved(length * step) for length in LENGTHS[: 1 + step.any()])
            better = next((t for t in attempts if t and t.cost < trial.cost), trial)
            trial, gain = better, trial.cost - better.cost
            if gain < SETTLED:
                break
        return trial

    def _moved(self, step: Float[np.ndarray, " value"]) -> Trial | None:
        try:
            return Trial.at(self.tank, self.unknowns, self.values + step, self.weights)
        except InputError:  # the step would put an antenna beyond the wall
            return None

    def _step(self, priors: Float[np.ndarray, " value"]) -> Float[np.ndarray, " value"]:
        free, factors = np.flatnonzero(priors), self.gains.pairs * self.tank.pairs
        slopes = self._slopes(free).multiply(factors.reshape(-1, 1))
        residual = (self.tank.measured - self.fitted).reshape(-1, 1)
        changes = sparse.hstack([slopes, sparse.csr_array(residual)], format="csr")
        products = beyond_gains(changes, self.fitted, self.weights, Unknown.GAINS in self.unknowns)
        normal, gradient = 2 * products[:-1, :-1], 2 * products[:-1, -1]
        step = np.zeros_like(priors)
        step[free] = Gaussian.posterior(normal, gradient, priors[free], -self.values[free]).mean
        return step

    def _slopes(self, free: Int[np.ndarray, " column"]) -> sparse.csr_array:
        """As (datum, column). A pair depends on two stations only, so most entries are zero, and
        one difference for each axis and end serves all.
        """
        tank, stations = self.tank, self.tank.stations
        built, moving = tank.as_built(self.values), free[free < stations.positions.size]
        model, columns = direct_field(built), []
        if len(moving):
            instrument, spaces, size = Instrument.of(built), Space.of(built), stations.radii.max()
            slopes = sparse.csr_array((model.size, len(moving)), dtype=complex)
            for end, index in (
                ("transmitters", stations.sending[:, None]),
                ("receivers", stations.sensing),
            ):
                owners = built.dimension * np.broadcast_to(index, model.shape).ravel()
                for axis, shift in enumerate(DIFFERENCE * size * np.eye(built.dimension)):
                    moved = instrument._replace(**{end: getattr(instrument, end) + shift})
                    change = np.where(tank.pairs, [s.direct(moved) for s in spaces] - model, 0)
                    places = np.arange(model.size), owners + axis
                    slopes += sparse.csr_array((change.ravel() / shift[axis], places), slopes.shape)
            columns.append(slopes)
        for shift in DIFFERENCE * np.eye(len(self.values))[free[len(moving) :]]:
            change = direct_field(tank.as_built(self.values + shift)) - model
            columns.append(sparse.csr_array(change.reshape(-1, 1) / DIFFERENCE))
        return sparse.hstack(columns, format="csr")


def relative_norms(errors: Samples, values: Samples) -> Float[np.ndarray, " frequency"]:
    peak = np.abs(values).max()
    return np.linalg.norm(errors / peak, axis=(1, 2)) / np.linalg.norm(values / peak, axis=(1, 2))
