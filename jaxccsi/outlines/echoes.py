"""The data of a body: by a forward solve, and linearized in the material about one.

Where an interface cuts a site, the field along it sees the mean of ε, and the flux across it the
mean of 1/ε. Both are continuous there, so the data stay nearly linear in those two means while an
outline moves. A search can then try many bodies for the price of one solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter

from jaxccsi.core.arrays import Data, Stack
from jaxccsi.core.processes import gathered
from jaxccsi.core.programs import Program
from jaxccsi.model.forward import PREDICTION_STEPS, Prediction, solve_fields
from jaxccsi.model.listening import Listening
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.model.strengths import Absorption
from jaxccsi.operators.confined import support_of
from jaxccsi.operators.interface import LowRank, Mixing, Patterns
from jaxccsi.outlines.body import Body
from jaxccsi.outlines.curves import Curve, Pieces
from jaxccsi.outlines.painting import Painting, Shares, Sites
from jaxccsi.outlines.palette import Palette
from jaxccsi.physics.staggered import to_centres

TOLERANCE = 5e-3  # of the fields. The data are corrected for it, and err by about its square

Products = Complex[np.ndarray, "frequency source rank *_column"]
Rows = Complex[np.ndarray, "frequency source row *_column"]
Profile = Callable[[Curve], Float[np.ndarray, "..."]]  # from points to (profile, point)
Values = Complex[np.ndarray, "frequency _site"]


class Entry(NamedTuple):
    """One entry of the material's tensor, with the fields that it joins."""

    sites: Sites
    along: Float[np.ndarray, " _site"]  # its slope in the mean of ε
    across: Values | None  # and in the mean of 1/ε
    pairs: list[
        tuple[np.ndarray, np.ndarray]
    ]  # (frequency, source, site) and (frequency, rank, site)

    def slopes(self, relative: np.ndarray, sites: np.ndarray | slice = slice(None)) -> np.ndarray:
        """In each layer's share, as (frequency, layer, site)."""
        slopes = self.along[sites] * relative[..., None]
        if self.across is None:
            return slopes
        return slopes + self.across[:, None, sites] / relative[..., None]

    def value(self, relative: np.ndarray, shares: Shares) -> Values:
        value = self.along * (relative @ shares)
        return value if self.across is None else value + self.across * (1 / relative @ shares)

    def heard(self, values: Values, sites: np.ndarray | slice = slice(None)) -> Products:
        return sum((a[..., sites] * values[:, None]) @ b[..., sites].mT for a, b in self.pairs)  # type: ignore[return-value]

    def heard_along(
        self, pieces: Pieces, jumps: Values, swept: Float[np.ndarray, "_piece _column"]
    ) -> Products:
        """The data of an outline's motions, given the jump of the material across each piece."""
        owners, probes = self.sites.probes(pieces)
        columns = np.add.reduceat(
            jumps[:, order := np.argsort(owners), None] * swept[order],
            np.searchsorted(owners[order], np.arange(probes.shape[0])),
            axis=1,
        )

        def probed(fields: np.ndarray) -> np.ndarray:
            return (probes @ fields.reshape(-1, fields.shape[-1]).T).T.reshape(
                *fields.shape[:2], -1
            )

        products = sum(probed(a)[:, :, None] * probed(b)[:, None] for a, b in self.pairs)
        count, sources, rank, _ = np.shape(products)
        flat = np.reshape(products, (count, sources * rank, -1)) @ columns
        return flat.reshape(count, sources, rank, -1)


