"""Short inversions on a coarse grid, which tell what a file leaves open about its data.

With a wrong strength of the sources, time convention or order of axes, the data need a target that
amplifies waves, or one that differs from view to view. So no image fits them well.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxccsi.base.errors import InputError, QualityWarning, warn_about_data
from jaxccsi.base.progress import doing
from jaxccsi.cost.library import cross
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.imaging.grids import choose_grid, clear_of
from jaxccsi.instrument.calibration import Known, Presumed, usual_amplitudes
from jaxccsi.instrument.diagnosis import convention_by_direct_wave
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.convention import CONJUGATED, UNTOLD, Convention, convention_of
from jaxccsi.scene.grid import Grid, longer_side, mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import Measurements, evenly
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.polak_ribiere import LONGEST_CHUNK
from jaxccsi.solvers.presets import cc_csi

TRIAL_FREQUENCIES, TRIAL_CELLS, TRIAL_ITERATIONS = 3, 24, 6 * LONGEST_CHUNK
CELLS_PER_WAVELENGTH = 10
LARGE, FEW_SOURCES = (
    300_000,
    6,
)  # values of a stack, beyond which a trial is shorter, with few sources
MOSTLY = 0.8  # of another domain; if the first holds as much, it gets no trial of its own
CLEARLY = 2.0  # the factor by which every other choice must cost more
SAME_IMAGE = 0.3  # the distance between two images, relative to their contrast
WORDS = {
    "hankel": "unit amplitude, as the Hankel function has",
    "green": "the amplitude of the Green's function",
    "current": "a current of 1 A, or 1 V in TE",
}


class Trial(NamedTuple):
    cost: float  # the mean squared misfit of a frequency
    image: Image | None = None


def with_recognized_sources(problem: Problem, checks_convention: bool) -> Problem:
    """The problem with the usual source that fits, if the data have none and none was given.

    Raises:
        InputError: If the data have the other time convention, or do not tell their sources.
    """
    if (setup := problem.setup) is None:
        return problem
    is_presumed = isinstance(setup.calibration, Presumed)
    if not (is_presumed or (checks_convention and _leaves_convention_open(setup))):
        return problem
    with doing("Trying the sources' amplitude and the time convention"):
        costs = {name: trial.cost for name, trial in _trials(setup, problem.grid).items()}
        conjugated = (
            math.inf if setup.data.convention_stated else _conjugated_cost(setup, problem.grid)
        )
    unit, (best, *others) = next(iter(costs)), sorted(costs, key=costs.__getitem__)
    if (found := convention_of([(costs[best], conjugated)])) is Convention.OPPOSITE:
        raise InputError(CONJUGATED)
    is_untold = found is Convention.UNTOLD and not setup.data.convention_stated
    if is_untold and (best == unit or not is_presumed):
        warn_about_data(f"{UNTOLD} That one was presumed.")
    if not is_presumed:
        return problem
    if is_untold and best != unit:
        raise InputError(
            f"The data have no incident field. They fit sources that have {WORDS[best]}, but fit "
            "others as well in the opposite time convention. Pass --convention plus or minus."
        )
    if rivals := [name for name in others if costs[name] < CLEARLY * costs[best]]:
        raise InputError(
            "The data have no incident field, and do not tell how strong the sources were: "
            f"{' and '.join([best, *rivals])} fit alike. Pass --source-amplitude with "
            f"{', '.join(costs)} or a number (calibration=Known(...))."
        )
    warn_about_data(
        f"The data have no incident field. They fit sources that have {WORDS[best]}. To confirm or "
        f"change that, pass --source-amplitude {best} (calibration=Known('{best}')), another name "
        "or a number."
    )
    if best == unit:
        return problem
    return Problem.from_setup(replace(setup, calibration=Known(best)), problem.grid)


@doing("Trying the orders of the axes")
def orders_that_fit(orders: dict[str, Measurements]) -> list[str]:
    """Those that fit about as well as the best, and of those that give one image only the first."""
    trials = {order: _best_trial(data) for order, data in orders.items()}
    least, data = min(trial.cost for trial in trials.values()), next(iter(orders.values()))
    may_be_conjugated = data.total is None and not data.convention_stated
    if may_be_conjugated:
        conjugated = min(_best_trial(reading.conjugated()).cost for reading in orders.values())
        if convention_of([(least, conjugated)]) is Convention.OPPOSITE:
            raise InputError(CONJUGATED)
    first, *others = (order for order, trial in trials.items() if trial.cost <= CLEARLY * least)
    return [first, *(order for order in others if _differ(trials[first], trials[order], data))]


def _leaves_convention_open(setup: Setup) -> bool:
    """The direct wave may be missing, or have one phase at all receivers, as in a sinogram."""
    data = setup.data
    if data.convention_stated or setup.estimated:
        return False
    if data.incident is None:
        return True
    is_plane = data.source_type == "plane"
    return is_plane and convention_by_direct_wave(data, direct_field(data)) is Convention.UNTOLD


def _conjugated_cost(setup: Setup, grid: Grid) -> float:
    conjugated, grids = replace(setup, data=setup.data.conjugated()), [grid]
    with suppress(InputError):  # the other convention mirrors the place where a target seems to be
        mirrored = choose_grid(conjugated.data)
        if grid.contains(mesh(*mirrored.axes)[mirrored.inside]).mean() < MOSTLY:
            grids.append(mirrored)
    return min(trial.cost for domain in grids for trial in _trials(conjugated, domain).values())


def _best_trial(data: Measurements) -> Trial:
    data = data.select(_trial_band(data))
    try:
        with warnings.catch_warnings(action="ignore", category=QualityWarning):
            grid = choose_grid(data)
            setup = Setup.of(data, "fft", None, None, None, 1e-5).isolated(grid)
            return min(_trials(setup, grid).values(), key=lambda trial: trial.cost)
    except InputError:  # such data cannot even be calibrated
        return Trial(math.inf)


def _differ(first: Trial, second: Trial, data: Measurements) -> bool:
    with suppress(InputError):  # an empty image
        if first.image and second.image and first.cost < 1 / CLEARLY:
            scene = Phantom([first.image], data.background)
            return scene.error(second.image, data.frequencies[0]) > SAME_IMAGE
    return True


def _trial_band(data: Measurements) -> np.ndarray:
    """The lowest octave, where false solutions are fewest."""
    frequencies = data.frequencies
    count = max(min(2, len(frequencies)), np.sum(frequencies <= 2 * frequencies[0]))
    return frequencies[evenly(count, TRIAL_FREQUENCIES)]


def _trials(setup: Setup, grid: Grid) -> dict[str, Trial]:
    """One for each usual amplitude of presumed sources, or else one for the calibrated ones."""
    setup = setup.at(_trial_band(setup.data))
    data, method = setup.data, cc_csi()
    wavelength = data.background.wavelength(data.frequencies[-1])
    cell = min(longer_side(grid.domain) / TRIAL_CELLS, wavelength / CELLS_PER_WAVELENGTH)
    cell = grid.cell if setup.background.shapes else max(cell, grid.cell)
    problem = Problem.from_setup(setup, clear_of(data, grid.domain, cell, grid.region))
    chunks = TRIAL_ITERATIONS // LONGEST_CHUNK
    if problem.incident.size > LARGE:
        chunks //= 3
        problem = problem.at_sources(evenly(problem.mask.shape[1], FEW_SOURCES))
    choices = {"calibrated": np.ones(len(data.frequencies), complex)}
    if isinstance(setup.calibration, Presumed):
        choices = usual_amplitudes(data)
    trials = {}
    for name, amplitudes in choices.items():
        trial = problem.with_scattered(np.asarray(problem.scattered) / amplitudes[:, None, None])
        state = polak_ribiere.init(trial, method)
        for _ in range(chunks):
            state, _ = polak_ribiere.advance_briefly(trial, method, state, LONGEST_CHUNK)
        # The cross error alone, since a contrast that is clipped to zero has no state error.
        fitted = trial.with_strengths_for(state.fields.received)
        cost = float(cross()(fitted, state.fields)) / len(data.frequencies)
        is_finite = math.isfinite(cost)
        trials[name] = (
            Trial(cost, trial.image(state.fields.contrast)) if is_finite else Trial(math.inf)
        )
    return trials
