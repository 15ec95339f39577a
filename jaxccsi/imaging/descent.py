"""The stages that run one solver, and how they choose Gauss-Newton's smoothing from the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxccsi.base.errors import InputError
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.penalty import EXCESS, FAIR_MISFIT, MOST_LOSS_WEIGHT, Prior, smoothed_misfit
from jaxccsi.cost.term import Term
from jaxccsi.forward.jacobian import ReceiverFields
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels, overall
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage
from jaxccsi.run.stop import Rule
from jaxccsi.scene.image import Image
from jaxccsi.solvers import gauss_newton as solvers
from jaxccsi.solvers.gauss_newton import Accuracy
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.objective import Prox
from jaxccsi.solvers.presets import cc_csi, gauss_newton
from jaxccsi.trust import features
from jaxccsi.trust.noise import ALIKE, ROUGH_INSTRUMENT, instrument_error

LARGE_STACK = 1_500_000  # values, beyond which thoroughness would take minutes
COSTLY_STEPS = 4  # the most on such a problem; later ones hardly change the image
LOOSE = Accuracy(per_misfit=1 / 10)  # the images are as good, and the solves shorter
# Far from the minimum, a closer solve only overshoots.
ROUGH = LOOSE._replace(inner_steps=18, period=9)
# Small inclusions only appear once the last descent solves its linear problems closely.
THOROUGH = Accuracy(inner_steps=150, per_misfit=1 / 50, tolerance=3e-4, period=50)
PROVISIONAL = (
    0.025  # the misfit beyond the noise in a band whose image the next one will move anyway
)
# Smoothing for a larger error of the ports' model flattens the target more than the clutter.
SMOOTHED_PORT_ERROR = 0.5
# The cells' own error does not average out, and so counts as this many times as much noise. With
# less weight on it, the highest frequencies make spheres hollow.
SHARED_ERROR = 5
# An early image shows a wet, dense dielectric as a conductor. It must keep room to reach this
# permittivity, which includes the overshoot at edges.
DENSE_DIELECTRIC = 30.0
# Times the stage's sparsity. With less, a metal shell keeps a lid over its openings.
METAL_SPARSITY = 3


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

    def with_term(
        self, function: Term | Callable[..., Any], weight: float | None = None, **options: Any
    ) -> Pipeline:
        """Add a term to the last solver, as ``Method.with_term`` does.

        Args:
            function: A ``Term``, or a function of ``(problem, fields)``.
            weight: In place of the term's own.
            options: Those of ``Term``.
        """
        return self._with_last_solver(lambda stage: stage.with_term(function, weight, **options))

    def with_prox(self, function: Prox) -> Pipeline:
        """Apply a ``function`` of (problem, contrast) in the last solver, as a ``Method`` does."""
        return self._with_last_solver(lambda stage: stage.with_prox(function))

    def _with_last_solver(self, change: Callable[[Any], Any]) -> Pipeline:
        stages = list(self.stages)
        for index, stage in reversed(list(enumerate(stages))):
            if isinstance(stage, ContrastSource | GaussNewton):
                stages[index] = replace(stage, method=change(stage.method))
            elif isinstance(stage, Pipeline | Method):
                stages[index] = change(stage)
            else:
                continue
            return replace(self, stages=stages)
        raise InputError("This pipeline has no solver to take it. Add a GaussNewton stage first.")


@dataclass(frozen=True)
class ContrastSource:
    """A method, from the image so far or else from its own start.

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
        return run.descend(estimate, self.method, self.iterations, self.stop)


