"""The LU factors of a nine-point stencil, in pure JAX.

Line by line the matrix is block tridiagonal, so eliminating one line leaves one dense inverse.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from jaxccsi.base.arrays import contract
from jaxccsi.base.devices import map_matrices

Planes = Complex[Array, "_batch _x _y"]
Bands = Complex[Array, "3 _node"]  # of a tridiagonal block: below, on and above its diagonal


class BlockLU(NamedTuple):
    """The lines run along the shorter axis."""

    bands: Complex[Array, "line 3 3 node"]  # to the line before, itself and the next
    inverses: Complex[Array, "line node node"]  # transposed

    @classmethod
    def of(
        cls, operator: Callable[[Planes], Planes], like: Complex[Array, "_x _y"], is_used: Array
    ) -> BlockLU:
        """Of an ``operator`` on planes ``like`` this one, which reaches to the nearest nodes.

        Unless it ``is_used``, nothing is eliminated.
        """
        bands = _coefficients(
            lambda lines: _turned(operator(_turned(lines, like)), like), _turned(like, like)
        )
        count, nodes = len(bands), bands.shape[-1]
        unit = jnp.eye(nodes, dtype=like.dtype)

        def eliminate(line: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            inverses, last = carry
            through = _applied(bands[line, 0], _applied(_transposed(bands[line - 1, 2]), last.T).T)
            last = map_matrices(jnp.linalg.inv, _applied(bands[line, 1], unit) - through)
            return inverses.at[line].set(last), last

        first = jnp.zeros((count, nodes, nodes), like.dtype), 0 * unit
        return cls(bands, lax.fori_loop(0, is_used * count, eliminate, first)[0])

    def solve(self, right: Planes) -> Planes:
        count = len(self.bands)

        def sweep(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """Forward through the lines and back, in one loop that compiles once."""
            lines, last = carry
            is_back = step >= count
            line = jnp.where(is_back, 2 * count - 2 - step, step)
            pull = _applied(self.bands[line, 2 * is_back], last)
            present = lines[line]
            change = contract(
                "bi,ij->bj", jnp.where(is_back, 0, present) - pull, self.inverses[line]
            )
            last = jnp.where(is_back, present, 0) + change
            return lines.at[line].set(last), last

        lines = _turned(right, right).swapaxes(0, 1)
        lines, _ = lax.fori_loop(0, 2 * count - 1, sweep, (lines, 0 * lines[0]))
        return _turned(lines.swapaxes(0, 1), right)


def _turned(planes: Array, like: Array) -> Array:
    return planes.mT if like.shape[-1] > like.shape[-2] else planes


def _coefficients(
    operator: Callable[[Planes], Planes], like: Complex[Array, "line node"]
) -> Complex[Array, "line 3 3 node"]:
    """No node has two neighbours of one colour, so nine probes show every coefficient."""
    line, across, along, node = jnp.indices((len(like), 3, 3, like.shape[1]), sparse=True)
    colours = 3 * ((line + across - 1) % 3) + (node + along - 1) % 3
    probes = colours[None, :, 1, 1] == jnp.arange(9)[:, None, None]
    return operator(probes.astype(like.dtype))[colours, line, node]


def _applied(bands: Bands, rows: Complex[Array, "_row _node"]) -> Complex[Array, "_row _node"]:
    """The block times each row."""
    padded = jnp.pad(rows, [(0, 0), (1, 1)])
    return bands[:1] * padded[:, :-2] + bands[1:2] * rows + bands[2:] * padded[:, 2:]


def _transposed(bands: Bands) -> Bands:
    return jnp.stack([jnp.roll(bands[2], 1), bands[1], jnp.roll(bands[0], -1)])