@dataclass(frozen=True, eq=False)
class Receiver:
    """A problem, with each source's data in an orthonormal frame of what the domain can radiate."""

    problem: Problem
    palette: Palette
    listening: Listening
    frames: Complex[np.ndarray, "frequency source receiver row"]
    triangles: Complex[np.ndarray, "frequency source row rank"]

    @classmethod
    def of(cls, problem: Problem, palette: Palette) -> Receiver:
        listening = Listening.of(problem)
        weights = np.asarray(problem.observed(jax.numpy.ones_like(problem.scattered)))
        mixing = (weights[..., None] * np.asarray(listening.mixing)[:, None]).astype(np.complex64)
        return cls(problem, palette, listening, *np.linalg.qr(mixing))

    def relative(self, body: Body) -> Complex[np.ndarray, "frequency layer"]:
        band = np.array(self.problem.frequencies)
        curves = self.palette.curves(band)
        contrasts = np.array([np.zeros(len(curves)), *(part.maps for part in body.parts)]) @ curves
        return (self.palette.background.relative(band) + contrasts).T.astype(np.complex64)

    def solve(self, body: Body, near: Echoes | None = None) -> Echoes:
        problem, relative = self.problem.placeless, self.relative(body)
        painting = Painting.of(body, self.problem.grid)
        entries, material = _material(self.problem, painting, relative)
        rights = [own for own in (problem.incident, self.listening.excitations) if own is not None]
        limits = TOLERANCE, PREDICTION_STEPS, problem.mask.shape[1]
        solutions = [
            solve_fields(problem.green, material, right, guess, *limits)
            for right, guess in zip(rights, near.fields if near else rights, strict=True)
        ]
        fields = [solution.field for solution in solutions]
        data = _corrected(problem, material, self.listening.mixing, fields[0], fields[-1])
        absorption, worst = None, max(float(solution.residual.max()) for solution in solutions)
        if strengths := problem.strengths:
            absorption = jax.device_get(strengths.about(problem.scattered, data))
            data = strengths.recorded(problem.scattered, data)
        # A body whose solve fails explains nothing.
        errors = np.asarray(problem.scattered) - np.where(worst < 10 * TOLERANCE, gathered(data), 0)
        sent, heard = (_factors(gathered(own)) for own in (fields[0], fields[-1]))
        pairs = [[(a, b)] for a, b in zip(sent[:2], heard[:2], strict=True)]
        pairs += [list(zip(sent[2:], heard[:1:-1], strict=True))]
        entries = [e._replace(pairs=own) for e, own in zip(entries, pairs, strict=False)]
        values = [entry.value(relative, painting.shares(entry.sites)) for entry in entries]
        residual = np.einsum("fsrk,fsr->fsk", self.frames.conj(), errors)
        beyond = np.sum(np.abs(errors) ** 2, (1, 2)) - np.sum(np.abs(residual) ** 2, (1, 2))
        prediction = Prediction(fields[0], data, worst)
        return Echoes(self, prediction, fields, entries, values, residual, beyond, absorption)


@dataclass(frozen=True, eq=False)
class Echoes:
    """Exact for the body that was solved, and linearized for any other."""

    receiver: Receiver
    prediction: Prediction
    fields: list[Stack]
    entries: list[Entry]
    values: list[Values]
    solved_residual: Complex[np.ndarray, "frequency source row"]
    beyond: Float[np.ndarray, " frequency"]  # the squared misfit outside the frames
    absorption: Absorption | None

    def paint(self, body: Body) -> Painting:
        return Painting.of(body, self.receiver.problem.grid)

    def residual(self, painting: Painting) -> Rows:
        relative = self.receiver.relative(painting.body)
        change: Any = 0
        for entry, solved in zip(self.entries, self.values, strict=True):
            values = entry.value(relative, painting.shares(entry.sites)) - solved
            sites = np.flatnonzero(values.any(axis=0))
            change += entry.heard(values[:, sites], sites)
        return self.solved_residual - self._framed(np.expand_dims(change, -1))[..., 0]

    def jacobian(self, painting: Painting) -> Rows:
        body, relative = painting.body, self.receiver.relative(painting.body)
        shape = *self.receiver.triangles.shape[:2], self.receiver.triangles.shape[3]
        moved = np.zeros((*shape, body.shape_count), np.complex64)
        for (pieces, gains), (span, swept) in zip(painting.edges, painting.growths(), strict=True):
            for entry in self.entries:
                slopes = entry.slopes(relative, entry.sites.of(pieces.square))
                jumps = (slopes * gains).sum(axis=1).astype(np.complex64)
                moved[..., span] += entry.heard_along(pieces, jumps, swept)
        filled = [self.filled(painting, layer) for layer in range(1, len(body.parts) + 1)]
        return np.concatenate([self._framed(moved), *filled], axis=-1)

    def filled(
        self, painting: Painting, layer: int, profile: Profile = lambda _: np.ones(1)
    ) -> Rows:
        """The data of each map of one layer's material, times each of some profiles."""
        receiver, products = self.receiver, []
        own = receiver.relative(painting.body)[:, layer, None]
        for entry in self.entries:
            share = painting.shares(entry.sites)[layer]
            sites = np.flatnonzero(np.abs(share) > 1e-4)
            slope = entry.along[sites] - (
                0 * own if entry.across is None else entry.across[:, sites] / own**2
            )
            weights = np.atleast_2d(profile(entry.sites.points(painting.grid)[sites]))
            values = share[sites] * slope * weights[:, None].astype(np.float32)
            products.append(np.stack([entry.heard(each, sites) for each in values], axis=-1))
        curves = receiver.palette.curves(np.array(receiver.problem.frequencies)).T
        rows = self._framed(np.sum(products, axis=0))[..., None, :] * curves[:, None, None, :, None]
        return rows.reshape(*rows.shape[:3], -1).astype(np.complex64)

    def blame(self, scales: Float[np.ndarray, " frequency"], radius: float) -> np.ndarray:
        """Roughly how much of the residual a disk about each cell could explain."""
        problem, triangles = self.receiver.problem, self.receiver.triangles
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
        rows = self.receiver.triangles @ products
        if self.absorption is None:
            return rows
        return np.asarray(self.absorption.of_rows(rows, self.receiver.frames))


