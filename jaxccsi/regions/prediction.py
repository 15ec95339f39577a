"""The data of a body: by a forward solve, and linearized in the material about one.

A search can then try many bodies for the price of one solve.

Where an interface cuts a site, the field along it sees the mean of ε, and the flux across it the
mean of 1/ε. Both are continuous there, so the data stay nearly linear in those two means while an
outline moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.ndimage import gaussian_filter

from jaxccsi.base.arrays import Data
from jaxccsi.base.devices import Program
from jaxccsi.base.parallel import gathered
from jaxccsi.forward.confined import support_of
from jaxccsi.forward.jacobian import DenseJacobian, Products, ReceiverFields, Rows
from jaxccsi.forward.material import Material
from jaxccsi.forward.operators import LowRank, Mixing, Patterns
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Prediction, Simulation, predict
from jaxccsi.regions.body import Body
from jaxccsi.regions.curves import Curve, Pieces
from jaxccsi.regions.materials import MaterialModel
from jaxccsi.regions.painting import Painting, Shares, Sites

TOLERANCE = 5e-3  # of the fields. The data are corrected for it, and err by about its square

Profile = Callable[[Curve], Float[np.ndarray, "..."]]  # from points to (profile, point)


Relative = Complex[np.ndarray, "frequency _layer"]  # the background's ε, and then the parts'
Values = Complex[np.ndarray, "frequency _site"]
Chosen = Int[np.ndarray, " _site"]


@dataclass(frozen=True, eq=False)
class BodySolver:
    """Solves the forward problem for any body."""

    problem: Problem
    material_model: MaterialModel
    receivers: ReceiverFields
    has_run_out: Callable[[], bool]

    @classmethod
    def of(
        cls, problem: Problem, material_model: MaterialModel, has_run_out: Callable[[], bool] = bool
    ) -> BodySolver:
        return cls(problem, material_model, ReceiverFields.of(problem), has_run_out)

    def require_time(self) -> None:
        if self.has_run_out():
            raise TimeoutError

    def relative(self, body: Body) -> Relative:
        band = np.array(self.problem.frequencies)
        curves = self.material_model.curves(band)
        contrasts = np.array([np.zeros(len(curves)), *(part.maps for part in body.parts)]) @ curves
        return (self.material_model.background.relative(band) + contrasts).T.astype(np.complex64)

    def solve(self, body: Body, near: LinearizedData | None = None) -> LinearizedData:
        self.require_time()
        problem, relative, mixing = self.problem, self.relative(body), self.receivers.mixing
        painting = Painting.of(body, problem.grid)
        entries, material = tensor(problem, painting, relative)
        guesses = (near.prediction.field, near.patterns) if near else (None, None)
        prediction = predict(problem, material, guesses[0], TOLERANCE)
        field = prediction.field
        patterns = self.receivers.patterns(prediction.equation, field, guesses[1], TOLERANCE)
        scattered, data = _corrected(
            problem.anonymous(), material, prediction.simulation, mixing, patterns
        )
        is_coupled = material.coupling is not None
        jacobian = DenseJacobian.of(
            problem.readings, mixing, field, patterns, scattered, is_coupled
        )
        is_solved = (
            prediction.residual < 10 * TOLERANCE
        )  # a body whose solve fails explains nothing
        errors = np.asarray(problem.scattered) - np.where(is_solved, gathered(data), 0)
        values = [entry.value(relative, painting.shares(entry.sites)) for entry in entries]
        residual = jacobian.framed(errors)
        beyond = np.sum(np.abs(errors) ** 2, (1, 2)) - np.sum(np.abs(residual) ** 2, (1, 2))
        prediction = prediction._replace(data=data)
        return LinearizedData(
            self, prediction, patterns, jacobian, entries, values, residual, beyond
        )


@dataclass(frozen=True, eq=False)
class LinearizedData:
    """Exact for the body that was solved, and linearized for any other."""

    solver: BodySolver
    prediction: Prediction
    patterns: Patterns
    dense: DenseJacobian
    entries: list[Entry]
    values: list[Values]
    solved_residual: Complex[np.ndarray, "frequency source row"]
    beyond: Float[np.ndarray, " frequency"]  # the squared misfit outside the frames

    def paint(self, body: Body) -> Painting:
        self.solver.require_time()  # every step of every fit passes here
        return Painting.of(body, self.solver.problem.grid)

    def residual(self, painting: Painting) -> Rows:
        relative = self.solver.relative(painting.body)
        change: Any = 0
        for entry, solved in zip(self.entries, self.values, strict=True):
            values = entry.value(relative, painting.shares(entry.sites)) - solved
            sites = np.flatnonzero(values.any(axis=0))
            change += entry.products(self.dense, sites, values[:, None, sites])
        return self.solved_residual - self.dense.rows(change)[..., 0]

    def jacobian(self, painting: Painting) -> Rows:
        body, relative = painting.body, self.solver.relative(painting.body)
        shape = *self.dense.triangles.shape[:2], self.dense.triangles.shape[3]
        moved = np.zeros((*shape, body.shape_count), np.complex64)
        for (pieces, gains), (span, swept) in zip(painting.edges, painting.growths(), strict=True):
            for entry in self.entries:
                slopes = entry.in_shares(relative, entry.sites.of(pieces.square))
                jumps = (slopes * gains).sum(axis=1).astype(np.complex64)
                moved[..., span] += entry.products_along(self.dense, pieces, jumps, swept)
        filled = [self.filled(painting, layer) for layer in range(1, len(body.parts) + 1)]
        return np.concatenate([self.dense.rows(moved), *filled], axis=-1)

    def filled(
        self, painting: Painting, layer: int, profile: Profile = lambda _: np.ones(1)
    ) -> Rows:
        """The data of each map of one layer's material, times each of some profiles."""
        solver, products = self.solver, []
        relative = solver.relative(painting.body)[:, layer, None]
        for entry in self.entries:
            share = painting.shares(entry.sites)[layer]
            sites = np.flatnonzero(np.abs(share) > 1e-4)
            weights = np.atleast_2d(profile(entry.sites.points(painting.grid)[sites]))
            values = (
                share[sites]
                * entry.in_material(relative, sites)
                * weights[:, None].astype(np.float32)
            )
            products.append(entry.products(self.dense, sites, values.swapaxes(0, 1)))
        curves = solver.material_model.curves(np.array(solver.problem.frequencies)).T
        rows = (
            self.dense.rows(np.sum(products, axis=0))[..., None, :] * curves[:, None, None, :, None]
        )
        return rows.reshape(*rows.shape[:3], -1).astype(np.complex64)

    def explainable(self, scales: Float[np.ndarray, " frequency"], radius: float) -> np.ndarray:
        """Roughly how much of the residual a disk about each cell could explain."""
        problem, triangles = self.solver.problem, self.dense.triangles
        weighted = triangles / scales[:, None, None, None]
        back = np.einsum(
            "fsrk,fsr->fsk", weighted, self.solved_residual.conj() / scales[:, None, None]
        )
        powers = np.sum(np.abs(weighted) ** 2, axis=2)
        slopes, norms = [], []
        for entry in self.entries[: len(problem.physics.offsets)]:
            ((sent, received, _),) = entry.fields(self.dense)
            sent, received = sent.mT, received.mT
            slopes.append(np.sum(sent * (back @ received), axis=(0, 1)).reshape(entry.sites.shape))
            norm = np.sum(np.abs(sent) ** 2 * (powers @ np.abs(received) ** 2), axis=(0, 1))
            norms.append(norm.reshape(entry.sites.shape))
        slope, norm = (
            gaussian_filter(
                problem.physics.to_cells(np.array(sums)), radius / problem.grid.cell / 2
            )
            for sums in (slopes, norms)
        )
        return problem.grid.inside * np.abs(slope) ** 2 / (norm + 1e-6 * norm.max())


