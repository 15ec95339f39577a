"""The field's other methods, as baselines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.sharding import Shard
from jaxccsi.imaging.auto import auto
from jaxccsi.imaging.descent import at_noise_level, plain_prior
from jaxccsi.imaging.estimate import Estimate, Stage
from jaxccsi.imaging.filling import Trials
from jaxccsi.run.driver import Run
from jaxccsi.run.loops import ContrastSourceLoop, DirectLoop, GaussNewtonLoop
from jaxccsi.solvers import born as born_solver
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.gauss_newton import Descent, Effort
from jaxccsi.solvers.method import Method, Subspace, cc_csi, cie, csi, mr_csi

SAMPLING_LEVEL = 0.02  # Tikhonov's parameter, of the data's largest singular value


@dataclass(frozen=True)
class Direct:
    """A stage that makes its image in one go."""

    function: Callable[[Problem, Bounds], Contrast]
    bounds: Bounds
    name: str

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        contrast = partial(self.function, estimate.problem, self.bounds)
        segment = run.iterate(DirectLoop(estimate.problem, self.name, contrast), 1)
        return estimate.after(segment, segment.column("misfit")[-1])


@dataclass(frozen=True)
class DistortedBorn:
    steps: int
    regularization: float
    bounds: Bounds
    name: str

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        if not self.regularization > 0:
            raise InputError(f"The regularization must be positive, not {self.regularization}.")
        problem, contrast = estimate.problem, estimate.contrast
        prior = plain_prior(problem, self.regularization, np.zeros(problem.grid.shape))
        descent = Descent.of(problem, self.bounds, prior, Effort(rounds=2, inner_steps=40))
        start = problem.model.zero if contrast is None else contrast
        loop = GaussNewtonLoop(descent, start, 0.02, run.shard, born_solver.step, self.name)
        segment = run.iterate(loop, self.steps, [at_noise_level(problem, 1.05)])
        return estimate.after(segment, segment.column("misfit")[-1])


@dataclass(frozen=True)
class SubspaceOptimization:
    level: float
    iterations: int
    bounds: Bounds
    name: str = "som"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        if not 0 < self.level < 1:
            raise InputError(f"The level must lie between 0 and 1, not {self.level}.")
        subspace = Subspace.of(estimate.problem, self.level)
        method = replace(csi(self.bounds), name=self.name, subspace=subspace)
        loop = ContrastSourceLoop(estimate.problem, method, estimate.contrast, Shard.NO)
        return estimate.after(run.iterate(loop, run.budget or self.iterations))


def back_propagation(bounds: Bounds = PHYSICAL) -> Stage:
    """The sources j ∝ Φᴴy, and the contrast that best explains them: where CSI starts.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> back_propagation().name
        'back-propagation'
    """
    return Direct(_back_propagated, bounds, "back-propagation")


def born(bounds: Bounds = PHYSICAL, regularization: float = 0.01) -> Stage:
    """Born's approximation: minimize ‖y − Φ χ e_inc‖² + λ‖χ‖². It holds for faint targets only.

    Args:
        bounds: On the permittivity and the conductivity.
        regularization: λ, relative to the first term's curvature along its gradient.

    Examples:
        >>> born().name
        'born'
    """
    return DistortedBorn(1, regularization, bounds, "born")


def dbim(bounds: Bounds = PHYSICAL, regularization: float = 0.1, steps: int = 30) -> Stage:
    """The distorted Born iteration (Chew and Wang, 1990): Born's step, about the image so far.

    It ends at the noise level, or when the misfit stops falling.

    Args:
        bounds: On the permittivity and the conductivity.
        regularization: Of each update, as in ``born``.
        steps: The most to take.

    Examples:
        >>> dbim().name
        'dbim'
    """
    return DistortedBorn(steps, regularization, bounds, "dbim")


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
    return Direct(_sampled, bounds, "lsm")


def som(bounds: Bounds = PHYSICAL, level: float = 0.2, iterations: int = 512) -> Stage:
    """Subspace optimization (Chen, 2010): CSI over that part of j which the data leave open.

    Args:
        bounds: On the permittivity and the conductivity.
        level: Singular values of Φ above this share of the largest determine their part of j.
        iterations: How many to run, unless ``invert`` is given a number.

    Examples:
        >>> som().name
        'som'
    """
    return SubspaceOptimization(level, iterations, bounds)


def _back_propagated(problem: Problem, bounds: Bounds) -> Contrast:
    return polak_ribiere.init(problem, csi(bounds)).fields.contrast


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
        own = problem.physics.to_cells(responses.sum(axis=0) / np.where(effort > 0, effort, np.inf))
        total += problem.grid.inside * own / own.max()
    return (total / np.quantile(total[problem.grid.inside], 0.99)).clip(max=1)


PRESETS: dict[str, Callable[[Bounds], Method | Stage]] = {
    "auto": auto,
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
