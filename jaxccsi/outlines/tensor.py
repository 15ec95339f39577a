"""A painted body as the field components see it, and the data's slopes in that.

Where an interface cuts a site, the field along it sees the mean of ε, and the flux across it the
mean of 1/ε. Both are continuous there, so the data stay nearly linear in those two means while an
outline moves.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.operators.confined import support_of
from jaxccsi.outlines.curves import Pieces
from jaxccsi.outlines.painting import Painting, Shares, Sites
from jaxccsi.physics.staggered import to_centres

Relative = Complex[np.ndarray, "frequency _layer"]  # the background's ε, and then the parts'
Values = Complex[np.ndarray, "frequency _site"]
Fields = Complex[np.ndarray, "frequency _antenna _site"]
Products = Complex[np.ndarray, "frequency source rank *_column"]
Chosen = Int[np.ndarray, " _site"]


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
