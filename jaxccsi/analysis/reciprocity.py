"""Errors of the instrument that no image can explain, since they break reciprocity.

Over the domain, one source's field is a combination of the receivers' sensitivities. The same
combination of another source's data is what the first would have received. The two ways round must
agree for any target, however wrong an image of it may be.
"""

import numpy as np
from jaxtyping import Bool, Complex

from jaxccsi.core.processes import gathered
from jaxccsi.core.threads import on_all_cores
from jaxccsi.model.forward import Levels
from jaxccsi.model.jacobian import phi_factors
from jaxccsi.model.problem import Problem

REACH = 1e-2  # singular values of Φ below this would amplify noise
LARGEST_MISS = 0.05  # of the combination, against the source's field
FEWEST_PAIRS = 6


def strong_range(
    rows: Complex[np.ndarray, "receiver rank"], weakest: float
) -> tuple[Complex[np.ndarray, "receiver kept"], Complex[np.ndarray, "rank kept"]]:
    """The left singular vectors down to ``weakest`` of the first, and the map to them."""
    powers, vectors = np.linalg.eigh(rows.conj().T.astype(complex) @ rows)
    kept = powers > weakest**2 * powers[-1]
    turn = vectors[:, kept] / np.sqrt(powers[kept])
    return rows @ turn, turn


def nonreciprocity(problem: Problem) -> Levels:
    """Relative to the scattered field, with the noise that it lets through; NaN if unknown."""
    mixings, patterns = gathered(phi_factors(problem))
    fields, measured = gathered(problem.incident), problem.as_measured(problem.scattered)
    arrays = mixings, patterns, fields, measured, np.asarray(problem.mask)
    return np.array(on_all_cores(_disagreement, zip(*arrays, strict=True)))


def _disagreement(
    mixing: Complex[np.ndarray, "receiver rank"],
    pattern: Complex[np.ndarray, "rank ..."],
    field: Complex[np.ndarray, "source ..."],
    data: Complex[np.ndarray, "source receiver"],
    masks: Bool[np.ndarray, "source receiver"],
) -> float:
    field = field.reshape(len(field), -1)
    sizes = np.linalg.norm(field, axis=1).clip(min=1e-30)
    shares = field @ pattern.reshape(len(pattern), -1).conj().T / sizes[:, None]
    heard, valid = np.zeros((2, len(field), len(field)), complex)
    for source in np.flatnonzero(masks.any(axis=1)):
        rows = mixing[masks[source]]
        reach, turn = strong_range(rows, REACH)
        weights = shares @ turn @ reach.conj().T
        heard[source] = weights @ data[source, masks[source]] / sizes[source]
        valid[source] = np.linalg.norm(weights @ rows, axis=1) ** 2 > 1 - LARGEST_MISS**2
    pairs = np.triu((valid * valid.T).astype(bool), 1)
    size = np.linalg.norm([heard[pairs], heard.T[pairs]])
    is_known = pairs.sum() >= FEWEST_PAIRS and size > 0
    return float(np.linalg.norm((heard - heard.T)[pairs]) / size) if is_known else np.nan
