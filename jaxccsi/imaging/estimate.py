"""What stages hand to one another, and what they may ask of the run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import Contrast, Stack
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.signals import Signals
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.resampling import resample
from jaxccsi.forward.setup import Setup
from jaxccsi.forward.simulation import (
    Levels,
    Prediction,
    echo_of,
    misfit,
    overall,
    overall_misfit,
    predict,
)
from jaxccsi.imaging.grids import clear_of
from jaxccsi.instrument.faults import Faults
from jaxccsi.run.driver import Driver, Options
from jaxccsi.run.journal import Journal
from jaxccsi.run.loops import ENDINGS, Loop, loop_of
from jaxccsi.run.record import Cause, Pixels, Segment
from jaxccsi.run.region_fit import RegionFit
from jaxccsi.run.stop import Rule
from jaxccsi.scene.grid import Grid, corners_of
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.solvers.kinks import blame_terms
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.solver import Ending
from jaxccsi.trust.noise import estimate_noise, unexplainable
from jaxccsi.trust.rivals import Rival
from jaxccsi.trust.verdict import Inspection, custom_data_terms, custom_misfit

SLACK = 0.1  # of its side, by which rounding to standard counts may enlarge a domain


class Adapt(StrEnum):
    """What stages may change about the result's grid."""

    NOTHING = "nothing"
    CELL = "cell"
    DOMAIN = "domain"
    BOTH = "both"

    @property
    def frees_cell(self) -> bool:
        return self in (Adapt.CELL, Adapt.BOTH)

    @property
    def frees_domain(self) -> bool:
        return self in (Adapt.DOMAIN, Adapt.BOTH)


class Sharp(NamedTuple):
    """An image of regions, with what only their fit knows."""

    image: Image
    regions: RegionFit
    deviations: tuple[Pixels, Pixels]  # of the permittivity and the conductivity
    problem: Problem
    prediction: Prediction  # of its data, by the outlines and not by the cells' means