@dataclass(frozen=True)
class GaussNewton:
    """Minimize misfit² × TV^``smoothing`` over the contrast alone, with a line search.

    Args:
        steps: The most to take.
        smoothing: The power of the total variation.
        sparsity: No wave enters a conductor, so TV fills every hollow that one encloses. This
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
        method: Internal. It holds what ``with_term`` and ``with_prox`` have added.
    """

    steps: int = 12
    smoothing: float = 0.5
    sparsity: float = 0.0
    tolerance: float = 0.01
    discrepancy: float | None = None
    bounds: Bounds = PHYSICAL
    adaptive: bool = False
    sharpen: bool = False
    material: str | None = None
    rough: bool = False
    method: Method = field(default_factory=gauss_newton)

    def with_term(
        self, function: Term | Callable[..., Any], weight: float | None = None, **options: Any
    ) -> GaussNewton:
        """Add a term: ``function``, ``weight`` and ``options`` are as for a ``Method``."""
        return replace(self, method=self.method.with_term(function, weight, **options))

    def with_prox(self, function: Prox) -> GaussNewton:
        """Add a ``function`` of (problem, contrast), as for a ``Method``."""
        return replace(self, method=self.method.with_prox(function))

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        added = self.method.terms[len(gauss_newton().terms) :]
        if (added or self.method.proxes) and estimate.adapt is Adapt.NOTHING:
            # They may close over arrays that have the shapes of the user's own problem.
            estimate = estimate.on(estimate.given.grid, estimate.given.frequencies)
        estimate = estimate.with_material(self.material)
        problem, contrast = estimate.problem, estimate.contrast
        image = problem.image(problem.model.zero if contrast is None else contrast)
        prior = Prior(
            float(self.smoothing), self.sparsity * features.near_conductors(problem, image)
        )
        if self.sharpen:
            prior = sharpened(prior, problem, image, run)
        elif self.adaptive:
            prior = adapted(prior, problem, image, run.noise_levels(problem))
        steps, accuracy = self._work(estimate, prior)
        solver = solvers.GaussNewton(
            tolerance=self.tolerance,
            enough=self._enough(estimate, image, run),
            accuracy=accuracy._replace(
                loose_above=prior.sharp_below or np.inf,
                least_misfit=max(prior.noise, prior.model_error),
            ),
            ceiling=_ceiling(problem, image, run) if self.adaptive or self.sharpen else None,
        )
        # One type for every number, so that all runs share their compiled programs.
        terms, bounds, solver = jax.tree.map(
            lambda leaf: np.asarray(leaf, problem.illumination.dtype),
            (smoothed_misfit(prior), self.bounds, solver),
        )
        solver = replace(solver, receivers=ReceiverFields.of(problem))
        method = replace(self.method, terms=(*terms, *added), bounds=bounds, solver=solver)
        return run.descend(estimate, method, steps)

    def _enough(self, estimate: Estimate, image: Image, run: Run) -> float:
        """The misfit at which to stop."""
        problem, levels = estimate.problem, [0.0]
        if self.discrepancy:
            is_lasting = self.adaptive and estimate.has_final_cells
            level = features.grid_error(problem, image) if is_lasting else 0.0
            if self.rough and problem.band[-1] < estimate.given.band[-1]:
                level = max(level, PROVISIONAL)
            levels.append(np.hypot(self.discrepancy * overall(run.noise_levels(problem)), level))
        if self.sharpen:  # a closer fit would distort the image to make up for its coarse cells
            levels.append(overall(features.grid_errors(problem, image)))
        return float(np.nanmax(levels))

    def _work(self, estimate: Estimate, prior: Prior) -> tuple[int, Accuracy]:
        """The most steps, and how closely each is solved."""
        if not self.sharpen:
            is_rough = self.rough and not estimate.has_final_cells
            return self.steps, ROUGH if is_rough else LOOSE if self.adaptive else Accuracy()
        is_large = estimate.problem.incident.size >= LARGE_STACK
        steps = min(self.steps, COSTLY_STEPS) if is_large else self.steps
        close = Accuracy(per_misfit=THOROUGH.per_misfit) if is_large else THOROUGH
        return steps, close if prior.sharp_below else LOOSE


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
        model_error=max(
            min(instrument_error(problem), SMOOTHED_PORT_ERROR), float(grid_errors[-1])
        ),
    )


def _ceiling(problem: Problem, image: Image, run: Run) -> Float[np.ndarray, "*cell"]:
    """Precise data tell metal from a dense dielectric, which an early image shows as lossy."""
    ceiling = features.permittivity_ceiling(problem, image)
    if np.isfinite(ceiling).any() and is_precise(problem, run):
        return np.maximum(ceiling, DENSE_DIELECTRIC)
    return ceiling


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
