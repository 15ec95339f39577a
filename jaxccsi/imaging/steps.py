"""The solver runs and the grids that ``auto`` is made of. None starts once the run has ended."""

from dataclasses import replace
from typing import Any

from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Estimate, Run, Stage
from jaxccsi.imaging.refinement import Refine
from jaxccsi.solvers.presets import cc_csi

FINE = Refine(10.0, cells_per_side=(48, 128), final=True, frequencies=9, standard=True)
COARSE = Refine(6.0, cells_per_side=(32, 80), standard=True, later=FINE)
OUTLINING = 128  # CC-CSI iterations; with fewer, one-sided arrays end in false images
# Between bands a rough solve will do, since the next band moves the minimum anyway.
DESCENT = GaussNewton(
    15, tolerance=0.04, discrepancy=1.05, adaptive=True, material="subcell", rough=True
)
# On measured data, steps that gain less than this tolerance only fit the model's errors.
FINAL = GaussNewton(
    10, sparsity=1.0, tolerance=0.012, adaptive=True, sharpen=True, material="subcell"
)


def through(estimate: Estimate, run: Run, *stages: Stage) -> Estimate:
    return Pipeline(stages)(estimate, run)


def descend(estimate: Estimate, run: Run, /, **settings: Any) -> Estimate:
    """Gauss-Newton, down to the noise."""
    return through(estimate, run, replace(DESCENT, bounds=estimate.bounds, **settings))


def descend_fully(estimate: Estimate, run: Run, /, steps: int = 12) -> Estimate:
    """For runs whose misfits are compared, so that none may stop at the noise."""
    return descend(estimate, run, steps=steps, tolerance=0.02, discrepancy=None)


def sharpen(estimate: Estimate, run: Run, /) -> Estimate:
    return through(estimate, run, replace(FINAL, steps=5, tolerance=0, bounds=estimate.bounds))


def outline(estimate: Estimate, run: Run, /, iterations: int = OUTLINING) -> Estimate:
    """CC-CSI finds a target's outline, even where it misses the inside."""
    stage = ContrastSource(cc_csi(estimate.bounds), iterations, material="paper")
    return through(estimate, run, stage)


def at_lowest(estimate: Estimate, run: Run, *stages: Stage) -> Estimate:
    """Run ``stages`` on the lowest frequency alone, where false solutions are fewest."""
    if run.ended:
        return estimate
    band = estimate.problem.band
    found = through(estimate.on(COARSE.grid(estimate, band[0]), band[:1]), run, *stages)
    return found if run.ended else found.on(COARSE.for_band(found, band), band)
