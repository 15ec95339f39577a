"""The discrete |∇χ|² that every total-variation term uses."""

import jax.numpy as jnp

from jaxccsi.core.arrays import Cells, Contrast, cell_energy


def squared_slope(contrast: Contrast) -> Cells:
    """The mean of the squared forward and backward differences, so that no side is favoured."""
    total = jnp.zeros_like(cell_energy(contrast))
    for axis in range(total.ndim):
        steps = cell_energy(jnp.diff(contrast, axis=axis))
        for widths in ((0, 1), (1, 0)):
            total += jnp.pad(
                steps, [widths if own == axis else (0, 0) for own in range(total.ndim)]
            )
    return total / 2
