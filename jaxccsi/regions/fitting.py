"""Fit a body of given parts by Levenberg-Marquardt, and weigh it by its evidence.

Costs are −2 log of a probability. The evidence is Laplace's approximation, so it charges a body for
every parameter that the data had to settle.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxccsi.base.gaussian import Gaussian, normal_matrix
from jaxccsi.forward.jacobian import Rows
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels
from jaxccsi.regions.body import ROUGHEST, SMOOTHEST, Body, Prior, Vector
from jaxccsi.regions.painting import Painting
from jaxccsi.regions.prediction import LinearizedData
from jaxccsi.trust.deviations import INDEPENDENT_ERRORS

Matrix = Float[np.ndarray, "_parameter _parameter"]

FIRST_DAMPING, MOST_DAMPING = 2e-2, 30.0  # of the diagonal; with less, a first step can go astray
SETTLED = 0.3  # a gain in the cost
MOST_SOLVES = 6


class Errors(NamedTuple):
    """The noise is white. What is left beyond it is the model's, and averages out far less."""

    scales: Float[np.ndarray, " frequency"]  # the norm of the pixel image's residual
    data: int  # the count of real numbers
    white: float  # the noise's power, against those scales
    modelled: float  # the least that the model's errors have
    correlation: float  # how many data share one error of the model

    @classmethod
    def of(cls, problem: Problem, misfit: Levels, noise: Levels, modelled: float) -> Errors:
        """From the pixel image's ``misfit``; all are relative to the data."""
        count, misfit = int(np.asarray(problem.mask).sum()), misfit.clip(min=1e-4)
        white = np.mean(np.nan_to_num((noise / misfit) ** 2, nan=0.5))
        scales = misfit * np.linalg.norm(np.asarray(problem.scattered), axis=(1, 2))
        least = np.mean((modelled / misfit) ** 2)
        return cls(scales, 2 * count, white, least, max(1, count / INDEPENDENT_ERRORS))

    def power(self, linearized: LinearizedData, residual: Rows) -> float:
        powers = np.sum(np.abs(residual) ** 2, axis=(1, 2), dtype=float) + linearized.beyond
        return float(np.mean(powers / self.scales**2))

    def variance(self, power: float) -> float:
        return self.white + self.correlation * (self.modelled + max(power - self.white, 0))

    def cost(self, power: float) -> float:
        """Its slope is the count of data over the variance, so a poor fit constrains little."""
        least = self.variance(0)
        excess = np.log(self.variance(power) / least) / self.correlation
        return float(self.data * (min(power - self.white, 0) / least + excess))

    def whitened(self, rows: Rows, power: float) -> Float[np.ndarray, "_datum _column"]:
        factors = np.sqrt(self.data / self.variance(power) / len(rows)) / self.scales
        flat = (rows.reshape(len(rows), -1) * factors[:, None].astype(np.float32)).reshape(
            np.prod(rows.shape[:3]), -1
        )
        return np.concatenate([flat.real, flat.imag])


