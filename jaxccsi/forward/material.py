"""From a contrast on the cells to what the field's components see, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxccsi.base.arrays import Contrast, Stack, expanded, over_sources, squared
from jaxccsi.forward.contrast import ContrastModel, Sums
from jaxccsi.forward.operators import Diagonal
from jaxccsi.physics import staggered
from jaxccsi.physics.polarizations import Physics

Sampled = Complex[Array, " frequency *cell"]
# Where log |ε| changes by less than about this from cell to cell, no interface is assumed.
FLAT = 1e-2
SHARPNESS = 10  # the power of |ε| by which neighbours are weighed


class Material(eqx.Module):
    """The map from e to j: a symmetric tensor, whose off-diagonal part needs a vector field."""

    diagonal: Diagonal
    coupling: Complex[Array, "frequency 1 pair *cell"] | None = None

    def __call__(self, field: Stack) -> Stack:
        sources = self.diagonal * field
        if self.coupling is None:
            return sources
        return sources + staggered.couple(self.coupling, field, field.ndim - 3)


class Layers(NamedTuple):
    """How an image mixes its materials within each cell, from the cell averages alone.

    A cell is taken to mix its two most different neighbours, in layers across the image's own
    gradient. The field along those layers sees the arithmetic mean, and across them the harmonic.
    """

    surroundings: Complex[Array, " frequency"]
    normal: Float[Array, "frequency component *cell"]  # zero where the image is flat
    shares: Float[Array, "frequency component *node"]  # of each component, across the layers

    @classmethod
    def of(cls, contrast: Sampled, surroundings: Complex[Array, " frequency"]) -> Layers:
        dimension = contrast.ndim - 1
        slopes = _slopes(jnp.log(squared(_surrounded(contrast, surroundings))) / 2)
        steepness = sum(slope**2 for slope in slopes)
        parts = [staggered.to_edge(slope**2, axis, dimension) for axis, slope in enumerate(slopes)]
        normal = jnp.stack(slopes, axis=1) * lax.rsqrt(steepness + FLAT**2)[:, None]
        shares = jnp.stack(parts, axis=1) / (staggered.to_edges(steepness, dimension) + FLAT**2)
        return cls(surroundings, normal, shares)

    def mixed(self, contrast: Sampled) -> tuple[Complex[Array, "frequency component ..."], Sampled]:
        """The tensor's diagonal, and at the cells' centres its excess across the layers."""
        dimension, outside = contrast.ndim - 1, expanded(self.surroundings, contrast)
        low, high = _extremes(_surrounded(contrast, self.surroundings))
        inverse = (low + high - outside - contrast) / (low * high)
        along = staggered.to_edges(contrast, dimension)
        across = 1 / (staggered.to_edges(inverse - 1 / outside, dimension) + 1 / outside[:, None])
        excess = across - along - outside[:, None]
        centred: Any = sum(staggered.to_centres(excess, dimension))
        return along + excess * self.shares, centred * (1 / dimension)

    def material(self, contrast: Sampled) -> Material:
        """A tensor of second order."""
        (diagonal, excess), normal = self.mixed(contrast), self.normal.swapaxes(0, 1)
        coupling = [excess * (normal[a] * normal[b]) for a, b in staggered.pairs(len(normal))]
        return Material(diagonal[:, None], jnp.stack(coupling, axis=1)[:, None])


def _surrounded(contrast: Sampled, surroundings: Complex[Array, " frequency"]) -> Array:
    """The permittivity, with one more cell on every side."""
    widths = [(0, 0)] + [(1, 1)] * (contrast.ndim - 1)
    return expanded(surroundings, contrast) + jnp.pad(contrast, widths)


def _extremes(padded: Complex[Array, " frequency *padded"]) -> Complex[Array, "2 frequency *cell"]:
    """Nearly the lightest and the densest value around each cell.

    A plain maximum has a kink wherever the image is flat, and no descent gets past those.
    """
    sizes = jnp.log(squared(padded)) / 2
    powers = SHARPNESS * (sizes - lax.stop_gradient(sizes.max() + sizes.min()) / 2)
    weights = jnp.exp(jnp.stack([-powers, powers]).clip(-40, 40))  # within single precision
    totals = _around(weights)
    unit = 1 / lax.stop_gradient(totals)  # the quotient's derivative squares them
    return _around(weights * padded[None]) * (unit / (unit * totals))


def _around(padded: Inexact[Array, "2 frequency *padded"]) -> Inexact[Array, "2 frequency *cell"]:
    """The sum over each cell and its neighbours."""
    for axis in range(2, padded.ndim):
        before, middle, after = _thirds(padded, axis)
        padded = before + middle + after
    return padded


def _slopes(padded: Float[Array, " frequency *cell"]) -> list[Float[Array, "..."]]:
    """Sobel's differences, whose direction depends little on the grid's."""
    slopes = []
    for direction in range(1, padded.ndim):
        values = padded
        for axis in range(1, padded.ndim):
            before, middle, after = _thirds(values, axis)
            values = (
                (after - before) / 2 if axis == direction else (before + 2 * middle + after) / 4
            )
        slopes.append(values)
    return slopes


def _thirds(values: Array, axis: int) -> list[Array]:
    count = values.shape[axis] - 2
    return [lax.slice_in_dim(values, start, start + count, axis=axis) for start in range(3)]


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
        return Layers.of(self.sampled(contrast), self.model.medium)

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