@dataclass(frozen=True)
class Estimate:
    """What stages hand to one another.

    Attributes:
        problem: The problem at this point, which may have only some of the frequencies.
        given: The problem that the user gave.
        adapt: What may change about its grid.
        image: The image so far; None at first.
        cause, reason: Why the last loop ended.
        known_misfit: Of this image in this problem, if a stage has worked it out.
        method: The ``Method`` that made the image, if one did. The verdict heeds its data terms.
        sharp: Internal. What ``Regions`` found, or why it found none.
        inspection, faults: Internal. What ``auto`` found wrong with the scan or the domain.
        origin, rivals: Internal. The start that led to the image, and those that lost to it.
        bounds: Internal. Those of ``auto``.
    """

    problem: Problem
    given: Problem
    adapt: Adapt
    image: Image | None = None
    reason: str = "the stages were done"
    known_misfit: float | None = None
    cause: Cause = Cause.FINISHED
    method: Method | None = None
    sharp: Sharp | str | None = None
    inspection: Inspection | None = None
    faults: Faults | None = None
    origin: str = ""
    rivals: tuple[Rival, ...] = ()
    bounds: Bounds = PHYSICAL

    @property
    def contrast(self) -> Contrast | None:
        if self.image is None:
            return None
        return self.problem.model.of(self.image.relative)

    @property
    def data(self) -> Measurements:
        """All the measurements, whichever frequencies the problem has now."""
        return self.setup.data

    @property
    def has_final_cells(self) -> bool:
        """Internal. Whether the cells are the finest that the user allows."""
        return not self.adapt.frees_cell and self.problem.grid.cell <= self.given.grid.cell

    @property
    def final_grid(self) -> Grid:
        """Internal. The result's grid. After an early end, the present one may be too coarse."""
        grid, given = self.problem.grid, self.given
        if self.adapt is Adapt.NOTHING:
            return given.grid
        lacks_top_frequency = self.problem.frequencies[-1] != given.frequencies[-1]
        if (not self.adapt.frees_cell or lacks_top_frequency) and grid.cell != given.grid.cell:
            return clear_of(self.data, grid.domain, given.grid.cell, given.grid.region)
        return grid

    def misfit(self) -> float:
        """The relative misfit of a forward solve on the image; 1 before there is an image."""
        if self.known_misfit is not None:
            return self.known_misfit
        if (contrast := self.contrast) is None:
            return 1.0
        return overall_misfit(self.problem, contrast)

    def echo(self) -> Samples:
        """Internal. What the image scatters, in the units of the calibrated measurements."""
        contrast = self.contrast
        assert contrast is not None
        return echo_of(self.problem, predict(self.problem, contrast))

    def after(self, segment: Segment, method: Method | None = None) -> Estimate:
        """The estimate that a finished loop leaves."""
        cause, reason = segment.stop or (self.cause, self.reason)
        return replace(
            self,
            image=segment.image,
            cause=cause,
            reason=reason,
            known_misfit=_recorded_misfit(segment, method),
            method=method,
        )

    def with_contrast(self, contrast: Contrast) -> Estimate:
        """The estimate whose image is this ``contrast`` of its problem."""
        image = self.problem.image(self.problem.checked(contrast))
        return replace(self, image=image, known_misfit=None)

    def faded(self, shares: Float[np.ndarray, "*cell"]) -> Estimate:
        """With only these ``shares`` of each cell's contrast."""
        return self.with_contrast((np.asarray(self.contrast).T * shares.T).T)

    def on(self, grid: Grid | None = None, frequencies: ArrayLike | None = None) -> Estimate:
        """The same estimate on another ``grid``, or at other ``frequencies`` in Hz."""
        grid = grid or self.problem.grid
        band = self.problem.band if frequencies is None else tuple(np.ravel(frequencies).tolist())
        if (grid, band) == (self.problem.grid, self.problem.band):
            return self
        problem = self.given
        if (grid, band) != (problem.grid, problem.band):
            problem = Problem.from_setup(self.setup.at(np.array(band)), grid)
        if problem.subcell != self.problem.subcell:
            problem = replace(problem, subcell=self.problem.subcell)
        image = self.image and resample(self.image, problem)
        return replace(self, problem=problem, image=image, known_misfit=None)

    def of(self, given: Problem, grid: Grid | None = None) -> Estimate:
        """Internal. The same image as one of other data, and perhaps on another ``grid``."""
        band = [own for own in self.problem.band if own in given.band] or given.band
        moved = replace(self, problem=given, given=given, image=None, known_misfit=None)
        moved = moved.on(grid or self.problem.grid, band)
        moved = moved.with_material("subcell" if self.problem.subcell else None)
        return replace(moved, image=self.image and resample(self.image, moved.problem))

    def with_material(self, material: str | None) -> Estimate:
        """The estimate under ``"paper"`` or ``"subcell"``, as far as the problem has a choice."""
        problem, setup = self.problem, self.given.setup
        require_choice("material model", material or "paper", ("paper", "subcell"))
        has_choice = material and problem.physics.is_vector and setup and setup.solver == "fft"
        if not has_choice or problem.subcell == (material == "subcell"):
            return self
        return replace(
            self, problem=replace(problem, subcell=not problem.subcell), known_misfit=None
        )

    @property
    def setup(self) -> Setup:
        """Internal. That of the given problem."""
        if (setup := self.given.setup) is None:
            raise InputError(
                "A problem with operators of your own, or made from matrices, cannot change its "
                "grid or frequencies. "
                "Use a named method, or a Pipeline of ContrastSource and GaussNewton stages."
            )
        return setup


@dataclass(frozen=True, eq=False)
class Measured:
    """The noise and the instrument's errors in a problem, each worked out when it is needed."""

    problem: Problem
    given_noise: float | None

    @cached_property
    def noise(self) -> Levels:
        if self.given_noise is None:
            return estimate_noise(self.problem)
        return np.full(len(self.problem.band), float(self.given_noise))

    @cached_property
    def errors(self) -> Levels:
        return unexplainable(self.problem, self.noise)

    def covers(self, problem: Problem) -> bool:
        (low, high), corners = corners_of(self.problem.grid.domain), corners_of(problem.grid.domain)
        slack = SLACK * (high - low).max()
        is_within = np.all((corners >= low - slack) & (corners <= high + slack))
        is_similar = np.prod(np.ptp(corners, axis=0) / (high - low)) > 1 / 2
        return bool(is_within and is_similar and self._has_the_data_of(problem))

    def _has_the_data_of(self, problem: Problem) -> bool:
        own, other = self.problem.setup, problem.setup
        if not (own and other):
            return set(problem.band) <= set(self.problem.band)
        rows = np.isin(self.problem.band, problem.band)
        return (
            own.faulty == other.faulty
            and np.array_equal(own.data.mask[rows], other.data.mask)
            and np.array_equal(own.data.scattered[rows], other.data.scattered)
        )


