"""The data of a body: by a forward solve, and linearized in the material about one.

A search can then try many bodies for the price of one solve.

Where an interface cuts a site, the field along it sees the mean of ε, and the flux across it the
mean of 1/ε. Both are continuous there, so the data stay nearly linear in those two means while an
outline moves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.ndimage import gaussian_filter

from jaxccsi.base.arrays import Data, Stack
from jaxccsi.base.devices import Program
from jaxccsi.base.parallel import gathered
from jaxccsi.forward.confined import support_of
from jaxccsi.forward.equation import Equation
from jaxccsi.forward.jacobian import Listening
from jaxccsi.forward.material import Material
from jaxccsi.forward.operators import LowRank, Mixing, Operator, Patterns
from jaxccsi.forward.problem import Problem, Readings
from jaxccsi.forward.simulation import PREDICTION_STEPS, Prediction
from jaxccsi.instrument.strengths import Absorption
from jaxccsi.physics.staggered import to_centres
from jaxccsi.regions.body import Body
from jaxccsi.regions.curves import Curve, Pieces
from jaxccsi.regions.materials import Palette
from jaxccsi.regions.painting import Painting, Shares, Sites

TOLERANCE = 5e-3  # of the fields. The data are corrected for it, and err by about its square

Rows = Complex[np.ndarray, "frequency source row *_column"]
Profile = Callable[[Curve], Float[np.ndarray, "..."]]  # from points to (profile, point)


Relative = Complex[np.ndarray, "frequency _layer"]  # the background's ε, and then the parts'
Values = Complex[np.ndarray, "frequency _site"]
Fields = Complex[np.ndarray, "frequency _antenna _site"]
Products = Complex[np.ndarray, "frequency source rank *_column"]
Chosen = Int[np.ndarray, " _site"]


@dataclass(frozen=True, eq=False)
class Rig:
    """A problem, with each source's data in an orthonormal frame of what the domain can radiate."""

    problem: Problem
    palette: Palette
    listening: Listening
    frames: Complex[np.ndarray, "frequency source receiver row"]
    triangles: Complex[np.ndarray, "frequency source row rank"]
    has_run_out: Callable[[], bool]

    @classmethod
    def of(cls, problem: Problem, palette: Palette, has_run_out: Callable[[], bool] = bool) -> Rig:
        listening = Listening.of(problem)
        weights = np.asarray(problem.readings.observed(jax.numpy.ones_like(problem.scattered)))
        mixing = (weights[..., None] * np.asarray(listening.mixing)[:, None]).astype(np.complex64)
        return cls(problem, palette, listening, *np.linalg.qr(mixing), has_run_out)

    def require_time(self) -> None:
        if self.has_run_out():
            raise TimeoutError

    def relative(self, body: Body) -> Relative:
        band = np.array(self.problem.frequencies)
        curves = self.palette.curves(band)
        contrasts = np.array([np.zeros(len(curves)), *(part.maps for part in body.parts)]) @ curves
        return (self.palette.background.relative(band) + contrasts).T.astype(np.complex64)

    def solve(self, body: Body, near: Echoes | None = None) -> Echoes:
        self.require_time()
        problem, relative = self.problem, self.relative(body)
        painting = Painting.of(body, self.problem.grid)
        entries, material = tensor(self.problem, painting, relative)
        rights = [own for own in (problem.incident, self.listening.excitations) if own is not None]
        limits = TOLERANCE, PREDICTION_STEPS, problem.mask.shape[1]
        equation = Equation(problem.green, material)
        solutions = [
            equation.solve(right, guess, *limits)
            for right, guess in zip(rights, near.fields if near else rights, strict=True)
        ]
        fields = [solution.field for solution in solutions]
        equation_parts = problem.green, material, problem.incident
        receivers = problem.receivers, self.listening.mixing, fields[-1]
        data = _corrected(*equation_parts, fields[0], *receivers, problem.readings)
        absorption, worst = None, max(float(solution.residual.max()) for solution in solutions)
        if strengths := problem.strengths:
            absorption = jax.device_get(strengths.about(problem.scattered, data))
            data = strengths.recorded(problem.scattered, data)
        # A body whose solve fails explains nothing.
        errors = np.asarray(problem.scattered) - np.where(worst < 10 * TOLERANCE, gathered(data), 0)
        entries = with_fields(entries, gathered(fields[0]), gathered(fields[-1]))
        values = [entry.value(relative, painting.shares(entry.sites)) for entry in entries]
        residual = np.einsum("fsrk,fsr->fsk", self.frames.conj(), errors)
        beyond = np.sum(np.abs(errors) ** 2, (1, 2)) - np.sum(np.abs(residual) ** 2, (1, 2))
        prediction = Prediction(fields[0], data, worst, equation)
        return Echoes(self, prediction, fields, entries, values, residual, beyond, absorption)


