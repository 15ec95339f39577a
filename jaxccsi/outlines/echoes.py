"""The data of a body: by a forward solve, and linearized in the material about one.

A search can then try many bodies for the price of one solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter

from jaxccsi.core.arrays import Data, Stack
from jaxccsi.core.processes import gathered
from jaxccsi.core.programs import Program
from jaxccsi.model.equation import Equation
from jaxccsi.model.forward import PREDICTION_STEPS, Prediction
from jaxccsi.model.listening import Listening
from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.model.readings import Readings
from jaxccsi.model.strengths import Absorption
from jaxccsi.operators.interface import LowRank, Mixing, Operator, Patterns
from jaxccsi.outlines.body import Body
from jaxccsi.outlines.curves import Curve
from jaxccsi.outlines.painting import Painting
from jaxccsi.outlines.palette import Palette
from jaxccsi.outlines.tensor import Entry, Products, Relative, Values, tensor, with_fields

TOLERANCE = 5e-3  # of the fields. The data are corrected for it, and err by about its square

Rows = Complex[np.ndarray, "frequency source row *_column"]
Profile = Callable[[Curve], Float[np.ndarray, "..."]]  # from points to (profile, point)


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