class Run(Driver):
    """What a stage may ask of the inversion that it is part of.

    Args:
        options, journal, signals: Internal. ``invert`` makes the run.
    """

    def __init__(self, options: Options, journal: Journal, signals: Signals) -> None:
        super().__init__(options, journal, signals)
        self._measured: list[Measured] = []
        self._end: tuple[Image | None, Estimate] | None = None
        self._predicted: tuple[Estimate, Prediction] | None = None

    def at_the_end(self, estimate: Estimate) -> Estimate:
        """Internal. On the result's grid, with all frequencies."""
        if not (
            self._end and self._end[0] is estimate.image and self._end[1].given is estimate.given
        ):
            self._end = estimate.image, estimate.on(estimate.final_grid, estimate.given.frequencies)
        moved = self._end[1]
        return replace(
            estimate, problem=moved.problem, image=moved.image, known_misfit=moved.known_misfit
        )

    def extras(self, estimate: Estimate) -> dict[str, Any]:
        """Internal. Those of the last loop, unless another attempt, grid or band has won."""
        live, segments = self._journal.live, self._journal.segments
        if live and live.loop.problem is estimate.problem and segments[-1].image is estimate.image:
            return live.loop.extras(live.state)
        return {}

    def prediction(self, estimate: Estimate, guess: Stack | None = None) -> Prediction:
        """Internal. It starts from the last loop's fields."""
        last = self._predicted[0] if self._predicted else None
        if not (last and last.problem is estimate.problem and last.image is estimate.image):
            fields, contrast = self.extras(estimate).get("fields"), estimate.contrast
            assert contrast is not None
            self._predicted = None  # frees its fields
            guess = fields.total_field if fields else guess
            self._predicted = estimate, predict(estimate.problem, contrast, guess)
        assert self._predicted
        return self._predicted[1]

    @property
    def given_noise(self) -> float | None:
        return self._options.noise

    def noise_levels(self, problem: Problem) -> Levels:
        """The noise at each frequency of a ``problem``, relative to its data; NaN if unknown."""
        if self.given_noise is not None:
            return np.full(len(problem.band), float(self.given_noise))
        measured = self._measured_for(problem)
        return measured.noise[np.isin(measured.problem.band, problem.band)]

    def error_levels(self, problem: Problem) -> Levels:
        """The same for a ``problem``, together with the instrument's errors; 0 if unknown."""
        measured = self._measured_for(problem)
        return measured.errors[np.isin(measured.problem.band, problem.band)]

    def _measured_for(self, problem: Problem) -> Measured:
        """The cells make no difference to them, nor does a somewhat wider domain."""
        for measured in self._measured:
            if measured.covers(problem):
                return measured
        self._measured.append(Measured(problem, self.given_noise))
        return self._measured[-1]

    def descend(
        self,
        estimate: Estimate,
        method: Method,
        iterations: int,
        rules: Sequence[Rule] = (),
    ) -> Estimate:
        """Internal. Run any method from the image so far."""
        loop = loop_of(estimate.problem, method, estimate.contrast, self.shard, iterations)
        return self.after(estimate, loop, max(iterations, 1), rules)

    def after(
        self, estimate: Estimate, loop: Loop, limit: int, rules: Sequence[Rule] = ()
    ) -> Estimate:
        """Internal. Run a loop, and return the estimate that it leaves."""
        segment, variables = self.iterate(loop, limit, rules), self._journal.variables
        method = loop.method and loop.method.at(variables, segment.done)
        estimate = estimate.after(segment, method)
        # Short steps in the sources get past a kink, and long ones in the contrast alone do not.
        is_short = loop.functions and segment.stop != ENDINGS[Ending.STATIONARY]
        fields = self.extras(estimate).get("fields") if is_short else None
        if method and fields and not method.solver.has_sources:
            blame_terms(loop.problem, method.traced(loop.problem), fields)
        return estimate

    def _misfit(self, loop: Loop, state: PyTree, segment: Segment) -> float:
        """In the noise's measure: a given level is that of whatever data the method fits."""
        problem = loop.problem
        terms = [] if self.given_noise is None else custom_data_terms(problem, loop.method)
        if not terms and (known := _recorded_misfit(segment, loop.method)) is not None:
            return known
        prediction = predict(problem, contrast := loop.contrast(state))
        levels = custom_misfit(problem, terms, contrast, prediction)
        return overall(misfit(problem, prediction.data) if levels is None else levels)


def _recorded_misfit(segment: Segment, method: Method | None) -> float | None:
    """Of a loop that solves the forward problem at every step."""
    is_recorded = "misfit" in segment.names and (method is None or not method.solver.has_sources)
    return float(segment.column("misfit")[-1]) if is_recorded else None


class Stage(Protocol):
    """A function from one estimate to the next. To be resumed, it must decide alike each time."""

    def __call__(self, estimate: Estimate, run: Run, /) -> Estimate: ...
