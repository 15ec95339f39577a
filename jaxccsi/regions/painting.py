"""A body on the grid: each part's share of each site, and how the outlines move those shares."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse
from scipy.ndimage import gaussian_filter

from jaxccsi.regions import curves
from jaxccsi.regions.body import Body
from jaxccsi.scene.grid import Grid

FINE = 4  # squares along a cell's side; the parts cover one another square by square
NORMAL_REACH = 0.6  # cells, over which an interface's direction is averaged

Shares = Float[np.ndarray, "_layer _site"]  # the background's first, and then the parts'


class Sites(NamedTuple):
    """Points a cell apart, shifted from the cells' centres by ``offset``, as a component's are.

    Each takes the mean over a cell around it. Smooth ones weigh by Keys' cubic instead, which
    leaves a scalar field far less error; a mean of 1/ε could not bear its negative weights.
    """

    shape: tuple[int, ...]
    offset: tuple[float, ...] = (0.0, 0.0)
    is_smooth: bool = False

    def of(self, squares: Int[np.ndarray, "2 square"]) -> Int[np.ndarray, " square"]:
        x, y = (squares - (FINE * np.array(self.offset)[:, None]).astype(int)) // FINE
        return x * self.shape[1] + y

    def points(self, grid: Grid) -> curves.Curve:
        x, y = np.indices(self.shape).reshape(2, -1) + 0.5 + np.array(self.offset)[:, None]
        return complex(*grid.corner) + grid.cell * (x + 1j * y)

    def weights(
        self, axis: int, places: Float[np.ndarray, " place"]
    ) -> Float[np.ndarray, "_site place"]:
        """Of each site along an axis, at places that are counted in squares."""
        gaps = np.abs(
            places / FINE - 0.5 - self.offset[axis] - np.arange(self.shape[axis])[:, None]
        )
        near, far = (1.5 * gaps - 2.5) * gaps**2 + 1, -0.5 * (gaps - 1) * (gaps - 2) ** 2
        weights = np.select([gaps < 1, gaps < 2], [near, far]) if self.is_smooth else gaps < 0.5
        return weights.astype(np.float32)

    def probes(self, pieces: curves.Pieces) -> tuple[Int[np.ndarray, " _piece"], sparse.csr_array]:
        """A few points to take the fields at: each piece's, and their weights on the sites."""
        groups = pieces.place.astype(int) if self.is_smooth else self.of(pieces.square)
        distinct, owners = np.unique(groups, return_inverse=True)
        rows, size = np.arange(len(distinct)), (len(distinct), math.prod(self.shape))
        if not self.is_smooth:
            return owners, sparse.csr_array(
                (np.ones(len(rows), np.float32), (rows, distinct)), size
            )
        lengths, weights, nodes = np.abs(pieces.step) + 1e-12, [], []
        for axis, along in enumerate((pieces.middle.real, pieces.middle.imag)):
            places = np.bincount(owners, lengths * along) / np.bincount(owners, lengths)
            first = (places / FINE - 1.5).astype(int).clip(0, self.shape[axis] - 4)
            nodes.append(first + np.arange(4)[:, None])
            weights.append(self.weights(axis, places)[nodes[-1], rows])
        columns, values = (
            nodes[0][:, None] * self.shape[1] + nodes[1],
            weights[0][:, None] * weights[1],
        )
        return owners, sparse.csr_array(
            (values.ravel(), (np.tile(rows, 16), columns.ravel())), size
        )


class Edge(NamedTuple):
    pieces: curves.Pieces
    gains: Float[np.ndarray, "layer piece"]  # of each layer's share, as the part grows there


@dataclass(frozen=True, eq=False)
class Painting:
    grid: Grid
    body: Body
    fine: Float[np.ndarray, "layer x y"]
    edges: list[Edge]
    _shares: dict[Sites, Shares] = field(default_factory=dict)

    @classmethod
    def of(cls, body: Body, grid: Grid) -> Painting:
        shape, count = tuple(FINE * count for count in grid.shape), len(body.parts)
        fine = np.zeros((count + 1, *shape), np.float32)
        fine[0], edges = 1, []  # type: ignore[var-annotated]
        for layer, outline in enumerate(body.outlines(), 1):
            points = (outline - complex(*grid.corner)) * (FINE / grid.cell)
            x, y = np.clip([points.real, points.imag], 0.01, np.array(shape)[:, None] - 0.01)
            pieces = curves.cut(x + 1j * y)
            cover = curves.coverage(pieces, shape)
            for earlier in edges:
                earlier.gains[:] *= 1 - cover[*earlier.pieces.square]
            gains = (np.arange(count + 1) == layer)[:, None] - fine[:, *pieces.square]
            is_cut = np.abs(cover[*pieces.square] - 0.5) < 0.5 - 1e-6  # not in a loop of its own
            edges.append(Edge(pieces, gains * is_cut / FINE**2))
            fine[:layer] *= 1 - cover
            fine[layer] = cover
        return cls(grid, body, fine, edges)

    def shares(self, sites: Sites) -> Shares:
        if sites not in self._shares:
            x, y = (_averaging(sites, axis, self.fine.shape[1 + axis]) for axis in (0, 1))
            parts = [(y @ (x @ layer).T).T.ravel() for layer in self.fine[1:]]
            parts = np.reshape(parts, (len(parts), math.prod(sites.shape))).astype(np.float32)  # type: ignore[assignment]
            self._shares[sites] = np.vstack([1 - np.sum(parts, axis=0), parts])
        return self._shares[sites]

    def directions(self, sites: Sites) -> Complex[np.ndarray, " site"]:
        """n², with n the complex normal of the interfaces nearby; shorter where they disagree."""
        sums = np.zeros((2, np.prod(sites.shape)), complex)
        for pieces, gains in self.edges:
            weights = np.abs(pieces.step) * np.abs(gains).sum(axis=0)
            turned = -np.exp(2j * np.angle(pieces.step))
            np.add.at(sums.T, sites.of(pieces.square), np.column_stack([weights * turned, weights]))
        sums = gaussian_filter(sums.reshape(2, *sites.shape), NORMAL_REACH, axes=(1, 2))
        return (sums[0] / (sums[1].real + 1e-12)).ravel()

    def growths(self) -> list[tuple[slice, Float[np.ndarray, "_piece _parameter"]]]:
        """For each edge, the parameters that move it, and the squares that each piece sweeps."""
        found = []
        for (pieces, _), (span, motion) in zip(self.edges, self.body.motions(), strict=True):
            before = pieces.place.astype(int) % motion.shape[1]
            share = (pieces.place % 1)[:, None]
            moved = (1 - share) * motion.T[before] + share * motion.T[
                (before + 1) % motion.shape[1]
            ]
            swept = (moved.conj() * pieces.step[:, None]).imag * (FINE / self.grid.cell)
            found.append((span, swept.astype(np.float32)))
        return found


@lru_cache(maxsize=16)
def _averaging(sites: Sites, axis: int, squares: int) -> sparse.csr_array:
    return sparse.csr_array(sites.weights(axis, np.arange(squares) + 0.5) / FINE)
