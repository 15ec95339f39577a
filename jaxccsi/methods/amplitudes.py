"""Recognize the strength of the sources behind data that hold only the scattered field.

With a wrong strength, the data need a target that amplifies waves, or whose permittivity changes
with frequency. So a short inversion on a coarse grid fits them far worse.
"""

import warnings
from dataclasses import replace

import numpy as np

from jaxccsi.analysis.grids import clear_of
from jaxccsi.core.activity import doing
from jaxccsi.core.errors import QualityWarning
from jaxccsi.cost.library import cross
from jaxccsi.cost.method import cc_csi
from jaxccsi.model.problem import Problem
from jaxccsi.operators.assembly import Setup
from jaxccsi.physics.calibration import Known, Presumed, usual_amplitudes
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import evenly
from jaxccsi.scene.regions import longer_side
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.polak_ribiere import LONGEST_CHUNK

TRIAL_FREQUENCIES, TRIAL_CELLS, TRIAL_ITERATIONS = 3, 24, 6 * LONGEST_CHUNK
CELLS_PER_WAVELENGTH = 10
CLEARLY = 2.0  # the factor by which every other choice must cost more
WORDS = {
    "hankel": "unit amplitude, as the Hankel function has",
    "green": "the amplitude of the Green's function",
    "current": "a current of 1 A, or 1 V in TE",
}


def with_recognized_sources(problem: Problem) -> Problem:
    """The problem with the usual source that its data fit, if none was given."""
    setup = problem.setup
    if setup is None or not isinstance(setup.calibration, Presumed):
        return problem
    costs = trial_costs(setup, problem.grid)
    unit = next(iter(costs))
    best, *others = sorted(costs, key=costs.__getitem__)
    if rivals := [name for name in others if costs[name] < CLEARLY * costs[best]]:
        best = unit if unit in (best, *rivals) else best
        verdict = "They do not tell how strong the sources were, so those are taken to have"
    else:
        verdict = "They fit sources that have"
    warnings.warn(
        f"The data have no incident field. {verdict} {WORDS[best]}. To confirm or change that, "
        f"pass --source-amplitude {best} (calibration=Known('{best}')), another name or a number.",
        QualityWarning,
        stacklevel=4,
    )
    if best == unit:
        return problem
    return Problem.from_setup(replace(setup, calibration=Known(best)), problem.grid)


@doing("Recognizing the sources' amplitude")
def trial_costs(setup: Setup, grid: Grid) -> dict[str, float]:
    if len(usual := usual_amplitudes(setup.data)) == 1:
        return dict.fromkeys(usual, 0.0)
    frequencies = setup.data.frequencies
    count = max(min(2, len(frequencies)), np.sum(frequencies <= 2 * frequencies[0]))
    setup = setup.at(frequencies[evenly(count, TRIAL_FREQUENCIES)])
    data, method = setup.data, cc_csi()
    wavelength = data.background.wavelength(data.frequencies[-1])
    cell = min(longer_side(grid.domain) / TRIAL_CELLS, wavelength / CELLS_PER_WAVELENGTH)
    problem = Problem.from_setup(
        setup, clear_of(data, grid.domain, max(cell, grid.cell), grid.region)
    )
    costs = {}
    for name, amplitudes in usual_amplitudes(data).items():
        trial = problem.with_scattered(np.asarray(problem.scattered) / amplitudes[:, None, None])
        state = polak_ribiere.init(trial, method)
        for _ in range(TRIAL_ITERATIONS // LONGEST_CHUNK):
            state, _ = polak_ribiere.advance(trial, method, state, LONGEST_CHUNK)
        # The cross error alone, since a contrast that is clipped to zero has no state error.
        cost = float(cross()(trial, state.fields))
        costs[name] = cost if np.isfinite(cost) else np.inf
    return costs
