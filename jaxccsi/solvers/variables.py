"""Complex unknowns as the real ones that an optimizer expects."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


class Parts(NamedTuple):
    """A complex array as two real ones."""

    real: Array
    imag: Array


def split(tree: PyTree) -> PyTree:
    def real(leaf: Any) -> Array | Parts:
        leaf = jnp.asarray(leaf, jnp.result_type(leaf, float))
        return Parts(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf

    return jax.tree.map(real, tree)


def join(tree: PyTree) -> PyTree:
    def is_parts(node: Any) -> bool:
        return isinstance(node, Parts)

    return jax.tree.map(lambda x: lax.complex(*x) if is_parts(x) else x, tree, is_leaf=is_parts)
