"""Complex and bounded unknowns as the real, unbounded ones that an optimizer expects."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxccsi.shapes import Contrast, Planes, planes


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


class Box(NamedTuple):
    """χ is a bound plus a square, or a squared sine between two bounds.

    Both reach the bound smoothly, where clipping would cut off the gradient.
    """

    anchor: Planes  # a finite bound, or 0
    inward: Planes  # the sign of the way in from it; 0 where there is none
    closed: Bool[Array, "2 x y"]
    width: Float[Array, "2 x y"]  # 0 unless closed

    @classmethod
    def between(cls, lowest: Contrast, highest: Contrast) -> Box:
        low, high = planes(lowest), planes(highest)
        finite, closed = [jnp.isfinite(low), jnp.isfinite(high)], jnp.isfinite(high - low)
        inward = jnp.select(finite, [1, -1]).astype(low.dtype)
        return cls(
            jnp.select(finite, [low, high]), inward, closed, jnp.where(closed, high - low, 0)
        )

    def contrast(self, free: Planes) -> Contrast:
        distance = jnp.where(self.closed, self.width * jnp.sin(free / self._root) ** 2, free**2)
        return lax.complex(*jnp.where(self.inward == 0, free, self.anchor + self.inward * distance))

    def free(self, contrast: Contrast) -> Planes:
        # Exactly on a bound the gradient would vanish, so start just inside.
        margin = 0.01 * (jnp.abs(contrast).max() or 1)
        free = jnp.sqrt(jnp.abs(planes(contrast) - self.anchor) + margin)
        folded = self._root * jnp.arcsin((free / self._root).clip(max=0.99))
        return jnp.select([self.inward == 0, self.closed], [planes(contrast), folded], free)

    @property
    def _root(self) -> Planes:
        return jnp.sqrt(jnp.where(self.width > 0, self.width, 1))