@Program
def _corrected(
    problem: Problem, material: Material, solved: Simulation, mixing: Mixing, patterns: Patterns
) -> tuple[Data, Data]:
    """What the solve left over radiates to the receivers through the body, by reciprocity."""
    readings = problem.readings
    left_over = material(problem.incident + problem.green(solved.sources) - solved.total_field)
    scattered = solved.scattered + readings.observed(LowRank(mixing, patterns)(left_over))
    return scattered, readings.recorded(scattered)


class Entry(NamedTuple):
    """One entry of the material's tensor."""

    sites: Sites
    along: Float[np.ndarray, " _site"]  # its slope in the mean of ε
    across: Values | None  # and in the mean of 1/ε
    blocks: list[tuple[int, float]]  # where its sites start among the Jacobian's, and their weight

    def value(self, relative: Relative, shares: Shares) -> Values:
        value = self.along * (relative @ shares)
        return value if self.across is None else value + self.across * (1 / relative @ shares)

    def in_shares(
        self, relative: Relative, at: Chosen
    ) -> Complex[np.ndarray, "frequency _layer _site"]:
        slopes = self.along[at] * relative[..., None]
        return (
            slopes
            if self.across is None
            else slopes + self.across[:, None, at] / relative[..., None]
        )

    def in_material(self, relative: Complex[np.ndarray, "frequency 1"], at: Chosen) -> Values:
        return self.along[at] - (
            0 * relative if self.across is None else self.across[:, at] / relative**2
        )

    def fields(self, jacobian: DenseJacobian) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """The sources' and the receivers' fields that it joins, as (frequency, site, antenna)."""
        for first, weight in self.blocks:
            sites = slice(first, first + math.prod(self.sites.shape))
            yield jacobian.fields[:, sites], jacobian.patterns[:, sites], weight

    def products(
        self,
        jacobian: DenseJacobian,
        at: Chosen,
        values: Complex[np.ndarray, "frequency _column _site"],
    ) -> Products:
        """Of some changes of the entry, at the same sites."""
        parts = [
            jacobian.products(first + at[None], weight * values) for first, weight in self.blocks
        ]
        return np.sum(parts, axis=0)

    def products_along(
        self,
        jacobian: DenseJacobian,
        pieces: Pieces,
        jumps: Values,
        swept: Float[np.ndarray, "_piece _column"],
    ) -> Products:
        """Of an outline's motions, given the jump of the entry across each piece."""
        owners, probes = self.sites.probes(pieces)
        order = np.argsort(owners)
        firsts = np.searchsorted(owners[order], np.arange(probes.shape[0]))
        columns = np.add.reduceat(jumps[:, order, None] * swept[order], firsts, axis=1)

        def probed(fields: np.ndarray) -> np.ndarray:
            return np.stack([probes @ field for field in fields]).mT

        products: Any = sum(
            weight * probed(sent)[:, :, None] * probed(received)[:, None]
            for sent, received, weight in self.fields(jacobian)
        )
        flat = products.reshape(len(products), -1, products.shape[-1]) @ columns
        return flat.reshape(*products.shape[:3], -1)


