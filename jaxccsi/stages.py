"""The stages that :func:`jaxccsi.auto` is made of. Any of them can be passed to ``invert``.

A stage is a function from ``(estimate, run)`` to the next estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxccsi.geometry import Domain, Grid
from jaxccsi.solvers import features, prediction
from jaxccsi.solvers.bounds import PHYSICAL, Bounds
from jaxccsi.solvers.domain import clear_of, evenly, longer_side
from jaxccsi.solvers.estimate import Estimate, Stage
from jaxccsi.solvers.gauss_newton import GaussNewtonLoop
from jaxccsi.solvers.loops import ContrastSourceLoop
from jaxccsi.solvers.method import Method, cc_csi
from jaxccsi.solvers.run import Run
from jaxccsi.solvers.stop import Rule, Status

__all__ = [
    "ContrastSource",
    "FirstToFit",
    "FrequencyContinuation",
    "GaussNewton",
    "Pipeline",
    "Refine",
]


@dataclass(frozen=True)
class Pipeline:
    """Stages in turn.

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
    """A Polak-Ribière method, from the image so far or else from back-propagation."""

    method: Method = field(default_factory=cc_csi)
    iterations: int = 256
    stop: Sequence[Rule] = ()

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

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        problem, contrast = estimate.problem, estimate.contrast
        start = 0 * problem.background if contrast is None else contrast
        loop = GaussNewtonLoop(
            problem, start, self.bounds, self.smoothing, self.hollowing, self.tolerance
        )

        def fits(status: Status) -> str | None:
            misfit = np.sqrt(status.cost[-1] / len(problem.frequencies))
            reached = self.discrepancy and misfit <= self.discrepancy * status.noise()
            return "the misfit reached the noise level" if reached else None

        leg = run.iterate(loop, self.steps, [fits])
        return estimate.after(leg, leg.column("misfit")[-1])


@dataclass(frozen=True)
class FirstToFit:
    """Try stages from the same start until one's misfit exceeds the noise by at most ``excess``.

    Measured data have errors that no image explains, so it also settles for a misfit close to the
    last band's, and gives up once an attempt does no better. The best attempt is kept.
    """

    attempts: Sequence[Stage]
    excess: float = 0.15

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        good_enough = max(_above_noise(self.excess, estimate, run), 1.4 * estimate.accepted_misfit)
        tried: list[tuple[float, Estimate]] = []
        for attempt in self.attempts:
            outcome = attempt(estimate, run)
            misfit = outcome.misfit()
            no_better = any(misfit > 0.97 * earlier for earlier, _ in tried)
            tried.append((misfit, outcome))
            if run.ended or misfit <= good_enough or no_better:
                break
        misfit, best = min(tried, key=lambda pair: pair[0])
        return replace(best, accepted_misfit=misfit)


@dataclass(frozen=True)
class Refine:
    """Fit the cells to the image so far, trim empty margins, and widen where the target touches.

    Args:
        cells_per_wavelength: In the densest material found. TE gets 1.4 times as many.
        cells_per_side: The fewest and the most along the longer side.
        final: Use the user's cell size, which otherwise is only the finest.
        frequencies: Go on with this many of the data's frequencies, evenly spread.
    """

    cells_per_wavelength: float = 7.0
    cells_per_side: tuple[int, int] = (32, 96)
    final: bool = False
    frequencies: int | None = None

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        band, available = estimate.problem.frequencies, estimate.data.frequencies
        if self.frequencies is not None:
            band = tuple(available[evenly(len(available), self.frequencies)].tolist())
        return estimate.on(self.grid(estimate, band[-1]), band)

    def grid(self, estimate: Estimate, frequency: float) -> Grid:
        present, requested = estimate.problem.grid, estimate.given.grid
        domain = _fitted(estimate) if estimate.adapt in ("domain", "both") else requested.domain
        outside = estimate.data.background.wavelength(frequency)
        wavelength = outside / 1.5  # until there is an image
        if estimate.image is not None:
            inside = features.shortest_wavelength(estimate.problem, estimate.image, frequency)
            wavelength = min(outside, inside)
        density = self.cells_per_wavelength * (1.4 if estimate.problem.polarization == "te" else 1)
        side, finest = longer_side(domain), wavelength / density
        if estimate.image is not None:
            finest = min(finest, present.cell)  # keep what has been resolved
        cell = min(side / np.clip(np.ceil(side / finest), *self.cells_per_side), outside / 6)
        if estimate.adapt in ("nothing", "domain") and (self.final or cell < requested.cell):
            if domain == requested.domain:
                return requested
            cell = requested.cell
        elif (
            estimate.image is not None
            and domain == present.domain
            and 0.9 < cell / present.cell < 1.3
        ):
            return present  # close enough to spare a compilation
        return clear_of(estimate.data, domain, cell)


@dataclass(frozen=True)
class FrequencyContinuation:
    """Run ``first`` on the lowest frequencies, and ``then`` each time higher ones are added.

    Each band reaches ``growth`` times as high as the one before, has at most ``most`` frequencies,
    and gets its grid from ``refine``. An image whose misfit exceeds the noise by more than
    ``excess`` would mislead the next band, so ``first`` then starts afresh on the widest.
    """

    first: Stage
    then: Stage
    growth: float = 1.7
    most: int = 4
    refine: Refine | None = Refine()
    excess: float = 0.3

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        start, frequencies = estimate, estimate.data.frequencies

        def on_lowest(count: int, estimate: Estimate) -> Estimate:
            band = tuple(frequencies[evenly(count, self.most)].tolist())
            return estimate.on(self.refine.grid(estimate, band[-1]) if self.refine else None, band)

        count = 0
        while count < len(frequencies) and not run.ended:
            if count and estimate.misfit() > _above_noise(self.excess, estimate, run):
                return self.first(on_lowest(len(frequencies), start), run)
            stage = self.then if count else self.first
            top = frequencies[max(count - 1, 0)]
            count = max(count + 1, np.sum(frequencies <= self.growth * top))
            estimate = stage(on_lowest(count, estimate), run)
        return estimate


def _above_noise(excess: float, estimate: Estimate, run: Run) -> float:
    noise = prediction.overall(run.noise_levels(estimate.problem))
    return float(np.hypot(np.nan_to_num(noise), excess))


def _fitted(estimate: Estimate) -> Domain:
    problem, grid = estimate.problem, estimate.problem.grid
    if estimate.image is None:
        return grid.domain
    outward = longer_side(grid.domain) * np.array([-1, 1, -1, 1])
    touched = features.touched_sides(problem, estimate.image)
    domain = grid.domain + 0.12 * outward * touched
    strength = features.strength(problem, estimate.image)
    # Small objects may not show before the highest frequency is in use.
    if problem.frequencies[-1] == estimate.data.frequencies[-1] and strength.any():
        # Capped, so that metal does not make a faint neighbour look like empty space.
        peak = min(strength.max(), 2 * np.abs(problem.background).mean())
        x, y = np.nonzero(strength > 0.05 * peak)
        box = [grid.x[x.min()], grid.x[x.max()], grid.y[y.min()], grid.y[y.max()]]
        target = box + 0.06 * outward
        domain = np.where(touched | ((target - domain) * outward > 0), domain, target)
    return tuple(domain.tolist())
