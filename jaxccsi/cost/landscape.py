"""A cost over the surface through three solutions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxccsi.core.arrays import Scalar
from jaxccsi.cost.term import require_real_scalar


def landscape(
    cost: Callable[[PyTree], Scalar],
    true: PyTree,
    first: PyTree,
    second: PyTree,
    beta1: ArrayLike,
    beta2: ArrayLike,
) -> Float[np.ndarray, "beta2 beta1"]:
    """``cost`` at the paper's β₂[(β₁ + 1) first − β₁ true] − (β₂ − 1) β₁ second.

    The points are pytrees of one structure, and lie at (β₁, β₂) = (−1, 1), (0, 1) and (1, 0).

    Args:
        true, first, second: The three points.
        beta1, beta2: The values at which to evaluate. The result is a (beta2, beta1) array.

    Examples:
        >>> landscape(lambda x: x, 10.0, 20.0, 30.0, [-1, 0, 1], [0, 1]).tolist()
        [[-30.0, 0.0, 30.0], [10.0, 20.0, 30.0]]
    """

    @jax.jit
    def at(points: tuple[PyTree, ...], b1: float, b2: float) -> Scalar:
        point = jax.tree.map(
            lambda t, f, s: b2 * ((b1 + 1) * f - b1 * t) - (b2 - 1) * b1 * s, *points
        )
        return require_real_scalar(cost(point), "The cost")

    points = jax.tree.map(jnp.asarray, (true, first, second))
    return np.array(
        [[at(points, float(b1), float(b2)) for b1 in np.ravel(beta1)] for b2 in np.ravel(beta2)],
        float,
    )
