"""The variance of each datum, as a floor at each frequency plus parts that follow the signal."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxccsi.physics.calibration import Pairs
from jaxccsi.scene.measurements import Samples

Variances = Float[np.ndarray, "frequency source receiver"]
ROUNDS = 30


def fit_variances(
    errors: Samples,
    pairs: Pairs,
    floor: Variances | float,
    parts: Sequence[Variances],
    highest: Float[np.ndarray, "frequency 1 1"] | float = np.inf,
) -> tuple[Variances, Float[np.ndarray, " part"]]:
    """The likeliest variance Σ cₖ · partₖ + c(f) · floor of Gaussian errors, and the cₖ.

    ``highest`` limits c(f).
    """
    powers, shapes = (
        np.abs(errors) ** 2 * pairs,
        np.array([floor * pairs, *(p * pairs for p in parts)]),
    )

    def sums(values: np.ndarray) -> np.ndarray:
        totals = values.sum(axis=(-2, -1), keepdims=True)
        totals[1:] = totals[1:].sum(axis=1, keepdims=True)
        return totals + 1e-300

    factors = sums(powers * np.ones_like(shapes)) / sums(shapes) / len(shapes)
    for _ in range(ROUNDS):  # multiplicative updates keep every factor positive
        factors[0] = np.minimum(factors[0], highest)
        variances = np.where(pairs, np.sum(factors * shapes, axis=0), 1).clip(min=1e-150)
        factors = (
            factors * sums(shapes * (powers / variances / variances)) / sums(shapes / variances)
        )
    return variances, factors[1:, 0, 0, 0]
