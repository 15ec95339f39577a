"""A phantom as the field components see it, averaged within each cell."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.model.material import Material
from jaxccsi.model.problem import Problem
from jaxccsi.physics import staggered
from jaxccsi.scene.materials import complex_permittivity
from jaxccsi.scene.phantoms import SUBCELL_POINTS, Phantom

Nodes = Sequence[Float[np.ndarray, " _node"]]


def averaged(problem: Problem, phantom: Phantom, known: Phantom) -> Material:
    """The contrast of ``phantom`` painted over the ``known`` background.

    In a cell that an interface cuts, the permittivity is the arithmetic mean along the interface
    and the harmonic mean across it.
    """
    whole = Phantom([*known.shapes, *phantom.shapes], known.background)
    grid, physics, frequencies = problem.grid, problem.physics, np.array(problem.frequencies)

    def sampled(scene: Phantom, axes: Nodes, entries: list[tuple[int, int]]) -> np.ndarray:
        """(frequency, entry, *node) of the tensor; with no entries, of the plain mean."""
        if not scene.shapes:
            return scene.background.relative(frequencies).reshape(-1, 1, *[1] * len(axes))
        bands = frequencies[:, None] if scene.is_dispersive else frequencies[None]
        reducers = [
            (scene.at_frequency(b[0]), partial(_tensor, b, entries, len(axes))) for b in bands
        ]
        return np.concatenate([own.reduced(axes, grid.cell, reduce) for own, reduce in reducers])

    diagonal = [
        sampled(whole, axes, [(index, index)] * physics.is_vector) - sampled(known, axes, [])
        for index, axes in enumerate(physics.positions(grid))
    ]
    shape = len(frequencies), *physics.field_shape(grid)
    parts = [np.broadcast_to(np.concatenate(diagonal, axis=1), shape)]
    if physics.is_vector and whole.shapes:
        parts.append(sampled(whole, grid.axes, staggered.pairs(physics.dimension)))
    return Material(
        *jax.device_put([part[:, None].astype(problem.incident.dtype) for part in parts])
    )


def _tensor(
    frequencies: Float[np.ndarray, " frequency"],
    entries: list[tuple[int, int]],
    dimension: int,
    samples: Float[np.ndarray, "2 cell sample"],
) -> Complex[np.ndarray, "frequency entry cell"]:
    permittivity, conductivity = samples.mean(axis=-1)
    along = complex_permittivity(permittivity, conductivity, frequencies[:, None])
    if not entries:
        return along[:, None]
    tensor = np.stack([along * (a == b) for a, b in entries], axis=1)
    cut = np.ptp(samples, axis=-1).any(axis=0)
    values = complex_permittivity(samples[0, cut], samples[1, cut], frequencies[:, None, None])
    excess = 1 / np.mean(1 / values, axis=-1) - along[:, cut]
    # The first moment of the material in a cell points across the interface.
    moment = np.abs(values[0] - values[0, :, :1]) @ SUBCELL_POINTS[dimension]
    normal = (moment / np.linalg.norm(moment, axis=-1, keepdims=True).clip(min=1e-300)).T
    tensor[:, :, cut] += np.stack([normal[a] * normal[b] for a, b in entries]) * excess[:, None]
    return tensor