@dataclass(frozen=True, eq=False)
class Echoes:
    """Exact for the body that was solved, and linearized for any other."""

    rig: Rig
    prediction: Prediction
    fields: list[Stack]
    entries: list[Entry]
    values: list[Values]
    solved_residual: Complex[np.ndarray, "frequency source row"]
    beyond: Float[np.ndarray, " frequency"]  # the squared misfit outside the frames
    absorption: Absorption | None

    def paint(self, body: Body) -> Painting:
        self.rig.require_time()  # every step of every fit passes here
        return Painting.of(body, self.rig.problem.grid)

    def residual(self, painting: Painting) -> Rows:
        relative = self.rig.relative(painting.body)
        change: Any = 0
        for entry, solved in zip(self.entries, self.values, strict=True):
            values = entry.value(relative, painting.shares(entry.sites)) - solved
            sites = np.flatnonzero(values.any(axis=0))
            change += entry.heard(values[:, sites], sites)
        return self.solved_residual - self._framed(np.expand_dims(change, -1))[..., 0]

    def jacobian(self, painting: Painting) -> Rows:
        body, relative = painting.body, self.rig.relative(painting.body)
        shape = *self.rig.triangles.shape[:2], self.rig.triangles.shape[3]
        moved = np.zeros((*shape, body.shape_count), np.complex64)
        for (pieces, gains), (span, swept) in zip(painting.edges, painting.growths(), strict=True):
            for entry in self.entries:
                slopes = entry.in_shares(relative, entry.sites.of(pieces.square))
                jumps = (slopes * gains).sum(axis=1).astype(np.complex64)
                moved[..., span] += entry.heard_along(pieces, jumps, swept)
        filled = [self.filled(painting, layer) for layer in range(1, len(body.parts) + 1)]
        return np.concatenate([self._framed(moved), *filled], axis=-1)

    def filled(
        self, painting: Painting, layer: int, profile: Profile = lambda _: np.ones(1)
    ) -> Rows:
        """The data of each map of one layer's material, times each of some profiles."""
        rig, products = self.rig, []
        own = rig.relative(painting.body)[:, layer, None]
        for entry in self.entries:
            share = painting.shares(entry.sites)[layer]
            sites = np.flatnonzero(np.abs(share) > 1e-4)
            weights = np.atleast_2d(profile(entry.sites.points(painting.grid)[sites]))
            values = (
                share[sites] * entry.in_material(own, sites) * weights[:, None].astype(np.float32)
            )
            products.append(np.stack([entry.heard(each, sites) for each in values], axis=-1))
        curves = rig.palette.curves(np.array(rig.problem.frequencies)).T
        rows = self._framed(np.sum(products, axis=0))[..., None, :] * curves[:, None, None, :, None]
        return rows.reshape(*rows.shape[:3], -1).astype(np.complex64)

    def blame(self, scales: Float[np.ndarray, " frequency"], radius: float) -> np.ndarray:
        """Roughly how much of the residual a disk about each cell could explain."""
        problem, triangles = self.rig.problem, self.rig.triangles
        weighted = triangles / scales[:, None, None, None]
        back = np.einsum(
            "fsrk,fsr->fsk", weighted, self.solved_residual.conj() / scales[:, None, None]
        )
        powers = np.sum(np.abs(weighted) ** 2, axis=2)
        slopes, norms = [], []
        for entry in self.entries[: len(problem.physics.offsets)]:
            ((sent, heard),) = entry.pairs
            slopes.append(np.sum(sent * (back @ heard), axis=(0, 1)).reshape(entry.sites.shape))
            norm = np.sum(np.abs(sent) ** 2 * (powers @ np.abs(heard) ** 2), axis=(0, 1))
            norms.append(norm.reshape(entry.sites.shape))
        slope, norm = (
            gaussian_filter(problem.physics.to_cells(np.array(own)), radius / problem.grid.cell / 2)
            for own in (slopes, norms)
        )
        return problem.grid.inside * np.abs(slope) ** 2 / (norm + 1e-6 * norm.max())

    def _framed(self, products: Products) -> Rows:
        rows = self.rig.triangles @ products
        if self.absorption is None:
            return rows
        return np.asarray(self.absorption.of_rows(rows, self.rig.frames))


