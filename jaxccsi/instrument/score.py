"""The one score by which any two explanations of a scan are compared. The lower one wins.

    S = log(1 + m²/e²) + ½ log V + 3 u + d

m is the misfit, and e the misfit that the true image would have. V is the image's variation. u
counts the gains that are fitted and the values that are set aside, as a share of all values. d is
the price of assuming something unlikely.
"""

import numpy as np

NEGLIGIBLE = 0.01  # of the scattered field; even without noise, the cells err by about this much
PRICE = 3  # of an unknown, against what it gains by chance
# Values of d. A dielectric denser than any tissue is how a false image mimics another body, and
# among few ports a slight change of the liquid helps a little on sound data too.
TOO_DENSE, CHANGED_LIQUID = 1.0, 0.5


def score(
    misfit: float, expected: float, unknowns: float, variation: float = 1.0, unlikely: float = 0.0
) -> float:
    """S of m, e, u, V and d."""
    fit = np.log1p((misfit / expected) ** 2)
    return float(fit + np.log(variation) / 2 + PRICE * unknowns + unlikely)
