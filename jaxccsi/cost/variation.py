"""The discrete |∇χ|² that every total-variation term uses."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxccsi.shapes import Contrast, squared


def squared_slope(contrast: Contrast) -> Float[Array, "x y"]:
    """The mean of the squared forward and backward differences, so that no side is favoured."""
    along_x = jnp.pad(squared(jnp.diff(contrast, axis=0)), ((1, 1), (0, 0)))
    along_y = jnp.pad(squared(jnp.diff(contrast, axis=1)), ((0, 0), (1, 1)))
    return (along_x[1:] + along_x[:-1] + along_y[:, 1:] + along_y[:, :-1]) / 2
