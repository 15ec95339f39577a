"""From a contrast on the cells to the field's components, and back."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxccsi.core.arrays import Contrast, over_sources
from jaxccsi.model.contrast import ContrastModel, Sums
from jaxccsi.model.material import Layers, Material, Sampled
from jaxccsi.operators.interface import Diagonal
from jaxccsi.physics.polarizations import Physics


class Unknowns(eqx.Module):
    """A problem's contrast. It knows the grid's shape alone, so problems share its programs."""

    model: ContrastModel
    inside: Bool[Array, "*cell"] | None
    physics: Physics = eqx.field(static=True)
    subcell: bool = eqx.field(static=True)

    def confined(
        self, values: Inexact[Array, " frequency *cell"]
    ) -> Inexact[Array, " frequency *cell"]:
        return values if self.inside is None else jnp.where(self.inside[None], values, 0)

    def sampled(self, contrast: Contrast) -> Sampled:
        """At every frequency, on the cells."""
        return self.confined(self.model.spread(contrast))

    def spread(self, contrast: Contrast) -> Diagonal:
        """At every frequency, on the field's components."""
        return self.physics.to_components(self.sampled(contrast))[:, None]

    def layers(self, contrast: Contrast) -> Layers:
        surroundings = self.model.surroundings()
        return Layers.of(self.sampled(contrast), surroundings.reshape(len(surroundings), -1)[:, 0])

    def material(self, contrast: Contrast, turning: bool = True) -> Material:
        if not self.subcell:
            return Material(self.spread(contrast))
        layers = self.layers(contrast if turning else lax.stop_gradient(contrast))
        return layers.material(self.sampled(contrast))

    def summing(self, values: Float[Array, "frequency source component *node"]) -> Sums:
        """The sum over sources, on the cells."""
        return self.confined(self.physics.to_cells(over_sources(values)))

    def collect(self, values: Inexact[Array, "frequency source component *node"]) -> Contrast:
        """The transpose of ``spread``: a sum over frequencies and sources."""
        return self.model.collect(self.summing(values.real), self.summing(values.imag))
