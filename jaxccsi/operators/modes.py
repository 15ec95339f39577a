"""Complex fields in a real basis along each of their last axes.

The real and the imaginary part go separately, since XLA multiplies real matrices much faster.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.core.arrays import contract

Bases = tuple[Float[Array, "..."], ...]  # each (node, mode)


def to_modes(values: Complex[Array, "..."], bases: Bases) -> Complex[Array, "..."]:
    steps = list(enumerate(bases, -len(bases)))
    return lax.complex(*map(partial(_multiplied, steps), (values.real, values.imag)))


def from_modes(modes: Complex[Array, "..."], bases: Bases) -> Complex[Array, "..."]:
    """The transpose of ``to_modes``."""
    steps = [(axis, basis.T) for axis, basis in enumerate(bases, -len(bases))][::-1]
    return lax.complex(*map(partial(_multiplied, steps), (modes.real, modes.imag)))


def _multiplied(steps: list[tuple[int, Array]], part: Float[Array, "..."]) -> Float[Array, "..."]:
    """Each axis stays in its place, so that nothing is transposed."""
    for axis, matrix in steps:
        if axis == -1:
            part = contract("...n,nm->...m", part, matrix)
            continue
        before, after = part.shape[:axis], part.shape[axis + 1 :]
        matrices = jnp.broadcast_to(matrix.T, (math.prod(before), *matrix.T.shape))
        part = contract("bmn,bnk->bmk", matrices, part.reshape(len(matrices), len(matrix), -1))
        part = part.reshape(*before, -1, *after)
    return part
