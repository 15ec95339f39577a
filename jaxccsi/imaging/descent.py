"""The stages that run one solver, and how they choose Gauss-Newton's smoothing from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.penalty import FAIR_MISFIT, Prior
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels, overall
from jaxccsi.imaging.estimate import Estimate, Stage
from jaxccsi.run.driver import Run
from jaxccsi.run.loops import ContrastSourceLoop, GaussNewtonLoop
from jaxccsi.run.stop import Rule, Status
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.solvers.gauss_newton import LOOSE, Descent, Effort
from jaxccsi.solvers.method import Method, cc_csi
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE, ROUGH_INSTRUMENT, instrument_error

LARGE_STACK = 1_500_000  # values, beyond which thoroughness would take minutes
COSTLY_STEPS = 4  # the most on such a problem; later ones hardly change the image
# Far from the minimum, a closer solve only overshoots.
ROUGH = LOOSE._replace(rounds=2, inner_steps=8)
THOROUGH = Effort(rounds=3, inner_steps=50, accuracy=1 / 50, tolerance=3e-4)


EDGES = 250  # noise is fitted by about this many edges' worth of variation, however many data
EXCESS = 0.05  # the misfit beyond the noise that a coarse grid accounts for
MOST_LOSS_WEIGHT = 40.0
SMOOTHED_PORT_ERROR = 0.5  # smoothing for a larger error flattens the target more than the clutter
SHARED_ERROR = 5  # the worth of an error that does not average out; with less, spheres get hollow
DENSE_DIELECTRIC = 30.0  # a permittivity, with room for the overshoot at edges
METAL_SPARSITY = 3  # times the hollowing; with less, metal keeps a lid over its openings


@dataclass(frozen=True)
class Pipeline:
    """Run ``stages`` in turn, as a method called ``name``.

    Examples:
        >>> method = Pipeline([ContrastSource(iterations=128), GaussNewton(steps=5)])
        >>> len(method.stages)
        2
    """

    stages: Sequence[Stage]
    name: str = "pipeline"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        for stage in self.stages:
            estimate = estimate if run.ended else stage(estimate, run)
        return estimate


@dataclass(frozen=True)
class ContrastSource:
    """A Polak-Ribière method, from the image so far or else from back-propagation.

    Args:
        method: Such as ``cc_csi()``.
        iterations: The most to run.
        stop: Rules that end this stage.
        material: ``"paper"`` or ``"subcell"``, for this and later stages; by default unchanged.
    """

    method: Method = field(default_factory=cc_csi)
    iterations: int = 256
    stop: Sequence[Rule] = ()
    material: str | None = None

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        estimate = estimate.with_material(self.material)
        loop = ContrastSourceLoop(estimate.problem, self.method, estimate.contrast, run.shard)
        return estimate.after(run.iterate(loop, self.iterations, self.stop), method=self.method)


@dataclass(frozen=True)
class GaussNewton:
    """Minimize misfit² × TV^``smoothing`` over the contrast alone, with a line search.

    Args:
        steps: The most to take.
        smoothing: The power of the total variation.
        hollowing: No wave enters a conductor, so TV fills every hollow that one encloses. This
            weighs a penalty on |χ| inside the starting image's conductors, which leaves the walls.
        tolerance: Stop when a step gains less than this fraction.
        discrepancy: Stop when the misfit is within this factor of the noise level.
        bounds: On the permittivity and the conductivity.
        adaptive: Smooth less for the part of the misfit that is noise, which averages out. On
            cells that no later stage may refine, ``discrepancy`` allows for their error too.
        sharpen: Also favour little loss and, once precise data fit, sharp edges. It suits a last
            descent. A large problem then takes at most four steps.
        material: ``"paper"`` or ``"subcell"``, for this and later stages; by default unchanged.
        rough: Solve each step's linear problem only roughly, on cells that a later stage may
            refine. That is quicker, and smooths less.
    """

    steps: int = 12
    smoothing: float = 0.5
    hollowing: float = 0.0
    tolerance: float = 0.01
    discrepancy: float | None = None
    bounds: Bounds = PHYSICAL
    adaptive: bool = False
    sharpen: bool = False
    material: str | None = None
    rough: bool = False

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        estimate = estimate.with_material(self.material)
        problem, contrast = estimate.problem, estimate.contrast
        start = problem.model.zero if contrast is None else contrast
        image = problem.image(start)
        sparsity = self.hollowing * features.near_conductors(problem, image)
        prior = plain_prior(problem, self.smoothing, sparsity)
        if self.sharpen:
            prior = sharpened(prior, problem, image, run)
        elif self.adaptive:
            prior = adapted(prior, problem, image, run.noise_levels(problem))
        if self.adaptive or self.sharpen:
            prior = capped(prior, problem, image, run)
        steps, effort = self._work(estimate, prior)
        descent = Descent.of(problem, self.bounds, prior, effort)

        loop = GaussNewtonLoop(descent, start, self.tolerance, run.shard)
        is_lasting = self.adaptive and estimate.has_final_cells
        lasting = features.grid_error(problem, image) if is_lasting else 0.0
        rules = [at_noise_level(problem, self.discrepancy, lasting)] if self.discrepancy else []
        if self.sharpen:
            rules.append(at_grid_error(problem, overall(features.grid_errors(problem, image))))
        segment = run.iterate(loop, steps, rules)
        return estimate.after(segment, segment.column("misfit")[-1])

    def _work(self, estimate: Estimate, prior: Prior) -> tuple[int, Effort]:
        """The most steps, and how closely each is solved."""
        if not self.sharpen:
            is_rough = self.rough and not estimate.has_final_cells
            return self.steps, ROUGH if is_rough else LOOSE if self.adaptive else Effort()
        is_large = estimate.problem.incident.size >= LARGE_STACK
        steps = min(self.steps, COSTLY_STEPS) if is_large else self.steps
        close = Effort(accuracy=THOROUGH.accuracy) if is_large else THOROUGH
        return steps, close if prior.sharp_below else LOOSE


def at_noise_level(problem: Problem, factor: float, grid_error: float = 0.0) -> Rule:
    def fits(status: Status) -> str | None:
        is_down = _misfit(problem, status) <= np.hypot(factor * status.noise(), grid_error)
        return "the misfit reached the noise level" if is_down else None

    return fits


def at_grid_error(problem: Problem, level: float) -> Rule:
    """A closer fit would distort the image to make up for its coarse cells."""

    def fits(status: Status) -> str | None:
        is_down = _misfit(problem, status) <= level
        return "the misfit is as low as these cells allow" if is_down else None

    return fits


def _misfit(problem: Problem, status: Status) -> float:
    """Of a loop whose cost is the sum of the frequencies' squared misfits."""
    return float(np.sqrt(status.cost[-1] / len(problem.frequencies)))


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
