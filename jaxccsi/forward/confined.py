"""G on part of a grid, and within a metal wall."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxccsi.base.arrays import Stack, real_dtype
from jaxccsi.forward.coarse import Coarse
from jaxccsi.forward.operators import Diagonal, Operator, Patterns, Reciprocal, combined, projected
from jaxccsi.forward.stencil import Stencil
from jaxccsi.physics.antennas import Space
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

Support = Bool[np.ndarray, "component *node"]
TOLERANCE = 1e-7  # of the strongest standing wave's echo


class Confined(Reciprocal):
    """G between the nodes of the unknown cells, plus the echo of a wall if there is one."""

    free: Operator
    support: Float[Array, "frequency 1 component *node"]
    modes: Patterns | None  # the echo of j is Σ mode · (modeᵀ j)

    @classmethod
    def build(cls, free: Operator, grid: Grid, data: Measurements, dtype: np.dtype) -> Operator:
        if grid.region is None and data.enclosure is None:
            return free
        support = support_of(grid, PHYSICS[data.polarization])
        stacked = np.broadcast_to(support, (len(data.frequencies), 1, *support.shape))
        modes = _modes(grid, data, support).astype(dtype) if data.enclosure else None
        return cls(free, *jax.device_put((stacked.astype(real_dtype(dtype)), modes)))

    @property
    def divisible(self) -> bool:
        return self.free.divisible

    @property
    def solves_directly(self) -> bool:
        return self.free.solves_directly and self.modes is None

    @property
    def coarse(self) -> Coarse | None:
        return self.free.coarse

    @property
    def stencil(self) -> Stencil | None:
        return self.free.stencil

    def in_contrast(self, contrast: Diagonal, sources: Stack) -> Stack:
        return self.support * self.free.in_contrast(self.support * contrast, self.support * sources)

    def __call__(self, values: Stack) -> Stack:
        field = self.support * self.free(self.support * values)
        if self.modes is None:
            return field
        return field + combined(projected(values, self.modes), self.modes)


def support_of(grid: Grid, physics: Physics) -> Support:
    """The nodes that an unknown cell reaches; all of them, on a grid without a region."""
    if grid.region is None:
        return np.ones(physics.field_shape(grid), bool)
    return physics.to_components(grid.inside.astype(float)) > 0


def nodes_of(grid: Grid, physics: Physics, support: Support) -> list[Points]:
    """The positions of each component's supported nodes."""
    return [
        mesh(*axes)[supported]
        for axes, supported in zip(physics.positions(grid), support, strict=True)
    ]


def _modes(
    grid: Grid, data: Measurements, support: Support
) -> Complex[np.ndarray, "frequency mode ..."]:
    nodes = nodes_of(grid, PHYSICS[data.polarization], support)
    walls = [space.wall for space in Space.of(data) if space.wall]
    highest = [wall.highest(*[np.concatenate(nodes)] * 2) for wall in walls]
    modes = np.zeros((len(walls), 2 * max(highest) + 1, *support.shape), complex)
    for stack, wall, order, frequency in zip(modes, walls, highest, data.frequencies, strict=True):
        parts = [wall.fields(points, order)[index] for index, points in enumerate(nodes)]
        waves = np.sqrt(-0.25j) * vacuum_wavenumber(frequency) * grid.cell * np.concatenate(parts).T
        stack[: len(waves), support] = waves[np.argsort(-np.linalg.norm(waves, axis=1))]
    echoes = np.linalg.norm(modes.reshape(*modes.shape[:2], -1), axis=-1) ** 2
    return modes[:, : (echoes > TOLERANCE * echoes[:, :1]).sum(axis=1).max()]
