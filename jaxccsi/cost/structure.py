"""Ask JAX, at trace time, how a function depends on its argument."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree


def depends(function: Callable[[PyTree], PyTree], point: PyTree) -> bool:
    """Whether any data flows from the argument to the result."""
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), point)
    try:
        # vmap refuses out_axes=None exactly when the batch reaches the result.
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError:
        return True
    return False


def is_affine(function: Callable[[PyTree], PyTree], point: PyTree) -> bool:
    """Whether the derivative is the same everywhere. In doubt, False."""
    return not depends(lambda at: jax.jvp(function, (at,), (point,))[1], point)
