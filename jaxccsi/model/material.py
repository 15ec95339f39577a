"""The contrast as the field components see it."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.core.arrays import Stack, expanded, squared
from jaxccsi.operators.interface import Diagonal
from jaxccsi.physics import staggered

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


def subcell(
    contrast: Sampled, surroundings: Complex[Array, " frequency"], turning: bool = True
) -> Material:
    """A tensor of second order, from the cell averages of an image alone.

    A cell is taken to mix its two most different neighbours, in layers across the image's own
    gradient. The field along those layers sees the arithmetic mean, and across them the harmonic.
    Without ``turning``, derivatives leave out how the layers turn, which averages out along them.
    """
    dimension = contrast.ndim - 1
    outside = expanded(surroundings, contrast)
    padded = outside + jnp.pad(contrast, [(0, 0)] + [(1, 1)] * dimension)
    own, low, high = outside + contrast, _extreme(padded, -1), _extreme(padded, 1)
    inverse = (low + high - own) / (low * high)

    along = staggered.to_edges(contrast, dimension)
    across = 1 / (staggered.to_edges(inverse - 1 / outside, dimension) + 1 / outside[:, None])
    excess = across - along - outside[:, None]

    slopes = _slopes(jnp.log(squared(padded if turning else lax.stop_gradient(padded))) / 2)
    norms = sum(slope**2 for slope in slopes) + FLAT**2
    shares = [staggered.to_edge(slope**2, axis, dimension) for axis, slope in enumerate(slopes)]
    totals = staggered.to_edges(norms - FLAT**2, dimension) + FLAT**2
    centred = sum(staggered.to_centres(excess, dimension)) / (dimension * norms)
    coupling = [centred * (slopes[a] * slopes[b]) for a, b in staggered.pairs(dimension)]
    diagonal = along + excess * (jnp.stack(shares, axis=1) / totals)
    return Material(diagonal[:, None], jnp.stack(coupling, axis=1)[:, None])


def _extreme(padded: Sampled, sign: int) -> Complex[Array, "..."]:
    """Nearly the value of the largest or smallest magnitude around each cell.

    A plain maximum has a kink wherever the image is flat, and no descent gets past those.
    """
    sizes = jnp.log(squared(padded)) * (sign * SHARPNESS / 2)
    centred = sizes - lax.stop_gradient(sizes.max() + sizes.min()) / 2
    weights = jnp.exp(centred.clip(-40, 40))  # within the range of single precision
    sums = jnp.stack([weights * padded.real, weights * padded.imag, weights])
    for axis in range(2, sums.ndim):
        before, own, after = _thirds(sums, axis)
        sums = before + own + after
    return lax.complex(sums[0] / sums[2], sums[1] / sums[2])


def _slopes(padded: Float[Array, " frequency *cell"]) -> list[Float[Array, "..."]]:
    """Sobel's differences, whose direction depends little on the grid's."""
    slopes = []
    for direction in range(1, padded.ndim):
        values = padded
        for axis in range(1, padded.ndim):
            before, own, after = _thirds(values, axis)
            values = (after - before) / 2 if axis == direction else (before + 2 * own + after) / 4
        slopes.append(values)
    return slopes


def _thirds(values: Array, axis: int) -> list[Array]:
    count = values.shape[axis] - 2
    return [lax.slice_in_dim(values, start, start + count, axis=axis) for start in range(3)]
