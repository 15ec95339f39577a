"""Gauss-Newton on the contrast alone, with multiplicative total variation and a line search.

Forward solves eliminate the fields. By reciprocity the Jacobian is a product of the sources' total
fields and those of Φ's singular vectors, so the inner iterations need no solve.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from scipy.ndimage import binary_dilation, binary_fill_holes

from jaxccsi.cost.variation import squared_slope
from jaxccsi.geometry import vacuum_wavenumber
from jaxccsi.limits import require_memory
from jaxccsi.operators.interface import contract
from jaxccsi.problem import Problem
from jaxccsi.shapes import (
    Contrast,
    Data,
    Planes,
    Scalar,
    Stack,
    energy,
    lead,
    planes,
    ratio,
    squared,
)
from jaxccsi.solvers import features, prediction
from jaxccsi.solvers.bounds import Bounds
from jaxccsi.solvers.leg import Records

Mixing = Complex[Array, "frequency receiver rank"]

JACOBIAN_TOLERANCE = 4e-2
JACOBIAN_STEPS = 200  # a rough Jacobian only slows the descent: the line search has the true cost
RANK_TOLERANCE = 5e-3
REWEIGHTINGS = 4
INNER_STEPS = 15
ROUNDING = 0.1  # δ² of the total variation, per unit of squared misfit
MARGIN = 3  # times the target's area
FAIR_MISFIT = 0.15
SHORTEST_STEP = 0.05


class State(NamedTuple):
    contrast: Contrast
    field: Stack
    predicted: Data
    patterns: Stack  # the total fields of Φ's singular vectors, at the previous contrast
    length: float  # of the last step; 0 if none was found
    gain: float  # the fraction by which it lowered the objective


class Objective(NamedTuple):
    """misfit² × penalty^smoothing, relative to its value where the step starts.

    The penalty is Σ |∇χ| + sparsity · kh · Σ |χ|. As a factor, it needs no weight that depends on
    the noise, the contrast or the grid.
    """

    smoothing: Scalar
    sparsity: Float[Array, "x y"]
    delta_squared: Scalar
    emptiness: Scalar  # the part of the sums that only empty cells, rounded off, account for
    squared_misfit: Scalar
    penalty: Scalar

    @staticmethod
    @jax.jit
    def at(
        problem: Problem, state: State, smoothing: Scalar, sparsity: Float[Array, "x y"]
    ) -> Objective:
        squared_misfit = energy(_residual(problem, state.predicted))
        # The product tends to 0 with the contrast, so a poor fit must not be smoothed as much.
        smoothing = smoothing * jnp.minimum(1, FAIR_MISFIT / jnp.sqrt(squared_misfit))
        in_vacuum = float(vacuum_wavenumber(problem.frequencies[-1])) * problem.grid.cell
        phase = in_vacuum * jnp.sqrt(problem.background.real.mean())
        sizes = squared(_balanced(problem, state.contrast))
        typical = jnp.where(sizes.any(), ratio(jnp.sum(sizes**2), sizes.sum()), 1)
        delta_squared = ROUNDING * squared_misfit * typical * phase**2
        # Beyond a margin around the target, a larger domain must not dilute the penalty.
        empty = (sizes.size - MARGIN * sizes.sum() / typical).clip(0, 0.95 * sizes.size)
        emptiness = empty * jnp.sqrt(delta_squared)
        objective = Objective(
            smoothing, phase * sparsity, delta_squared, emptiness, squared_misfit, squared_misfit
        )
        return objective._replace(
            penalty=objective.shares(problem, state.contrast).sum() - emptiness
        )

    @jax.jit
    def relative(self, problem: Problem, contrast: Contrast, predicted: Data) -> Scalar:
        penalty = (self.shares(problem, contrast).sum() - self.emptiness) / self.penalty
        return energy(_residual(problem, predicted)) / self.squared_misfit * penalty**self.smoothing

    def squares(self, problem: Problem, contrast: Contrast) -> Float[Array, "2 x y"]:
        balanced = _balanced(problem, contrast)
        return jnp.stack([squared_slope(balanced), squared(self.sparsity * balanced)])

    def shares(self, problem: Problem, contrast: Contrast) -> Float[Array, "2 x y"]:
        """Each cell's part of the two sums, rounded off at zero."""
        counted = jnp.stack([jnp.ones_like(self.sparsity), self.sparsity > 0])
        return counted * jnp.sqrt(self.squares(problem, contrast) + self.delta_squared)