def _material(
    problem: Problem, painting: Painting, relative: Complex[np.ndarray, "frequency layer"]
) -> tuple[list[Entry], Material]:
    """The diagonal on each component's nodes, and in TE the coupling on the cells."""
    physics, grid, dtype = problem.physics, problem.grid, problem.incident.dtype
    places = [
        Sites(physics.field_shape(grid)[1:], offset, not physics.is_vector)
        for offset in physics.offsets
    ]
    entries, values = [], []
    for index, sites in enumerate(places + [Sites(grid.shape)] * physics.is_vector):
        shares, is_diagonal = painting.shares(sites), index < len(places)
        value = (relative - relative[:, :1]) @ shares * is_diagonal
        entry = Entry(sites, np.ones(shares.shape[1], np.float32), None, [])
        if physics.is_vector:
            turned = painting.directions(sites)
            normal = ((1 + turned.real, 1 - turned.real, turned.imag)[index] / 2).astype(np.float32)
            harmonic = 1 / (1 / relative @ shares)
            value = value + normal * (harmonic - relative @ shares)
            entry = entry._replace(along=is_diagonal - normal, across=-normal * harmonic**2)
        entries.append(entry)
        values.append(value.reshape(len(value), 1, 1, *sites.shape).astype(dtype))
    diagonal = np.concatenate(values[: len(places)], axis=2) * support_of(grid, physics)
    coupling = [
        own * grid.inside for own in values[len(places) :] if not problem.green.solves_directly
    ]
    return entries[: len(places) + len(coupling)], Material(*jax.device_put([diagonal, *coupling]))


def _factors(field: np.ndarray) -> list[np.ndarray]:
    """Each component on its nodes, and of a vector then on the cells."""
    parts = [*np.moveaxis(field, 2, 0), *(to_centres(field, 2) if field.shape[2] > 1 else [])]
    # Sites come first in memory, since the search picks them.
    by_site = (np.moveaxis(own.reshape(*own.shape[:2], -1), -1, 0) for own in parts)
    return [np.moveaxis(np.array(own, np.complex64, order="C"), 0, -1) for own in by_site]


@Program
def _corrected(
    problem: Problem, material: Material, mixing: Mixing, field: Stack, patterns: Patterns
) -> Data:
    """What the solve left over radiates to the receivers through the body, by reciprocity."""
    sources = material(field)
    left_over = material(problem.incident + problem.green(sources) - field)
    return problem.radiate(sources) + problem.observed(LowRank(mixing, patterns)(left_over))
