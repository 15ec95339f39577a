"""The data, and how a prediction compares with them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxccsi.core.arrays import Data, energy, expanded, ratio
from jaxccsi.model.strengths import Strengths

Mask = Bool[Array, "frequency source receiver"]
Weights = Float[Array, "frequency 1 1"]


class Readings(NamedTuple):
    """A problem's data, with its fields of the same names."""

    scattered: Data
    mask: Mask
    weights: Float[Array, "frequency source receiver"] | None
    strengths: Strengths | None

    def observed(self, data: Data) -> Data:
        """Data of all pairs, masked and weighted as ``scattered`` is."""
        return jnp.where(self.mask, data if self.weights is None else self.weights * data, 0)

    def recorded(self, data: Data) -> Data:
        """A prediction for sources of unit strength, at the strengths that fit best."""
        return self.strengths.recorded(self.scattered, data) if self.strengths else data

    def frequency_weights(self) -> Weights:
        """They give all frequencies an equal share of a total power of 1."""
        powers = energy(self.scattered, keep=1)  # zero for those that sharding pads
        return expanded(jnp.sqrt(ratio(1, jnp.sum(powers > 0) * powers)), self.scattered)
