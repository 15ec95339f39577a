"""What Gauss-Newton minimizes: the misfit, times a power of the total variation."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxccsi.base.arrays import (
    Cells,
    Contrast,
    Data,
    Maps,
    Scalar,
    cell_energy,
    energy,
    expanded,
    ratio,
    squared,
)
from jaxccsi.cost.library import squared_slope
from jaxccsi.forward.contrast import ContrastModel
from jaxccsi.forward.problem import Readings, Weights

MARGIN, EMPTIEST = 3, 0.95  # times the target's area; the share of the domain that may lie beyond
FAIR_MISFIT = 0.15
SHARP_POWER = 0.45  # of |∇χ|; below 1, one sharp edge costs less than a ramp
ROUNDING = 0.1  # δ² of the penalty, per unit of squared misfit
LOSS_SHARE = 0.6  # what the loss is made to weigh in the penalty, against the permittivity


class Prior(NamedTuple):
    """How to smooth.

    Errors of the model are correlated, and need the whole ``smoothing``. Noise averages out over
    the data, and needs only ``noise_smoothing``.
    """

    smoothing: Any
    sparsity: Float[Any, "*cell"]
    phase: Any  # of the shortest wave in the background, across one cell
    noise: Any = 0.0
    noise_smoothing: Any = 0.0
    model_error: Any = 0.0  # that is known to be there, however well an image fits
    sharp_below: Any = 0.0  # a misfit; a penalty that is not convex would freeze a poorer image
    most_loss_weight: Any = 1.0
    ceiling: Float[Any, "*cell"] | None = None  # of the permittivity
    emphasis: Float[Any, " _frequency"] | None = None  # of the misfits; its mean square is 1


class Objective(NamedTuple):
    """misfit² × penalty^exponent, relative to its value where the step starts.

    The penalty is Σ |∇χ|^power + Σ (sparsity · kh · |χ|)^power.
    As a factor, it needs no weight that depends on
    the contrast or the grid.
    """

    exponent: Scalar
    power: Scalar
    sparsity: Cells
    balance: Maps
    delta_squared: Scalar
    emptiness: Scalar  # the part of the sums that only empty cells, rounded off, account for
    squared_misfit: Scalar
    penalty: Scalar
    weights: Weights

    @classmethod
    def at(
        cls,
        model: ContrastModel,
        readings: Readings,
        contrast: Contrast,
        predicted: Data,
        prior: Prior,
    ) -> Objective:
        weights = readings.frequency_weights()
        if prior.emphasis is not None:  # sharding may have added frequencies
            weights *= expanded(jnp.resize(prior.emphasis, (len(weights),)), weights)
        squared_misfit = energy(weights * (readings.scattered - predicted))
        noise = jnp.minimum(prior.noise**2, squared_misfit)
        unexplained = jnp.maximum(squared_misfit - noise, prior.model_error**2)
        # The product tends to 0 with the contrast, so a poor fit must not be smoothed as much.
        fairness = jnp.minimum(
            1, jnp.maximum(FAIR_MISFIT, prior.model_error) / jnp.sqrt(unexplained)
        )
        weight = prior.smoothing * fairness * unexplained + prior.noise_smoothing * prior.noise**2
        maps = model.maps(contrast)
        balance = model.maps(model.balanced(model.join(jnp.ones_like(maps))))
        # In a target of little loss, any loss that the data ask for is suspect.
        sizes = jnp.sqrt(energy(balance * maps, keep=1))
        loss_weight = LOSS_SHARE * ratio(sizes[0], sizes[1:2].sum() + 1e-3 * sizes[0])
        balance = balance.at[1:2].multiply(loss_weight.clip(1, prior.most_loss_weight))
        sizes = jnp.sum((balance * maps) ** 2, axis=0)
        background = jnp.mean(squared(model.background))
        typical = jnp.where(sizes.any(), ratio(jnp.sum(sizes**2), sizes.sum()), background)
        delta_squared = (
            ROUNDING * jnp.maximum(squared_misfit, unexplained) * typical * prior.phase**2
        )
        # Beyond a margin around the target, a larger domain must not dilute the penalty.
        empty = (sizes.size - MARGIN * sizes.sum() / typical).clip(0, EMPTIEST * sizes.size)
        is_sharp = squared_misfit < prior.sharp_below**2
        power = jnp.where(is_sharp, SHARP_POWER, jnp.ones_like(squared_misfit))
        emptiness, exponent = empty * delta_squared ** (power / 2), weight / squared_misfit
        objective = cls(
            exponent,
            power,
            prior.phase * prior.sparsity,
            balance,
            delta_squared,
            emptiness,
            squared_misfit,
            squared_misfit,
            weights,
        )
        return objective._replace(penalty=objective.shares(maps).sum() - emptiness)

    def relative(
        self, model: ContrastModel, readings: Readings, contrast: Contrast, predicted: Data
    ) -> Scalar:
        penalty = (self.shares(model.maps(contrast)).sum() - self.emptiness) / self.penalty
        misfit = energy(self.weights * (readings.scattered - predicted)) / self.squared_misfit
        return misfit * penalty ** (self.exponent / self.power)

    def squares(self, maps: Maps) -> Float[Array, " 2 *cell"]:
        balanced = jnp.moveaxis(self.balance * maps, 0, -1)
        return jnp.stack([squared_slope(balanced), self.sparsity**2 * cell_energy(balanced)])

    def shares(self, maps: Maps) -> Float[Array, " 2 *cell"]:
        """Each cell's part of the two sums, rounded off at zero."""
        counted = jnp.stack([jnp.ones_like(self.sparsity), self.sparsity > 0])
        return counted * (self.squares(maps) + self.delta_squared) ** (self.power / 2)

    def stiffness(self, maps: Maps) -> Float[Array, " 2 *cell"]:
        """The weights of a quadratic that touches the penalty at ``maps``, and lies above it."""
        return ratio(
            self.squared_misfit * self.exponent * self.shares(maps),
            2 * self.penalty * (self.squares(maps) + self.delta_squared),
        )

    def pull(self, stiffness: Float[Array, " 2 *cell"], maps: Maps) -> Maps:
        """Half the gradient of that quadratic."""
        return jax.grad(lambda maps: jnp.sum(stiffness * self.squares(maps)) / 2)(maps)

    def diagonal(self, stiffness: Float[Array, " 2 *cell"]) -> Maps:
        neighbours = 2 * self.sparsity.ndim
        return self.balance**2 * (neighbours * stiffness[0] + self.sparsity**2 * stiffness[1])[None]
