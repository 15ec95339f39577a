"""The one score by which any two explanations of a scan are compared. The lower one wins.

    S = log(1 + m²/e²) + ½ log V + 3 u

m is the misfit, and e the misfit that the true image would have. V is the image's variation. u
counts the gains that are fitted and the values that are set aside, as a share of all values.
"""

import numpy as np

NEGLIGIBLE = 0.01  # of the scattered field; even without noise, the cells err by about this much
PRICE = 3  # of an unknown, against what it gains by chance


def score(misfit: float, expected: float, unknowns: float, variation: float = 1.0) -> float:
    """S of m, e, u and V."""
    return float(np.log1p((misfit / expected) ** 2) + np.log(variation) / 2 + PRICE * unknowns)