def tensor(
    problem: Problem, painting: Painting, relative: Relative
) -> tuple[list[Entry], Material]:
    """The diagonal on each component's nodes, and in TE the coupling on the cells."""
    physics, grid, is_vector = problem.physics, problem.grid, problem.physics.is_vector
    nodes = [
        Sites(physics.field_shape(grid)[1:], offset, not is_vector) for offset in physics.offsets
    ]
    is_coupled = is_vector and not problem.green.solves_directly
    entries, values = [], []
    for index, sites in enumerate(nodes + [Sites(grid.shape)] * is_coupled):
        shares, is_diagonal = painting.shares(sites), index < len(nodes)
        value = (relative - relative[:, :1]) @ shares * is_diagonal
        first, count = index * math.prod(nodes[0].shape), shares.shape[1]
        blocks = [(first, 1.0)] if is_diagonal else [(first, 0.5), (first + count, -0.5)]
        entry = Entry(sites, np.ones(count, np.float32), None, blocks)
        if is_vector:
            turned, harmonic = painting.directions(sites), 1 / (1 / relative @ shares)
            normal = ((1 + turned.real, 1 - turned.real, turned.imag)[index] / 2).astype(np.float32)
            value = value + normal * (harmonic - relative @ shares)
            entry = entry._replace(along=is_diagonal - normal, across=-normal * harmonic**2)
        entries.append(entry)
        values.append(value.reshape(-1, 1, 1, *sites.shape).astype(problem.incident.dtype))
    diagonal = np.concatenate(values[: len(nodes)], axis=2) * support_of(grid, physics)
    coupling = values[-1] * grid.inside if is_coupled else None
    return entries, Material(*jax.device_put((diagonal, coupling)))