class Fit(NamedTuple):
    body: Body
    linearized: LinearizedData
    power: float
    prior: Prior
    normal: Matrix  # JᵀJ
    gradient: Vector  # Jᵀr
    misfit_cost: float

    @classmethod
    def at(
        cls, painting: Painting, residual: Rows, linearized: LinearizedData, errors: Errors
    ) -> Fit:
        body, power = painting.body, errors.power(linearized, residual)
        design = errors.whitened(linearized.jacobian(painting), power)
        gradient = (design.T @ errors.whitened(residual, power))[:, 0]
        prior = prior_of(body, linearized)
        return cls(
            body, linearized, power, prior, normal_matrix(design), gradient, errors.cost(power)
        )

    @property
    def cost(self) -> float:
        return self.misfit_cost + _penalty(self.prior, self.body.vector)

    def posterior(self, damping: Vector | float = 0.0) -> Gaussian:
        """Of the change in the parameters. ``damping`` adds to the diagonal of JᵀJ."""
        mean, deviation, _ = self.prior
        normal = self.normal + damping * np.eye(len(mean))
        return Gaussian.posterior(normal, self.gradient, deviation, mean - self.body.vector)

    @property
    def covariance(self) -> Matrix:
        return self.posterior().covariance

    @property
    def evidence(self) -> float:
        """Lower is better."""
        return float(self.cost + self.posterior().complexity + self.body.cost)

    def step(self, damping: float) -> Vector:
        """Within the bounds. An outline is damped alike along itself and across."""
        deviation, vector = self.prior.deviation, self.body.vector
        diagonal = self.normal.diagonal().copy()
        for span in self.body.spans:
            diagonal[span] = diagonal[span].mean()
        damped = self.posterior(damping * (diagonal + 1 / deviation**2))
        matrix, right = damped.precision, damped.pull
        low, high = (
            (end - vector) / deviation
            for end in self.body.limits(self.linearized.solver.material_model)
        )
        step, free = np.zeros(len(vector)), np.ones(len(vector), bool)
        for _ in range(3):
            rest = right - matrix @ (step * ~free)
            step[free] = linalg.solve(matrix[np.ix_(free, free)], rest[free], assume_a="sym")
            if not (beyond := (step < low) | (step > high)).any():
                break
            step, free = step.clip(low, high), free & ~beyond
        return vector + deviation * step

    def tuned(self) -> Fit:
        """With each part as rough as is likeliest, by MacKay's update."""
        mean, deviation, rough = self.prior
        posterior = self.posterior()
        best = (self.body.vector + posterior.mean - mean) / deviation
        parts = []
        for index, part in enumerate(self.body.parts):
            is_of_part = rough == index
            settled = max(posterior.determined[is_of_part].sum(), 1e-9)
            factor = np.clip(np.sum(best[is_of_part] ** 2) / settled, 1 / 4, 4) ** 0.5
            roughness = float(np.clip(part.roughness * factor, SMOOTHEST, ROUGHEST))
            parts.append(replace(part, roughness=roughness))
        body = Body(tuple(parts))
        return self._replace(body=body, prior=prior_of(body, self.linearized))


def descend(
    body: Body,
    linearized: LinearizedData,
    errors: Errors,
    steps: int,
    damping: float = FIRST_DAMPING,
) -> Fit:
    """On the linearized data, with no solve."""
    painting = linearized.paint(body)
    fit = Fit.at(painting, linearized.residual(painting), linearized, errors)
    for _ in range(steps):
        before, fit = fit.evidence, fit.tuned().tuned()
        while True:
            painting = linearized.paint(fit.body.with_vector(fit.step(damping)).untangled(fit.body))
            residual, vector = linearized.residual(painting), painting.body.vector
            if (
                errors.cost(errors.power(linearized, residual)) + _penalty(fit.prior, vector)
                < fit.cost
            ):
                break
            if (damping := max(8 * damping, 1e-4)) > MOST_DAMPING:
                return fit
        fit, damping = Fit.at(painting, residual, linearized, errors), damping / 6
        if abs(before - fit.evidence) < SETTLED and damping < 1e-4:
            break
    return fit


def solved(body: Body, near: LinearizedData, errors: Errors) -> Fit:
    return descend(body, near.solver.solve(body, near), errors, 0)


def settle(fit: Fit, errors: Errors, steps: int, solves: int = MOST_SOLVES) -> Fit:
    """Descend and solve in turn, from a ``solved`` fit to another."""
    damping = FIRST_DAMPING
    for _ in range(solves):
        ahead = descend(fit.body, fit.linearized, errors, steps, damping)
        if fit.evidence - ahead.evidence < 3 * SETTLED:
            break
        if (checked := solved(ahead.body, fit.linearized, errors)).evidence < fit.evidence:
            fit, damping = checked, FIRST_DAMPING / 30
        elif steps == 1:
            damping *= 30
        else:  # the linearization does not reach that far
            steps, damping = max(steps // 4, 1), FIRST_DAMPING
    return fit


def prior_of(body: Body, linearized: LinearizedData) -> Prior:
    grid = linearized.solver.problem.grid
    return body.prior(linearized.solver.material_model, grid.cell * max(grid.shape) / 2)


def _penalty(prior: Prior, vector: Vector) -> float:
    return float(np.sum(((vector - prior.mean) / prior.deviation) ** 2))
