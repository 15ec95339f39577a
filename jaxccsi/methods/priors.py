"""Choose how Gauss-Newton smooths, from the data alone."""

import numpy as np

from jaxccsi.analysis import features
from jaxccsi.analysis.noise import ALIKE, ROUGH_INSTRUMENT, instrument_error
from jaxccsi.model.forward import Levels, overall
from jaxccsi.model.problem import Problem
from jaxccsi.runtime.run import Run
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.solvers.objective import FAIR_MISFIT, Prior

EDGES = 250  # noise is fitted by about this many edges' worth of variation, however many data
EXCESS = 0.05  # the misfit beyond the noise that a coarse grid accounts for
MOST_LOSS_WEIGHT = 40.0
SMOOTHED_PORT_ERROR = 0.5  # smoothing for a larger error flattens the target more than the clutter
SHARED_ERROR = 5  # the worth of an error that does not average out; with less, spheres get hollow
DENSE_DIELECTRIC = 30.0  # a permittivity, with room for the overshoot at edges
METAL_SPARSITY = 3  # times the hollowing; with less, metal keeps a lid over its openings


def plain_prior(problem: Problem, smoothing: float, sparsity: np.ndarray) -> Prior:
    index = np.sqrt(np.asarray(problem.background).real.mean())
    return Prior(
        smoothing, sparsity, vacuum_wavenumber(problem.frequencies[-1]) * index * problem.grid.cell
    )


def adapted(
    prior: Prior, problem: Problem, image: Image, noise: Levels, is_last: bool = False
) -> Prior:
    """With ``noise`` relative to the data, and NaN if unknown."""
    noise, grid_errors = np.nan_to_num(noise), features.grid_errors(problem, image)
    # A frequency that is mostly noise must not lead, nor in the end one that the cells carry badly.
    # A liquid damps the resonances that would magnify their error.
    coarseness = (is_last and features.is_in_air(problem)) * grid_errors
    emphasis = (noise**2 + (SHARED_ERROR * coarseness) ** 2 + FAIR_MISFIT**2) ** -0.5
    emphasis /= overall(emphasis)
    return prior._replace(
        emphasis=emphasis,
        noise=overall(emphasis * noise),
        noise_smoothing=min(prior.smoothing, EDGES / np.asarray(problem.mask).sum()),
        model_error=max(
            min(instrument_error(problem), SMOOTHED_PORT_ERROR), float(grid_errors[-1])
        ),
    )


def capped(prior: Prior, problem: Problem, image: Image, run: Run) -> Prior:
    """Precise data tell metal from a dense dielectric, which an early image shows as lossy."""
    ceiling = features.permittivity_ceiling(problem, image)
    if np.isfinite(ceiling).any() and is_precise(problem, run):
        ceiling = np.maximum(ceiling, DENSE_DIELECTRIC)
    return prior._replace(ceiling=ceiling)


def is_precise(problem: Problem, run: Run) -> bool:
    noise = np.nan_to_num(overall(run.noise_levels(problem)))
    return bool(overall(run.error_levels(problem)) < np.hypot(noise, ROUGH_INSTRUMENT))


def sharpened(prior: Prior, problem: Problem, image: Image, run: Run) -> Prior:
    """For a last descent within the right basin, since this penalty is not convex."""
    noise = run.noise_levels(problem)
    prior = adapted(prior, problem, image, noise, is_last=True)
    if features.has_metal(problem, image):
        prior = prior._replace(sparsity=METAL_SPARSITY * prior.sparsity)
    if prior.model_error <= features.LARGEST_GRID_ERROR:
        prior = prior._replace(most_loss_weight=MOST_LOSS_WEIGHT)
    if not (is_precise(problem, run) and overall(noise) > prior.model_error):
        return prior  # sharper edges would only follow the model's errors
    return prior._replace(sharp_below=fitting_misfit(problem, run, EXCESS))


def fitting_misfit(problem: Problem, run: Run, excess: float) -> float:
    """The most that an image which fits may leave: the noise, the instrument's errors and more."""
    return float(np.hypot(ALIKE * overall(run.error_levels(problem)), excess))