@Program
def _corrected(
    green: Operator,
    material: Material,
    incident: Stack,
    field: Stack,
    receivers: Operator,
    mixing: Mixing,
    patterns: Patterns,
    readings: Readings,
) -> Data:
    """What the solve left over radiates to the receivers through the body, by reciprocity."""
    sources = material(field)
    left_over = material(incident + green(sources) - field)
    return readings.observed(receivers(sources) + LowRank(mixing, patterns)(left_over))


class Entry(NamedTuple):
    """One entry of the material's tensor."""

    sites: Sites
    along: Float[np.ndarray, " _site"]  # its slope in the mean of ε
    across: Values | None  # and in the mean of 1/ε
    pairs: list[tuple[Fields, Fields]]  # the sources' and the receivers' fields that it joins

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

    def in_material(self, own: Complex[np.ndarray, "frequency 1"], at: Chosen) -> Values:
        return self.along[at] - (0 * own if self.across is None else self.across[:, at] / own**2)

    def heard(self, values: Values, at: Chosen) -> Products:
        """The data of a change of the entry at some sites, by reciprocity."""
        return np.sum([(a[..., at] * values[:, None]) @ b[..., at].mT for a, b in self.pairs], 0)

    def heard_along(
        self, pieces: Pieces, jumps: Values, swept: Float[np.ndarray, "_piece _column"]
    ) -> Products:
        """The data of an outline's motions, given the jump of the entry across each piece."""
        owners, probes = self.sites.probes(pieces)
        order = np.argsort(owners)
        firsts = np.searchsorted(owners[order], np.arange(probes.shape[0]))
        columns = np.add.reduceat(jumps[:, order, None] * swept[order], firsts, axis=1)

        def probed(fields: Fields) -> Fields:
            by_site = fields.reshape(-1, fields.shape[-1]).T
            return (probes @ by_site).T.reshape(*fields.shape[:2], -1)

        products: Any = sum(probed(a)[:, :, None] * probed(b)[:, None] for a, b in self.pairs)
        flat = products.reshape(len(products), -1, products.shape[-1]) @ columns
        return flat.reshape(*products.shape[:3], -1)


def tensor(
    problem: Problem, painting: Painting, relative: Relative
) -> tuple[list[Entry], Material]:
    """The diagonal on each component's nodes, and in TE the coupling on the cells."""
    physics, grid, is_vector = problem.physics, problem.grid, problem.physics.is_vector
    nodes = [Sites(physics.field_shape(grid)[1:], own, not is_vector) for own in physics.offsets]
    is_coupled = is_vector and not problem.green.solves_directly
    entries, values = [], []
    for index, sites in enumerate(nodes + [Sites(grid.shape)] * is_coupled):
        shares, is_diagonal = painting.shares(sites), index < len(nodes)
        value = (relative - relative[:, :1]) @ shares * is_diagonal
        entry = Entry(sites, np.ones(shares.shape[1], np.float32), None, [])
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


def with_fields(entries: list[Entry], sent: np.ndarray, heard: np.ndarray) -> list[Entry]:
    """The diagonal joins like components on their nodes, and the coupling unlike ones."""
    first, second = _components(sent), _components(heard)
    pairs = [[pair] for pair in zip(first[:2], second[:2], strict=True)]
    pairs.append(list(zip(first[2:], second[:1:-1], strict=True)))
    return [entry._replace(pairs=own) for entry, own in zip(entries, pairs, strict=False)]


def _components(stack: np.ndarray) -> list[Fields]:
    """Each on its nodes, and those of a vector then on the cells."""
    parts = [*np.moveaxis(stack, 2, 0), *(to_centres(stack, 2) if stack.shape[2] > 1 else [])]
    # Sites come first in memory, since the search picks them.
    by_site = (np.moveaxis(own.reshape(*own.shape[:2], -1), -1, 0) for own in parts)
    return [np.moveaxis(np.array(own, np.complex64, order="C"), 0, -1) for own in by_site]
