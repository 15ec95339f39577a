"""Stages that run one solver, and stages in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxccsi.analysis import features
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.method import Method, cc_csi
from jaxccsi.methods.estimate import Estimate, Stage
from jaxccsi.runtime.run import Run
from jaxccsi.runtime.solver_loops import ContrastSourceLoop, GaussNewtonLoop
from jaxccsi.runtime.stop import Rule, Status
from jaxccsi.solvers.gauss_newton import Descent


@dataclass(frozen=True)
class Pipeline:
    """Stages in turn.

    >>> method = Pipeline([ContrastSource(iterations=128), GaussNewton(steps=5)])
    >>> len(method.stages)
    2
    """

    stages: Sequence[Stage]
    name: str = "pipeline"

    _stored_as = "Pipeline(stages={}, name={})"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        for stage in self.stages:
            estimate = estimate if run.ended else stage(estimate, run)
        return estimate


@dataclass(frozen=True)
class ContrastSource:
    """A Polak-Ribière method, from the image so far or else from back-propagation."""

    method: Method = field(default_factory=cc_csi)
    iterations: int = 256
    stop: Sequence[Rule] = ()

    _stored_as = "ContrastSource(method={}, iterations={}, stop={})"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        loop = ContrastSourceLoop(estimate.problem, self.method, estimate.contrast, run.shard)
        return estimate.after(run.iterate(loop, self.iterations, self.stop))


@dataclass(frozen=True)
class GaussNewton:
    """Minimize misfit² × TV^``smoothing`` over the contrast, in at most ``steps`` steps.

    It stops when a step gains less than the fraction ``tolerance``, or, if ``discrepancy`` is
    given, when the misfit is within that factor of the noise level.

    No wave enters a conductor, so TV fills every hollow that one encloses. ``hollowing`` adds a
    penalty on |χ| inside the starting image's conductors, which leaves only the walls.
    """

    steps: int = 12
    smoothing: float = 0.5
    hollowing: float = 0.0
    tolerance: float = 0.01
    discrepancy: float | None = None
    bounds: Bounds = PHYSICAL

    _stored_as = (
        "GaussNewton(steps={}, smoothing={}, hollowing={}, tolerance={}, discrepancy={}, bounds={})"
    )

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        problem, contrast = estimate.problem, estimate.contrast
        start = problem.model.zero if contrast is None else contrast
        sparsity = self.hollowing * features.near_conductors(problem, problem.image(start))
        descent = Descent.of(problem, self.bounds, self.smoothing, sparsity)

        def fits(status: Status) -> str | None:
            misfit = np.sqrt(status.cost[-1] / len(problem.frequencies))
            reached = self.discrepancy and misfit <= self.discrepancy * status.noise()
            return "the misfit reached the noise level" if reached else None

        leg = run.iterate(GaussNewtonLoop(descent, start, self.tolerance), self.steps, [fits])
        return estimate.after(leg, leg.column("misfit")[-1])
