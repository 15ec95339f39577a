"""Gauss-Newton's default cost: the data term, times a power of the total variation.

    C = Σ_i ‖y_i − Φ j_i‖²/‖y_i‖² × (V(χ)/V(χ_previous))^(p/q),    V = Σ (|∇χ|² + δ²)^(q/2)

The exponent p is 1/2, and less as far as the misfit is noise. q is 1, and less for sharp edges.
As a factor, the penalty needs no weight that depends on the contrast, the grid or the data's size.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxccsi.base.arrays import (
    Cells,
    Data,
    Maps,
    Scalar,
    cell_energy,
    energy,
    expanded,
    ratio,
    root,
    squared,
)
from jaxccsi.cost.library import squared_slope
from jaxccsi.cost.paper import data_error, measured
from jaxccsi.cost.term import Term
from jaxccsi.forward.problem import Fields, Problem

# Empty cells count up to this many times the target's area. A larger domain would otherwise dilute
# the penalty, and the image would depend on it. The second is the largest share that is left out.
MARGIN, EMPTIEST = 3, 0.95
FAIR_MISFIT = 0.15  # a poorer fit is smoothed less
SHARP_POWER = 0.45  # of |∇χ|; below 1, one sharp edge costs less than a ramp
ROUNDING = 0.1  # δ² of the penalty, per unit of squared misfit
LOSS_SHARE = 0.6  # what the loss is made to weigh in the penalty, against the permittivity
# Noise averages out, so more data need less smoothing. However many there are, noise is fitted by
# about this many edges' worth of variation.
EDGES = 250
# Most targets have little loss, and a false conductivity would otherwise take up errors.
MOST_LOSS_WEIGHT = 40.0
EXCESS = 0.05  # the misfit beyond the noise that a coarse grid accounts for

Pairs = Float[Array, " 2 *cell"]  # for the sum over slopes, and for that over values
Emphasis = Float[Any, " _frequency"] | None  # of each frequency's misfit; its mean square is 1


class Prior(NamedTuple):
    """How to smooth. Misfits and errors are relative to the data.

    Errors of the model are correlated, and need the whole ``smoothing``. Noise averages out over
    the data, and needs less.
    """

    smoothing: Any = 0.5
    sparsity: Any = 0.0  # the weight of |χ| itself, in each cell
    noise: Any = 0.0
    model_error: Any = 0.0  # that is known to be there, however well an image fits
    sharp_below: Any = 0.0  # a misfit; a penalty that is not convex would freeze a poorer image
    most_loss_weight: Any = 1.0
    emphasis: Emphasis = None


class Penalty(NamedTuple):
    """Σ |∇χ|^power + Σ (sparsity · kh · |χ|)^power, with the settings that one step holds fixed."""

    exponent: Scalar  # of the penalty, for a power of 1
    power: Scalar
    sparsity: Cells
    balance: Float[Array, " map *_cell"]
    delta_squared: Scalar
    emptiness: Scalar  # the part of the sums that only empty cells, rounded off, account for
    start: Scalar  # its value where the step starts
    reducible: Scalar  # the share of the cost that is not noise, and so can fall

    @classmethod
    def at(cls, prior: Prior, problem: Problem, fields: Fields) -> Penalty:
        model, maps = problem.model, problem.model.maps(fields.contrast)
        prior = jax.tree.map(lambda leaf: jnp.asarray(leaf, maps.dtype), prior)
        errors = emphasized_error(prior.emphasis, problem, fields)
        squared_misfit = energy(problem.readings.frequency_weights() * errors)
        noise = jnp.minimum(prior.noise**2, squared_misfit)
        unexplained = jnp.maximum(squared_misfit - noise, prior.model_error**2)
        # The product tends to 0 with the contrast, so a poor fit must not be smoothed as much.
        fair = jnp.maximum(FAIR_MISFIT, prior.model_error)
        fairness = fair / jnp.sqrt(jnp.maximum(unexplained, fair**2))
        for_noise = jnp.minimum(prior.smoothing, EDGES / problem.mask.sum(dtype=maps.dtype))
        weight = prior.smoothing * fairness * unexplained + for_noise * prior.noise**2
        exponent = ratio(weight, squared_misfit)

        balance = _balance(model.balance, maps, prior.most_loss_weight)
        sizes = jnp.sum((balance * maps) ** 2, axis=0)
        background = jnp.mean(squared(problem.background))
        typical = jnp.where(sizes.any(), ratio(jnp.sum(sizes**2), sizes.sum()), background)
        roughness = ROUNDING * jnp.maximum(squared_misfit, unexplained)
        delta_squared = roughness * typical * problem.cell_phase**2
        empty_cells = (sizes.size - MARGIN * sizes.sum() / typical).clip(0, EMPTIEST * sizes.size)
        is_sharp = squared_misfit < prior.sharp_below**2
        power = jnp.where(is_sharp, SHARP_POWER, jnp.ones_like(squared_misfit))
        penalty = cls(
            exponent,
            power,
            jnp.broadcast_to(problem.cell_phase * prior.sparsity, sizes.shape),
            balance,
            delta_squared,
            emptiness=empty_cells * delta_squared ** (power / 2),
            start=jnp.ones_like(power),
            reducible=jnp.where(prior.noise > 0, jnp.minimum(exponent / prior.smoothing, 1), 1),
        )
        return penalty._replace(start=penalty.value(maps))

    def value(self, maps: Maps) -> Scalar:
        return self._shares(maps).sum() - self.emptiness

    def squares(self, maps: Maps) -> Pairs:
        balanced = jnp.moveaxis(self.balance * maps, 0, -1)
        return jnp.stack([squared_slope(balanced), self.sparsity**2 * cell_energy(balanced)])

    def stiffness(self, maps: Maps) -> Pairs:
        """Weights on the ``squares``. Their sum lies above the factor, and touches it here."""
        rounded = self.squares(maps) + self.delta_squared
        return ratio(self.exponent * self._shares(maps), 2 * self.start * rounded)

    def curvatures(self, stiffness: Pairs) -> Maps:
        """The diagonal of that sum's second derivative."""
        neighbours = 2 * self.sparsity.ndim
        per_cell = neighbours * stiffness[0] + self.sparsity**2 * stiffness[1]
        return 2 * self.balance**2 * per_cell[None]

    def _shares(self, maps: Maps) -> Pairs:
        """Each cell's part of the two sums, rounded off at zero."""
        counted = jnp.stack([jnp.ones_like(self.sparsity), self.sparsity > 0])
        return counted * (self.squares(maps) + self.delta_squared) ** (self.power / 2)


