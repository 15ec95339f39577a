"""The domain as a few hundred blocks of cells, on which a dense Jacobian is affordable."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Shaped

from jaxccsi.model.problem import Problem
from jaxccsi.physics import staggered

MOST_BLOCKS = 500
Fields = Complex[np.ndarray, "_field component *node"]


class Blocks(NamedTuple):
    problem: Problem
    size: int  # cells along a side
    active: Bool[np.ndarray, " block"]  # those with an unknown cell

    @classmethod
    def of(cls, problem: Problem) -> Blocks:
        inside = problem.grid.inside
        size = math.ceil((inside.sum() / MOST_BLOCKS) ** (1 / inside.ndim))
        return cls(problem, size, blocked(inside[None], size).sum(axis=(1, 2)) > 0)

    @property
    def shape(self) -> list[int]:
        return [-(-count // self.size) for count in self.problem.grid.shape]

    def products(self, first: Fields, second: Fields) -> Complex[np.ndarray, "first second block"]:
        """Of each pair of fields, summed over each active block."""
        a, b = (blocked(self._centred(own), self.size)[self.active] for own in (first, second))
        return (a @ b.mT).transpose(1, 2, 0)

    def _centred(self, stack: Fields) -> np.ndarray:
        """(field, *cell, component), zero outside the domain."""
        physics = self.problem.physics
        parts = (
            staggered.to_centres(stack, physics.dimension) if physics.is_vector else [stack[:, 0]]
        )
        return np.stack(parts, axis=-1) * self.problem.grid.inside[..., None]


def blocked(values: np.ndarray, size: int) -> Shaped[np.ndarray, "block field member"]:
    """From (field, *cell) or, if complex, (field, *cell, component)."""
    values = values if np.iscomplexobj(values) else values[..., None]
    counts = values.shape[1:-1]
    padded = np.pad(values, [(0, 0), *((0, -count % size) for count in counts), (0, 0)])
    split = padded.reshape(
        len(values), *(n for count in padded.shape[1:-1] for n in (count // size, size)), -1
    )
    outer, inner = (range(first, 2 * len(counts) + 1, 2) for first in (1, 2))
    return split.transpose(*outer, 0, *inner, -1).reshape(
        -1, len(values), size ** len(counts) * values.shape[-1]
    )
