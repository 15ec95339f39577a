"""The noise in the data, the misfit of an image, and whether to trust it."""

from collections.abc import Iterator

import numpy as np

from jaxccsi.measurements import gigahertz
from jaxccsi.phantoms import Image
from jaxccsi.problem import Problem
from jaxccsi.result import Assessment
from jaxccsi.shapes import Contrast, Stack
from jaxccsi.solvers import features
from jaxccsi.solvers.prediction import TOLERANCE, Levels, misfit, overall, phi_mixing, predict

RANGE_TOLERANCE = 1e-3  # Φ's range, for the noise estimate, ends at this relative singular value
# A misfit beyond the noise marks a false solution if it is 5 times the noise, within these limits.
# They leave room for how far real antennas are from line sources in 2-D.
SUSPECT_MISFIT, FALSE_MISFIT = 0.25, 0.35
NOISIEST = 0.6
FEWEST_CELLS_PER_WAVELENGTH = 6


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


def assess(
    problem: Problem, contrast: Contrast, noise: Levels, guess: Stack | None = None
) -> Assessment:
    prediction = predict(problem, contrast, guess)
    levels = misfit(problem, prediction.data)
    excess = np.sqrt((levels**2 - np.nan_to_num(noise) ** 2).clip(min=0))
    limit = np.clip(5 * np.nan_to_num(overall(noise), nan=1), SUSPECT_MISFIT, FALSE_MISFIT)
    likely_false = not overall(excess) <= limit
    warnings = []
    if likely_false:
        against = f", against {overall(noise):.0%} of noise" * bool(np.isfinite(noise).all())
        warnings.append(
            f"This is likely a false solution: the image misses the data by {overall(levels):.0%}"
            f"{against}. Try more iterations, the method auto, lower frequencies or a larger "
            "domain, and check the calibration and the polarization."
        )
    elif (poor := excess > 1.5 * FALSE_MISFIT).any():
        frequencies = gigahertz(np.array(problem.frequencies)[poor])
        warnings.append(
            f"The image does not explain the data at {frequencies}. "
            "Check those data, or leave them out."
        )
    if overall(noise) > NOISIEST:
        warnings.append(
            f"{min(overall(noise), 1):.0%} of the data cannot come from inside the domain. "
            "Either they are mostly noise, or the target lies outside: "
            "enlarge the domain, and check the antenna positions."
        )
    if not prediction.residual < 10 * TOLERANCE:
        warnings.append(
            "The forward solve on this image did not converge, so its misfit is uncertain. "
            "Bound the contrast."
        )
    warnings += _grid_warnings(problem, problem.image(contrast))
    measured, predicted = (
        float(problem.scale) * np.asarray(data, complex)
        for data in (problem.scattered, prediction.data)
    )
    mask = np.asarray(problem.mask)
    return Assessment(levels, noise, measured, predicted, mask, likely_false, tuple(warnings))


def _grid_warnings(problem: Problem, image: Image) -> Iterator[str]:
    if any(features.touched_sides(problem, image)):
        yield "The target touches the edge of the domain. Enlarge the domain."
    wavelength = features.shortest_wavelength(problem, image, problem.frequencies[-1])
    if (density := wavelength / image.grid.cell) < FEWEST_CELLS_PER_WAVELENGTH:
        yield (
            f"The grid is too coarse: it has {density:.1f} cells per wavelength inside the target. "
            f"Use cells of {1e3 * wavelength / 10:.2g} mm or less."
        )