class GaussNewtonLoop:
    label = "gauss-newton"
    stride = 1

    def __init__(
        self,
        problem: Problem,
        initial: Contrast,
        bounds: Bounds,
        smoothing: float,
        hollowing: float,
        tolerance: float,
    ) -> None:
        self.problem, self.initial, self.bounds = problem, initial, bounds
        self.smoothing, self.tolerance, self.names = smoothing, tolerance, ["misfit"]
        relative = problem.image(initial).relative(problem.frequencies[0]).T
        known = features.conducts(np.asarray(problem.background))
        conductors = binary_fill_holes(features.conducts(relative) & ~known)
        near_conductors = binary_dilation(conductors, iterations=2)
        self.sparsity = (hollowing * near_conductors).astype(problem.illumination.dtype)
        mixing, patterns = map(np.asarray, prediction.phi_factors(problem))
        sizes = np.linalg.norm(mixing, axis=1)
        needed = sizes > RANK_TOLERANCE * sizes[:, :1]
        patterns, rank = patterns * needed[..., None, None, None], needed.sum(axis=1).max()
        require_memory(
            14 * patterns[:, :rank].nbytes + 6 * problem.incident.nbytes,
            f"Gauss-Newton on {problem.grid}",
            "Use larger cells or fewer frequencies.",
        )
        self.mixing, self.excitations = jax.device_put((mixing[..., :rank], patterns[:, :rank]))

    def start(self) -> State:
        contrast = self.bounds.clip(self.problem, self.initial)
        field, predicted, _ = prediction.predict(self.problem, contrast)
        return State(contrast, field, predicted, self.excitations, 1.0, 1.0)

    def advance(self, state: State, count: int) -> tuple[State, Records]:
        problem = self.problem
        patterns, _ = prediction.total_fields(
            problem,
            state.contrast,
            self.excitations,
            state.patterns,
            JACOBIAN_TOLERANCE,
            JACOBIAN_STEPS,
        )
        state = state._replace(patterns=patterns)
        objective = Objective.at(problem, state, self.smoothing, self.sparsity)
        target = _minimize_linearized(problem, self.bounds, objective, self.mixing, state)
        state = self._search(state, objective, target)
        misfit = prediction.misfit(problem, state.predicted)
        return state, np.array([[np.sum(misfit**2), prediction.overall(misfit)]])

    def contrast(self, state: State) -> Contrast:
        return state.contrast

    def finished(self, state: State) -> str | None:
        if state.length == 0:
            return "no Gauss-Newton step lowered the cost further"
        if state.gain < self.tolerance * state.length:
            return f"a Gauss-Newton step lowered the cost by less than {100 * self.tolerance:g} %"
        return None

    def extras(self, state: State) -> dict[str, Any]:
        return {}

    def pack(self, state: State) -> list[np.ndarray]:
        return [*map(np.asarray, state[:4]), np.array(state[4:])]

    def unpack(self, arrays: list[np.ndarray]) -> State:
        return State(*jax.device_put(arrays[:4]), *arrays[4].tolist())

    def _search(self, state: State, objective: Objective, target: Contrast) -> State:
        """Backtrack towards the present contrast. Every point on the way is within the bounds."""
        length = min(1.0, 2 * state.length)
        # The fields need only be well within the misfit.
        tolerance = max(prediction.TOLERANCE, float(objective.squared_misfit) ** 0.5 / 30)
        while length > SHORTEST_STEP:
            contrast = state.contrast + length * (target - state.contrast)
            trial = prediction.predict(self.problem, contrast, state.field, tolerance)
            gain = 1 - float(objective.relative(self.problem, contrast, trial.data))
            if gain > 0:
                return State(contrast, trial.field, trial.data, state.patterns, length, gain)
            length /= 2
        return state._replace(length=0.0, gain=0.0)


def _residual(problem: Problem, predicted: Data) -> Data:
    return _weights(problem) * (problem.scattered - predicted)


def _balanced(problem: Problem, contrast: Contrast) -> Contrast:
    """χ in the middle of the band, where permittivity and loss weigh as they do in the data."""
    return lax.complex(contrast.real, problem.loss_ratios.mean() * contrast.imag)


def _weights(problem: Problem) -> Float[Array, "frequency 1 1"]:
    return lead(
        (len(problem.frequencies) * energy(problem.scattered, keep=1)) ** -0.5, problem.scattered
    )


@jax.jit
def _minimize_linearized(
    problem: Problem, bounds: Bounds, objective: Objective, mixing: Mixing, state: State
) -> Contrast:
    """Reweighted least squares, with the cells that press against a bound held there."""
    weights = _weights(problem) * problem.mask
    start = planes(state.contrast)
    low, high = map(planes, bounds.corners(problem))

    def jacobian(change: Planes) -> Data:
        sources = problem.spread(lax.complex(*change)) * state.field
        return weights * contract(
            "fsk,frk->fsr", contract("fscxy,fkcxy->fsk", sources, state.patterns), mixing
        )

    def back(data: Data) -> Planes:
        return jax.linear_transpose(jacobian, start)(data.conj())[0]

    reach = contract("fsr,frk->fsk", squared(weights), squared(mixing))
    heard = contract("fsk,fkcxy->fscxy", reach, squared(state.patterns))
    sensitivity = heard * squared(state.field)
    diagonal = jnp.stack([problem.weighted_sum(sensitivity, power) for power in (0, 2)])
    residual = _residual(problem, state.predicted)
    balance = planes(_balanced(problem, jnp.full_like(state.contrast, 1 + 1j))) ** 2

    def reweighted(_: int, point: Planes) -> Planes:
        # A quadratic that touches the penalty at ``point`` and lies above it elsewhere.
        shares = objective.shares(problem, lax.complex(*point))
        edges = ratio(
            objective.squared_misfit * objective.smoothing, 2 * objective.penalty * shares
        )
        smooth = jax.grad(
            lambda v: jnp.sum(edges * objective.squares(problem, lax.complex(*v))) / 2
        )
        descent = back(residual - jacobian(point - start)) - smooth(point)
        free = ~((point <= low) & (descent < 0) | (point >= high) & (descent > 0))
        scale = ratio(
            free.astype(edges.dtype),
            diagonal + balance * (4 * edges[0] + objective.sparsity**2 * edges[1])[None],
        )
        change, _ = jax.scipy.sparse.linalg.cg(
            lambda v: free * (back(jacobian(v)) + smooth(v)),
            free * descent,
            maxiter=INNER_STEPS,
            M=lambda v: scale * v,
            tol=1e-3,
        )
        return jnp.clip(point + change, low, high)

    return lax.complex(*lax.fori_loop(0, REWEIGHTINGS, reweighted, start))