def _balance(
    weights: Float[Array, " map"], maps: Maps, most: Scalar
) -> Float[Array, " map *_cell"]:
    """What each map weighs in the penalty. In a target of little loss, any loss is suspect."""
    balance = expanded(weights, maps)
    sizes = root(energy(balance * maps, keep=1))
    loss_weight = LOSS_SHARE * ratio(sizes[0], sizes[1:2].sum() + 1e-3 * sizes[0])
    return balance.at[1:2].multiply(jnp.where(most > 1, loss_weight.clip(1, most), 1))


def emphasized_error(emphasis: Emphasis, problem: Problem, fields: Fields) -> Data:
    error = data_error(problem, fields)
    if emphasis is None:
        return error
    # Sharding may have added frequencies.
    return expanded(jnp.resize(emphasis, (len(error),)).astype(error.real.dtype), error) * error


def _factor(problem: Problem, fields: Fields, penalty: Penalty) -> Scalar:
    relative = penalty.value(problem.model.maps(fields.contrast)) / penalty.start
    return relative ** (penalty.exponent / penalty.power)


def smoothed_misfit(prior: Prior) -> tuple[Term, Term]:
    """The terms ``data`` and ``smoothness``."""
    error, frozen = Partial(emphasized_error, prior.emphasis), Partial(Penalty.at, prior)
    return (
        Term(error, name="data", residual=True, relative_to=measured),
        Term(_factor, name="smoothness", frozen=frozen, multiplicative=True),
    )


def needs_operators(term: Term) -> bool:
    """False for these two, whose compiled programs therefore serve any G and Φ."""
    return getattr(term.function, "func", None) not in (emphasized_error, _factor)
