"""The stage that asks what an image leaves unexplained, and images again once that is known."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxccsi.base.errors import InputError
from jaxccsi.base.progress import doing
from jaxccsi.forward.problem import Problem, drift_of
from jaxccsi.forward.setup import Setup
from jaxccsi.forward.simulation import echo_of, misfit, overall, predict
from jaxccsi.imaging.descent import GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage, resample
from jaxccsi.imaging.grids import enclosing, relocated
from jaxccsi.imaging.localization import beyond
from jaxccsi.instrument.drift import Freedom
from jaxccsi.instrument.faults import Faults, Scan, cost_of, examine, jammed, widest
from jaxccsi.instrument.findings import findings
from jaxccsi.scene.grid import Domain, Grid, mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Samples
from jaxccsi.trust.noise import ALIKE
from jaxccsi.trust.verdict import Inspection

MOST_PASSES = 5
WIDER_GAIN = 0.9  # of the misfit, to which a wider domain must lower it in order to stay
# Of the domain's width. Cells nearer to an antenna than the first can mimic a change of its gain,
# and those beyond the second cannot.
NEAR = 0.12, 0.25
SIMPLER = 0.1  # by which gains must lower the logarithm of Gauss-Newton's cost


@dataclass(frozen=True)
class Repairing(Pipeline):
    """Run ``stages``, and again if their image shows a fault of the scan or of the domain.

    What the image leaves unexplained is first searched for sources outside the domain, which then
    grows. The rest is examined for gains that have changed, which the next pass fits with the
    image, and for values that no image could explain, which it leaves out.

    Near the antennas an image takes up a drift, and leaves no trace of it. There the first stage
    is followed by a ``trial`` in which all gains are free.
    """

    trial: Stage = GaussNewton(4, adaptive=True)  # noqa: RUF009 (it is frozen)

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        if (setup := estimate.given.setup) is None:
            return super().__call__(estimate, run)
        scan, search, finish = setup.scan, Pipeline(self.stages[:1]), Pipeline(self.stages[1:])
        start, faults = _screened(estimate, setup, run)
        found, outside, may_grow = faults, None, start.adapt.frees_domain
        for passes_left in reversed(range(MOST_PASSES)):
            estimate = search(start, run)
            if passes_left and (drift := self._drift(setup, faults, estimate, run)):
                start, faults = _restarted(start, setup.mended(drift), run), drift
                continue
            estimate, found = finish(estimate, run), faults
            if run.ended or estimate.image is None:
                break
            found, outside = _examined(setup, faults, estimate, run)
            while outside and may_grow:
                before, wider = _misfit(estimate, run), _widened(start, estimate, outside, run)
                rival = finish(search(wider, run), run)
                if may_grow := not run.ended and _misfit(rival, run) < WIDER_GAIN * before:
                    start, estimate = wider, rival
                    found, outside = _examined(setup, faults, estimate, run)
                else:
                    outside = None
            if found.is_like(faults) or run.ended or not passes_left:
                break
            start, faults = _restarted(start, setup.mended(found), run), found
        said = tuple(findings(scan, found if found.frees_as(faults) else faults))
        set_aside = 1 - faults.kept.sum() / scan.data.mask.sum()
        return replace(estimate, inspection=Inspection(said, outside, set_aside))

    def _drift(self, setup: Setup, known: Faults, plain: Estimate, run: Run) -> Faults | None:
        """The faults, if further gains let a simpler image explain the data as well."""
        problem, grid, most = plain.problem, plain.problem.grid, widest(known.kept)
        nearness = _nearness(grid, setup.data.antennas)
        if run.ended or not (plain.image and nearness.any() and most) or most == known.freedom:
            return None
        # Smoothing alone would take many steps to remove what mimics a drift.
        contrast = np.asarray(plain.contrast)
        cleared = plain.with_contrast((contrast.T * (1 - nearness).T).T)
        if cleared.misfit() < ALIKE * plain.misfit():  # those cells explain nothing
            return None
        scan, rows = (
            setup.at(problem.frequencies).scan,
            np.isin(setup.data.frequencies, problem.band),
        )

        def tried(freedom: Freedom) -> Candidate:
            free = replace(problem, drift=drift_of(problem, scan.direct, freedom))
            return Candidate.of(self.trial(replace(cleared, problem=free), run), freedom)

        freest = tried(most)
        found = examine(scan, freest.echo, replace(known, kept=known.kept[rows]))
        if run.ended or found.freedom in (None, known.freedom):
            return None
        cost = partial(Candidate.cost, scan=scan, like=found)
        best = freest._replace(freedom=found.freedom)
        if cost(best) > (before := cost(Candidate.of(plain, known.freedom))):
            return None
        # An image leans on whatever gains it was given, so fewer get a trial of their own.
        assert found.freedom
        narrower = known.freedom or Freedom(), found.freedom._replace(receivers=frozenset())
        for freedom in dict.fromkeys(narrower):
            is_new = freedom not in (known.freedom, found.freedom) and not run.ended
            if is_new and cost(fewer := tried(freedom)) < cost(best) + SIMPLER:
                best = fewer
                break
        if cost(best) > before - SIMPLER:
            return None
        whole = replace(plain, image=best.image).on(None, plain.given.frequencies)
        echo = _at_all(known, echo_of(whole.problem, run.prediction(whole, is_repeatable=True)))
        found = examine(setup.scan, echo, replace(known, freedom=best.freedom))
        if (known.kept & ~found.kept).any():  # the gains may only have made up for those values
            found = replace(known, kept=known.kept & found.kept)
        return None if run.ended else found


def _screened(start: Estimate, setup: Setup, run: Run) -> tuple[Estimate, Faults]:
    """Without the faults that are so gross that they show before there is an image."""
    faults = examine(setup.scan)
    if not faults.is_like(Faults.none(setup.scan)):
        start = _restarted(start, setup.mended(faults), run)
    if (is_jammed := jammed(run.noise_levels(start.given))).any():
        faults = faults.without(np.isin(setup.data.frequencies, start.given.frequencies[is_jammed]))
        start = _restarted(start, setup.mended(faults), run)
    return start, faults


def _nearness(grid: Grid, antennas: Points) -> Float[np.ndarray, "*cell"]:
    """From 1 beside an antenna to 0 where a cell cannot mimic a change of its gain."""
    gaps = KDTree(antennas).query(mesh(*grid.axes))[0] / (grid.cell * min(grid.shape))
    return grid.inside * np.interp(gaps, NEAR, (1, 0))


class Candidate(NamedTuple):
    image: Image
    echo: Samples
    freedom: Freedom | None

    @classmethod
    def of(cls, estimate: Estimate, freedom: Freedom | None) -> Candidate:
        problem, contrast = estimate.problem, estimate.contrast
        assert estimate.image and contrast is not None
        return cls(estimate.image, echo_of(problem, predict(problem, contrast)), freedom)

    def cost(self, scan: Scan, like: Faults) -> float:
        """The logarithm of misfit² × √(total variation), with a price on each gain."""
        slopes = np.gradient(self.image.relative(scan.data.frequencies[-1]))
        variation = np.linalg.norm(slopes, axis=0).sum() + 1e-30
        return cost_of(scan, self.echo, self.freedom, like) + np.log(variation) / 2


def _at_all(known: Faults, echo: Samples) -> Samples:
    """With zeros at the frequencies that were set aside."""
    whole = np.zeros(known.kept.shape, complex)
    whole[known.kept.any(axis=(1, 2))] = echo
    return whole


@doing("Looking for faults")
def _examined(
    setup: Setup, known: Faults, estimate: Estimate, run: Run
) -> tuple[Faults, Domain | None]:
    """The scan's faults, and the box of any sources outside the domain."""
    final, scan = run.at_the_end(estimate), setup.scan

    def look(is_repeatable: bool) -> tuple[Faults, Domain | None]:
        echo = _at_all(known, echo_of(final.problem, run.prediction(final, is_repeatable)))
        found = examine(scan, echo, known)
        mended = found.mended(scan)
        left = replace(mended, scattered=mended.scattered - echo)
        is_uniform = not setup.background.shapes
        return found, beyond(left, final.problem.grid) if is_uniform else None

    found, outside = look(is_repeatable=False)
    # A resumed run lacks the solver's last fields, and must go on to the very same problem.
    return look(is_repeatable=True) if outside or not found.is_like(known) else (found, outside)


