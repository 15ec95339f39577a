"""What Gauss-Newton minimizes: the misfit, times a power of the total variation."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxccsi.core.arrays import Cells, Contrast, Data, Scalar, cell_energy, energy, lead, ratio
from jaxccsi.cost.variation import squared_slope
from jaxccsi.model.problem import Problem
from jaxccsi.scene.materials import vacuum_wavenumber

ROUNDING = 0.1  # δ² of the total variation, per unit of squared misfit
MARGIN = 3  # times the target's area
FAIR_MISFIT = 0.15


class Objective(NamedTuple):
    """misfit² × penalty^smoothing, relative to its value where the step starts.

    The penalty is Σ |∇χ| + sparsity · kh · Σ |χ|. As a factor, it needs no weight that depends on
    the noise, the contrast or the grid.
    """

    smoothing: Scalar
    sparsity: Cells
    delta_squared: Scalar
    emptiness: Scalar  # the part of the sums that only empty cells, rounded off, account for
    squared_misfit: Scalar
    penalty: Scalar

    @staticmethod
    @jax.jit
    def at(
        problem: Problem,
        contrast: Contrast,
        predicted: Data,
        smoothing: Scalar | float,
        sparsity: Cells,
    ) -> Objective:
        squared_misfit = energy(weighted_residual(problem, predicted))
        # The product tends to 0 with the contrast, so a poor fit must not be smoothed as much.
        smoothing = smoothing * jnp.minimum(1, FAIR_MISFIT / jnp.sqrt(squared_misfit))
        in_vacuum = float(vacuum_wavenumber(problem.frequencies[-1])) * problem.grid.cell
        phase = in_vacuum * jnp.sqrt(problem.background.real.mean())
        sizes = cell_energy(problem.model.balanced(contrast))
        typical = jnp.where(sizes.any(), ratio(jnp.sum(sizes**2), sizes.sum()), 1)
        delta_squared = ROUNDING * squared_misfit * typical * phase**2
        # Beyond a margin around the target, a larger domain must not dilute the penalty.
        empty = (sizes.size - MARGIN * sizes.sum() / typical).clip(0, 0.95 * sizes.size)
        emptiness = empty * jnp.sqrt(delta_squared)
        objective = Objective(
            smoothing, phase * sparsity, delta_squared, emptiness, squared_misfit, squared_misfit
        )
        return objective._replace(penalty=objective.shares(problem, contrast).sum() - emptiness)

    @jax.jit
    def relative(self, problem: Problem, contrast: Contrast, predicted: Data) -> Scalar:
        penalty = (self.shares(problem, contrast).sum() - self.emptiness) / self.penalty
        return (
            energy(weighted_residual(problem, predicted))
            / self.squared_misfit
            * penalty**self.smoothing
        )

    def squares(self, problem: Problem, contrast: Contrast) -> Float[Array, " 2 *cell"]:
        balanced = problem.model.balanced(contrast)
        return jnp.stack([squared_slope(balanced), self.sparsity**2 * cell_energy(balanced)])

    def shares(self, problem: Problem, contrast: Contrast) -> Float[Array, " 2 *cell"]:
        """Each cell's part of the two sums, rounded off at zero."""
        counted = jnp.stack([jnp.ones_like(self.sparsity), self.sparsity > 0])
        return counted * jnp.sqrt(self.squares(problem, contrast) + self.delta_squared)


def weighted_residual(problem: Problem, predicted: Data) -> Data:
    return frequency_weights(problem) * (problem.scattered - predicted)


def frequency_weights(problem: Problem) -> Float[Array, "frequency 1 1"]:
    return lead(
        (len(problem.frequencies) * energy(problem.scattered, keep=1)) ** -0.5, problem.scattered
    )
