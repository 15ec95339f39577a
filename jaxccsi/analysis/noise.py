"""The noise in the data."""

import numpy as np

from jaxccsi.model.forward import Levels
from jaxccsi.model.jacobian import phi_mixing
from jaxccsi.model.problem import Problem

RANGE_TOLERANCE = 1e-3  # Φ's range, for the noise estimate, ends at this relative singular value


def estimate_noise(problem: Problem) -> Levels:
    """From the part of the data that no source inside the domain could have radiated.

    A frequency with too few receivers for that takes the others' median; NaN if all have too few.
    """
    mixing = np.asarray(phi_mixing(problem), complex)
    levels = []
    for matrix, masks, data in zip(
        mixing, np.asarray(problem.mask), np.asarray(problem.scattered, complex), strict=True
    ):
        left_over, freedom = 0.0, 0
        for mask, values in zip(masks[masks.any(axis=1)], data[masks.any(axis=1)], strict=True):
            vectors, sizes, _ = np.linalg.svd(matrix[mask], full_matrices=False)
            reach = vectors[:, sizes > RANGE_TOLERANCE * sizes[0]]
            left_over += np.sum(np.abs(values[mask] - reach @ (reach.conj().T @ values[mask])) ** 2)
            freedom += mask.sum() - reach.shape[1]
        noise = np.sqrt(left_over * masks.sum() / freedom) if freedom >= 10 else np.nan
        levels.append(noise / np.linalg.norm(data))
    known = [level for level in levels if np.isfinite(level)]
    return np.nan_to_num(levels, nan=np.median(known) if known else np.nan)
