"""The noise in the data, the misfit of an image, and whether to trust it."""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import uniform_filter

from jaxccsi.geometry import vacuum_wavenumber
from jaxccsi.measurements import gigahertz
from jaxccsi.phantoms import Image
from jaxccsi.problem import Problem
from jaxccsi.result import Assessment
from jaxccsi.shapes import Contrast, Stack
from jaxccsi.solvers.prediction import TOLERANCE, Levels, misfit, overall, phi_factors, predict

RANGE_TOLERANCE = 1e-3  # Φ's range, for the noise estimate, ends at this relative singular value
# A misfit beyond the noise marks a false solution if it is 5 times the noise, within these limits.
# They leave room for how far real antennas are from line sources in 2-D.
SUSPECT_MISFIT, FALSE_MISFIT = 0.25, 0.35
NOISIEST = 0.6
FEWEST_CELLS_PER_WAVELENGTH = 6
EDGE_SHARE = 0.25  # of the peak contrast


def estimate_noise(problem: Problem) -> Levels:
    """From the part of the data that no source inside the domain could have radiated.

    A frequency with too few receivers for that takes the others' median; NaN if all have too few.
    """
    mixing = np.asarray(phi_factors(problem)[0], complex)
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
        levels.append(
            np.sqrt(left_over * masks.sum() / freedom) / np.linalg.norm(data)
            if freedom >= 10
            else np.nan
        )
    known = [level for level in levels if np.isfinite(level)]
    return np.nan_to_num(levels, nan=np.median(known) if known else np.nan)


def conducts(relative: Complex[np.ndarray, "*cells"]) -> Bool[np.ndarray, "*cells"]:
    """Where a complex permittivity is so lossy that a wave dies within its own length."""
    return -relative.imag > 0.6 * relative.real


def shortest_wavelength(problem: Problem, image: Image, frequency: float) -> float:
    """In the densest twentieth of the target. Conductors do not count, since no wave enters."""
    sizes = strength(problem, image).T
    entered = ~conducts(image.relative(problem.frequencies[0]))
    densest = np.quantile(
        np.where(entered, image.permittivity, 1)[sizes >= 0.05 * sizes.max()], 0.95
    )
    return float(
        2
        * np.pi
        / vacuum_wavenumber(frequency)
        / np.sqrt(max(densest, np.max(problem.background.real)))
    )


def strength(problem: Problem, image: Image) -> Float[np.ndarray, "x y"]:
    """|χ| at the highest frequency, averaged over 3 × 3 cells."""
    contrast = image.relative(problem.frequencies[0]).T - np.asarray(problem.background)
    return uniform_filter(
        np.hypot(contrast.real, problem.loss_ratios[-1] * contrast.imag), 3, mode="nearest"
    )


def touched_sides(problem: Problem, image: Image) -> list[bool]:
    """Whether the target reaches the left, right, lower and upper edge."""
    values = strength(problem, image)
    return [
        bool(side.max() > EDGE_SHARE * values.max())
        for side in (values[0], values[-1], values[:, 0], values[:, -1])
    ]


def assess(
    problem: Problem, contrast: Contrast, noise: Levels, guess: Stack | None = None
) -> Assessment:
    prediction, image = predict(problem, contrast, guess), problem.image(contrast)
    levels = misfit(problem, prediction.data)
    excess = np.sqrt((levels**2 - np.nan_to_num(noise) ** 2).clip(min=0))
    limit = np.clip(5 * np.nan_to_num(overall(noise), nan=1), SUSPECT_MISFIT, FALSE_MISFIT)
    likely_false = not overall(excess) <= limit
    warnings = []
    if likely_false:
        warnings.append(
            "This is likely a false solution: "
            f"the image misses the data by {100 * overall(levels):.0f} %"
            + (
                f", against {100 * overall(noise):.0f} % of noise"
                if np.isfinite(noise).all()
                else ""
            )
            + ". Try more iterations, the method auto, lower frequencies or a larger domain, "
            "and check the calibration and the polarization."
        )
    elif (poor := excess > 1.5 * FALSE_MISFIT).any():
        frequencies = gigahertz(np.array(problem.frequencies)[poor])
        warnings.append(
            f"The image does not explain the data at {frequencies}. "
            "Check those data, or leave them out."
        )
    if overall(noise) > NOISIEST:
        warnings.append(
            f"{100 * min(overall(noise), 1):.0f} % of the data cannot come from inside the "
            "domain. Either they are "
            "mostly noise, or the target lies outside: "
            "enlarge the domain, and check the antenna positions."
        )
    if not prediction.residual < 10 * TOLERANCE:
        warnings.append(
            "The forward solve on this image did not converge, so its misfit is uncertain. "
            "Bound the contrast."
        )
    if any(touched_sides(problem, image)):
        warnings.append("The target touches the edge of the domain. Enlarge the domain.")
    wavelength = shortest_wavelength(problem, image, problem.frequencies[-1])
    if wavelength < FEWEST_CELLS_PER_WAVELENGTH * image.grid.cell:
        warnings.append(
            "The grid is too coarse: "
            f"it has {wavelength / image.grid.cell:.1f} cells per wavelength inside the "
            f"target. Use cells of {100 * wavelength:.2g} mm or less."
        )
    measured, predicted = (
        float(problem.scale) * np.asarray(data, complex)
        for data in (problem.scattered, prediction.data)
    )
    return Assessment(
        levels, noise, measured, predicted, np.asarray(problem.mask), likely_false, tuple(warnings)
    )
