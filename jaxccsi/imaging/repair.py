"""Rivals that doubt the scan or the domain: gains, values set aside, and objects left out."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.base.progress import doing
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.forward.simulation import echo_of
from jaxccsi.imaging.drifting import GAINS, cleared, with_hidden_gains
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage
from jaxccsi.imaging.grids import enclosing, relocated, with_rim
from jaxccsi.imaging.judge import better, fits
from jaxccsi.imaging.outside import beside_an_antenna, beyond
from jaxccsi.imaging.steps import FINE, descend, descend_fully, sharpen, through
from jaxccsi.imaging.warmed import warmed, with_warmed_liquid
from jaxccsi.instrument.faults import Faults, examine, jammed
from jaxccsi.instrument.findings import findings
from jaxccsi.instrument.score import NEGLIGIBLE
from jaxccsi.instrument.warming import Warming
from jaxccsi.scene.grid import Domain, Grid
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.trust import features
from jaxccsi.trust.features import STAIRCASE
from jaxccsi.trust.verdict import Inspection

MOST_PASSES = 4
FAULTS, WIDER, RIM = "faults of the scan", "a wider domain", "an object beside the antennas"
NAMED = "an image without that object"


@dataclass(frozen=True)
class Repair:
    """A scan as it was given, and the ways to an image of it.

    Attributes:
        start: Without the faults that are so gross that they show before there is an image.
        finish: Completes an image that fits.
        image_of: Makes one from nothing. It is tried only if going on from the image does not fit.
    """

    setup: Setup
    start: Estimate
    run: Run
    finish: Stage
    image_of: Stage
    warming: Warming | None = None  # which ``setup`` allows for

    @classmethod
    def of(cls, start: Estimate, run: Run, finish: Stage, image_of: Stage) -> Repair:
        setup, start = start.setup, replace(start, inspection=Inspection())
        repair = cls(setup, replace(start, faults=Faults.none(setup.scan)), run, finish, image_of)
        if not (faults := examine(setup.scan)).is_like(Faults.none(setup.scan)):
            repair = replace(repair, start=_relocated(repair._mended(start, faults)))
        given = repair.start.given
        if (is_jammed := jammed(run.noise_levels(given))).any():
            faults = faults.without(np.isin(setup.data.frequencies, given.frequencies[is_jammed]))
            repair = replace(repair, start=_relocated(repair._mended(start, faults)))
        return repair

    def _afresh(self, like: Estimate) -> Estimate:
        """The start, with the data and the domain of another estimate."""
        moved = replace(self.start, problem=like.given, given=like.given, adapt=like.adapt)
        image = self.start.of(like.given, like.given.grid).image if self.start.image else None
        return replace(moved, image=image, faults=like.faults, inspection=like.inspection)

    def of_the_search(self, best: Estimate) -> tuple[Repair, Estimate]:
        """Allow for gains or a liquid that have changed, before the image is finished."""
        if self.run.ended:
            return self, best
        assert best.image
        is_unproven = best.origin != GAINS or features.has_metal(best.problem, best.image)
        if best.setup.freedom != self.start.setup.freedom and is_unproven:
            # They were freed for an image that has since lost, or before it showed its metal.
            best = better(descend_fully(best.of(self.start.given), self.run), best, GAINS, self.run)
        best = with_hidden_gains(best, self.run)
        steady, known = self.start.setup, self.start.faults
        assert known
        if steady.freedom != self.setup.freedom:  # a great change passes for a drift at first
            steady = self.setup.mended(replace(Faults.none(self.setup.scan), kept=known.kept))
        best, warming = with_warmed_liquid(best, steady, self.run)
        if warming is None:
            return self, self._without_its_gains(best)
        setup = warmed(self.setup, warming)
        faults = replace(Faults.none(setup.scan), kept=known.kept)
        start = replace(self.start.of(best.given), faults=faults)
        allowing = replace(self, setup=setup, start=start, warming=warming)
        return allowing, allowing._without_its_gains(replace(best, faults=faults))

    def _without_its_gains(self, best: Estimate) -> Estimate:
        """Gains that the search has freed are taken out of the data, which shows their noise."""
        known = self.start.faults
        assert known
        if self.run.ended or (freedom := best.setup.freedom) == known.freedom:
            return best
        whole = best.on(None, best.given.frequencies)
        found = examine(self.setup.scan, self._echo(whole), replace(known, freedom=freedom))
        if (known.kept & ~found.kept).any():  # the gains may only have made up for those values
            found = replace(known, kept=known.kept & found.kept)
        return descend(self._mended(best, found), self.run)

    def of_the_image(self, best: Estimate) -> Estimate:
        """Try what the finished image's residual suggests, for as long as that wins."""
        untried = {WIDER, RIM} if best.adapt.frees_domain else {RIM}
        for _ in range(MOST_PASSES):
            before = best.image
            if self.run.ended or best.origin == NAMED:
                break
            if (best := self._improved(best, untried)).image is before:
                break
        assert best.faults and best.inspection
        # Gains also take up the error of a conductor's outline, which is no drift.
        is_metal = best.image and features.has_metal(best.problem, best.image)
        said = [str(self.warming)] if self.warming else []
        said += findings(self.setup.scan, best.faults, 2 * STAIRCASE if is_metal else NEGLIGIBLE)
        return replace(best, inspection=best.inspection._replace(findings=tuple(said)))

    def _improved(self, best: Estimate, untried: set[str]) -> Estimate:
        """The first rival that wins. A kind of domain that has lost is struck off ``untried``."""
        (found, outside, rim), known, run = self._examined(best), best.faults, self.run
        assert known and best.inspection
        if not self.start.adapt.frees_domain:
            best = replace(best, inspection=best.inspection._replace(outside=outside))
        elif outside and WIDER in untried:
            winner = better(best, self._widened(best, outside), WIDER, run)
            if winner.image is not best.image:
                return winner
            best = winner
            untried.remove(WIDER)
        if not found.is_like(known) and not run.ended:
            rival = self._continued(self._mended(best, found))
            if found.frees_as(known) and not run.ended:  # the same explanation, with closer gains
                return rival
            name = GAINS if np.array_equal(found.kept, known.kept) else FAULTS
            winner = better(best, rival, name, run)
            if winner.image is not best.image:
                return winner
            best = winner
        elif found.frees_as(known):
            best = replace(best, faults=found)
        if rim is None or RIM not in untried or run.ended:
            return best
        winner = self._or_at_the_rim(best, rim)
        if winner.origin != RIM:
            untried.remove(RIM)
        return winner

    @doing("Looking for faults")
    def _examined(self, best: Estimate) -> tuple[Faults, Domain | None, Grid | None]:
        """The scan's faults, the box of any sources outside the domain, and a grid for the rim."""
        scan, final = self.setup.scan, self.run.at_the_end(best)
        echo = self._echo(final)
        found = examine(scan, echo, best.faults)
        if self.setup.background.shapes:
            return found, None, None
        outside = beyond(_less(found.mended(scan), echo), final.problem.grid)
        is_sound = found.freedom == scan.given and fits(best, self.run)
        if is_sound and all(rival.name != GAINS for rival in best.rivals):
            return found, outside, None
        kept = replace(scan.data, mask=found.kept)
        place = None if is_sound else beside_an_antenna(_less(kept, echo))
        # The cells beside the antennas, if there are any, may have taken up the object's echo.
        if place is None and (is_sound or features.nearness(final.problem).any()):
            place = beside_an_antenna(_less(kept, self._echo(cleared(final))))
        assert final.image
        is_full = features.fills_the_domain(final.problem, final.image)
        if best.origin == RIM and (
            place is None or final.problem.grid.contains(place[None], best.problem.grid.cell)[0]
        ):
            return found, outside, None
        cell = None if best.adapt.frees_cell else self.start.given.grid.cell
        return found, outside, with_rim(scan.data, final.problem.grid, place, is_full, cell)

    def _echo(self, estimate: Estimate) -> Samples:
        """What the image scatters, with zeros at the frequencies that were set aside."""
        data = self.setup.data
        echo = np.zeros(data.mask.shape, complex)
        rows = np.isin(data.frequencies, estimate.problem.band)
        echo[rows] = echo_of(estimate.problem, self.run.prediction(estimate))
        return echo

    def _mended(self, estimate: Estimate, faults: Faults, grid: Grid | None = None) -> Estimate:
        """On another ``grid`` the domain is held, or a faint object would be trimmed off again."""
        setup = replace(self.setup.mended(faults), is_new=False)
        moved = estimate.of(Problem.from_setup(setup, grid or estimate.given.grid), grid)
        if grid:
            moved = replace(moved, adapt=Adapt.CELL if moved.adapt.frees_cell else Adapt.NOTHING)
        set_aside = 1 - faults.kept.sum() / self.setup.data.mask.sum()
        return replace(moved, faults=faults, inspection=Inspection(set_aside=set_aside))

    def _continued(self, moved: Estimate) -> Estimate:
        rival = through(moved, self.run, FINE, descend, self.finish)
        if self.run.ended or fits(rival, self.run):
            return rival
        return better(rival, self.image_of(_relocated(self._afresh(moved)), self.run), "", self.run)

    def _widened(self, best: Estimate, box: Domain) -> Estimate:
        cell = None if best.adapt.frees_cell else self.start.given.grid.cell
        grid = enclosing(best.data, (best.problem.grid.domain, box), cell)
        assert best.faults
        return self._continued(self._mended(best, best.faults, grid))

    def _or_at_the_rim(self, best: Estimate, grid: Grid) -> Estimate:
        """A scatterer beside an antenna looks much like a change of its gain."""
        assert best.faults
        steady = replace(Faults.none(self.setup.scan), kept=best.faults.kept)
        moved = self._mended(cleared(best), steady, grid)
        if self.start.adapt.frees_domain:
            return better(best, through(moved, self.run, FINE, descend, self.finish), RIM, self.run)
        # The user's domain holds, and their terms may fit no other, so the object is only named.
        rival = through(moved, self.run, FINE, descend, sharpen)
        if self.run.ended:
            return best
        if (winner := better(best, rival, RIM, self.run)).origin != RIM:
            return winner
        assert rival.image and rival.inspection
        outside = features.strongest_beyond(rival.problem, rival.image, best.given.grid)
        plain = through(self._mended(best, steady), self.run, self.finish)
        return replace(plain, inspection=rival.inspection._replace(outside=outside), origin=NAMED)


def _less(data: Measurements, echo: Samples) -> Measurements:
    return replace(data, scattered=data.mask * (data.scattered - echo))


def _relocated(start: Estimate) -> Estimate:
    """The faults may have misled the choice of the domain too."""
    grid, setup = start.given.grid, start.setup
    was_located = grid.region is None or setup.data.background == VACUUM
    if (
        start.adapt.frees_domain
        and was_located
        and not (setup.background.shapes or setup.estimated)
    ):
        with suppress(InputError):  # these antennas cannot locate, so the domain was given
            grid = relocated(setup.data, None if start.adapt.frees_cell else grid.cell)
    return start if grid == start.given.grid else start.of(Problem.from_setup(setup, grid), grid)