def _restarted(start: Estimate, setup: Setup, run: Run) -> Estimate:
    """With mended data. The faults may have misled the choice of the domain too."""
    grid = start.given.grid
    was_located = grid.region is None or setup.data.background == VACUUM
    if (
        start.adapt.frees_domain
        and was_located
        and not (setup.background.shapes or setup.estimated)
    ):
        with suppress(InputError):  # these antennas cannot locate, so the domain was given
            grid = relocated(setup.data, None if start.adapt.frees_cell else grid.cell)
    return _on(start, setup, grid, run)


def _widened(start: Estimate, last: Estimate, box: Domain, run: Run) -> Estimate:
    """The domain is then held, or the stages would trim a faint object off again."""
    setup, given, frees_cell = start.given.setup, start.given.grid, start.adapt.frees_cell
    assert setup
    boxes = last.problem.grid.domain, box
    grid = enclosing(setup.data, boxes, None if frees_cell else given.cell)
    return replace(_on(start, setup, grid, run), adapt=Adapt.CELL if frees_cell else Adapt.NOTHING)


def _on(start: Estimate, setup: Setup, grid: Grid, run: Run) -> Estimate:
    run.forget()
    problem = Problem.from_setup(replace(setup, is_new=False), grid)
    image = start.image and resample(start.image, problem)
    return replace(start, problem=problem, given=problem, image=image, known_misfit=None)


def _misfit(estimate: Estimate, run: Run) -> float:
    final = run.at_the_end(estimate)
    return overall(misfit(final.problem, run.prediction(final, is_repeatable=True).data))
