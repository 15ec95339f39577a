"""The linear sampling method, and the table of all methods by name."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import misfit, overall, predict
from jaxccsi.imaging.auto import auto
from jaxccsi.imaging.estimate import Estimate, Run, Stage
from jaxccsi.imaging.filling import Trials
from jaxccsi.run.loops import ONE_STEP, Loop
from jaxccsi.run.record import Record
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.presets import (
    back_propagation,
    born,
    cc_csi,
    cie,
    csi,
    dbim,
    gauss_newton,
    mr_csi,
    som,
)

SAMPLING_LEVEL = 0.02  # Tikhonov's parameter, of the data's largest singular value


@dataclass(frozen=True)
class LinearSampling:
    bounds: Bounds
    name: str = "lsm"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        problem = estimate.problem

        def step(*_: object) -> tuple[Contrast, list[list[float]]]:
            contrast = _sampled(problem, self.bounds)
            levels = misfit(problem, predict(problem, contrast).data)
            return contrast, [[np.sum(levels**2), overall(levels)]]

        loop = Loop(
            problem,
            self.name,
            ["misfit"],
            lambda: problem.model.zero,
            step,
            finished=lambda _: ONE_STEP,
        )
        return run.after(estimate, loop, 1)


def linear_sampling(bounds: Bounds = PHYSICAL) -> Stage:
    """The linear sampling method (Colton and Kirsch, 1996), which finds a target's shape only.

    A point belongs to the target if some bounded mix of the sources makes the target radiate as a
    source at that point would. The indicator is scaled to whichever material fits the data best.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> linear_sampling().name
        'lsm'
    """
    return LinearSampling(bounds)


def _sampled(problem: Problem, bounds: Bounds) -> Contrast:
    indicator, trials = sampling_indicator(problem).T, Trials(problem)
    images = (trials.outside + indicator * (value - trials.outside) for value in trials.materials)
    return bounds.clip(problem, trials.contrast(min(images, key=trials.misfit)))


def sampling_indicator(problem: Problem) -> Float[np.ndarray, "*cell"]:
    """1/‖g‖² for Y g = φ, with φ the unit response to each point; from 0 to 1."""
    mixings, patterns = gathered(phi_factors(problem))
    total = np.zeros(problem.grid.shape)
    for data, mixing, pattern in zip(
        problem.as_measured(problem.scattered), mixings, patterns, strict=True
    ):
        vectors, sizes, _ = np.linalg.svd(data.T)
        sizes = np.pad(sizes, (0, len(vectors) - len(sizes))) / sizes[0]
        responses = np.abs(np.tensordot(vectors.conj().T @ mixing, pattern, 1)) ** 2
        # What no source can excite counts as the faintest that one can.
        effort = np.tensordot(1 / (sizes**2 + SAMPLING_LEVEL**2), responses, 1)
        indicator = problem.physics.to_cells(
            responses.sum(axis=0) / np.where(effort > 0, effort, np.inf)
        )
        total += problem.grid.inside * indicator / indicator.max()
    return (total / np.quantile(total[problem.grid.inside], 0.99)).clip(max=1)


PRESETS: dict[str, Callable[[Bounds], Method | Stage]] = {
    "auto": auto,
    "gauss-newton": gauss_newton,
    "cc-csi": cc_csi,
    "mr-csi": mr_csi,
    "csi": csi,
    "cie": cie,
    "som": som,
    "dbim": dbim,
    "born": born,
    "lsm": linear_sampling,
    "back-propagation": back_propagation,
}


def method_of(result: Record) -> Method | Stage:
    """The named method that made a result, with its bounds."""
    name, settings = (str(result.settings.get(key)) for key in ("method", "method_settings"))
    if name not in PRESETS:
        raise InputError(f"A result cannot store the method {name!r}. Give it again, as method=...")
    if not (found := re.search(r'"bounds": (\{.*?\})', settings)):
        return PRESETS[name](PHYSICAL)
    return PRESETS[name](Bounds(*map(tuple, json.loads(found[1]).values())))
