"""The misfit of an image, and whether to trust it."""

from collections.abc import Iterator

import numpy as np

from jaxccsi.analysis import features
from jaxccsi.core.arrays import Contrast, Stack
from jaxccsi.model.forward import PREDICTION_TOLERANCE, Levels, misfit, overall, predict
from jaxccsi.model.problem import Problem
from jaxccsi.results.record import Assessment
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import gigahertz

# A misfit beyond the noise marks a false solution if it is 5 times the noise, within these limits.
# They leave room for how far real antennas are from line sources in 2-D.
SUSPECT_MISFIT, FALSE_MISFIT = 0.25, 0.35
NOISIEST = 0.6
FEWEST_CELLS_PER_WAVELENGTH = 6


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
    if not prediction.residual < 10 * PREDICTION_TOLERANCE:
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
