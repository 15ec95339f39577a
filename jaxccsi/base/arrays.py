"""Array shapes, precision, and the arithmetic that all parts of the solvers share."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from jaxccsi.base.errors import InputError, require_choice

# "cell" stands for the grid's axes, and "node" for those of the field components.
Stack = Complex[Array, "frequency source component *node"]
Data = Complex[Array, "frequency source receiver"]
Contrast = Inexact[Array, "*unknown"]  # complex over the cells, or real over (*cell, map)
Cells = Float[Array, "*cell"]
Maps = Float[Array, " map *cell"]  # the real unknowns of a contrast
PerFrequency = Float[Array, " frequency"]
PerSource = Float[Array, "frequency source"]
Scalar = Float[Array, ""]


def squared(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|values|², without the square root that spoils the derivative of ``abs`` at zero."""
    return (values * values.conj()).real


def inner(a: Inexact[Array, "..."], b: Inexact[Array, "..."], keep: int = 0) -> Float[Array, "..."]:
    """Re⟨a, b⟩, summed over all but the first ``keep`` axes."""
    # As one complex product, XLA stores one real array before summing rather than four.
    return jnp.sum((a * b.conj()).real, axis=tuple(range(keep, a.ndim)))


def energy(values: Inexact[Array, "..."], keep: int = 0) -> Float[Array, "..."]:
    return inner(values, values, keep)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """A quotient that is 0 where the denominator is exactly 0, as for a source without data.

    Field amplitudes are arbitrary, so an epsilon in the denominator would not do.
    """
    absent = denominator == 0
    return jnp.where(absent, 0, 1) * numerator / jnp.where(absent, 1, denominator)


def root(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose derivative is 0 at 0, as for a cell that no field reaches."""
    absent = values == 0
    return jnp.where(absent, 0, jnp.sqrt(jnp.where(absent, 1, values)))


def cell_energy(contrast: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """|χ|² in each cell, whether its maps are the parts of a complex number or a last axis."""
    return squared(contrast) if jnp.iscomplexobj(contrast) else squared(contrast).sum(axis=-1)


def expanded(values: Array, like: Array) -> Array:
    """Append axes, so that ``values`` broadcasts along the leading axes of ``like``."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def peaks(values: Complex[Array, "frequency source ..."]) -> Float[Array, "frequency source ..."]:
    """Each source's largest magnitude, as a constant."""
    axes = tuple(range(2, values.ndim))
    return jnp.max(jnp.abs(lax.stop_gradient(values)), axis=axes, keepdims=True)


def unit(values: Complex[Array, "frequency source ..."]) -> Complex[Array, "frequency source ..."]:
    """Scale each source's part to order one, to keep squares of weak fields within range."""
    return values * ratio(1, peaks(values))


def over_sources(values: Float[Array, "frequency source ..."]) -> Float[Array, "frequency ..."]:
    """The sum. On a CPU, a product is several times faster than a sum over leading axes."""
    return contract("fs,fs...->f...", jnp.ones(values.shape[:2], values.dtype), values)


def contract(pattern: str, *operands: Array | np.ndarray) -> Array:
    """``einsum`` at full precision, which a GPU does not give by default."""
    return jnp.einsum(pattern, *operands, precision="highest")


def complex_dtype(precision: str | None) -> np.dtype:
    """The dtype for ``"single"`` or ``"double"``; None follows JAX's x64 mode."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))
    if precision is None:
        return widest
    require_choice("precision", precision, ("single", "double"))
    if precision == "double" and widest != np.complex128:
        raise InputError(
            "Double precision needs JAX's x64 mode. Call "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1."
        )
    return np.dtype(np.complex64 if precision == "single" else np.complex128)


def real_dtype(dtype: np.dtype) -> np.dtype:
    return np.finfo(dtype).dtype


@jax.tree_util.register_pytree_node_class
class HostOnly:
    """A member of a pytree that JAX does not see. Any transformation leaves None in its place."""

    def __init__(self, value: Any = None) -> None:
        self.value = value

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> HostOnly:
        return cls()


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_constant(tree: PyTree) -> PyTree:
    """``lax.stop_gradient``, which leaves a tree of plain values as it is."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
