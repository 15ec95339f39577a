"""The contrast as the field components see it, with sub-cell averaging for phantoms."""

from __future__ import annotations

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxccsi.core.arrays import Stack
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Diagonal
from jaxccsi.physics import staggered
from jaxccsi.scene.materials import complex_permittivity
from jaxccsi.scene.phantoms import SUBCELL_POINTS, Phantom


class Material(eqx.Module):
    """The map from e to j: a symmetric tensor, whose off-diagonal part only TE can have."""

    diagonal: Diagonal
    coupling: Complex[Array, "frequency 1 x y"] | None = None

    def __call__(self, field: Stack) -> Stack:
        sources = self.diagonal * field
        return (
            sources if self.coupling is None else sources + staggered.couple(self.coupling, field)
        )


def averaged(problem: Problem, phantom: Phantom, known: Phantom) -> Material:
    """The contrast of ``phantom`` painted over the ``known`` background.

    In a cell that an interface cuts, the permittivity is the arithmetic mean along the interface
    and the harmonic mean across it.
    """
    whole = Phantom([*known.shapes, *phantom.shapes], known.background)
    grid, frequencies = problem.grid, np.array(problem.frequencies)

    def tensor(x: np.ndarray, y: np.ndarray) -> Complex[np.ndarray, "entry frequency x y"]:
        return np.moveaxis(whole.average(x, y, grid.cell, partial(_tensor, frequencies)), 0, 2)

    diagonal = []
    for component, (x, y) in enumerate(problem.physics.positions(grid)):
        own = tensor(x, y)[component] if problem.physics.is_vector else _mean(whole, x, y, problem)
        diagonal.append(own - _mean(known, x, y, problem))
    stack = partial(jnp.asarray, dtype=problem.incident.dtype)
    coupling = stack(tensor(grid.x, grid.y)[2][:, None]) if problem.physics.is_vector else None
    return Material(stack(np.stack(diagonal, axis=1)[:, None]), coupling)


def _mean(
    phantom: Phantom, x: np.ndarray, y: np.ndarray, problem: Problem
) -> Complex[np.ndarray, "frequency x y"]:
    permittivity, conductivity = phantom.means(x, y, problem.grid.cell)
    return complex_permittivity(
        permittivity, conductivity, np.array(problem.frequencies)[:, None, None]
    )


def _tensor(
    frequencies: Float[np.ndarray, " frequency"], samples: Float[np.ndarray, "2 y sample"]
) -> Complex[np.ndarray, "entry frequency y"]:
    """ε_xx, ε_yy and ε_xy of a column of cells."""
    permittivity, conductivity = samples.mean(axis=-1)
    along = complex_permittivity(permittivity, conductivity, frequencies[:, None])
    tensor = np.stack([along, along, 0 * along])
    cut = np.ptp(samples, axis=-1).any(axis=0)
    values = complex_permittivity(samples[0, cut], samples[1, cut], frequencies[:, None, None])
    excess = 1 / np.mean(1 / values, axis=-1) - along[:, cut]
    # The first moment of the material in a cell points across the interface.
    moment = np.abs(values[0] - values[0, :, :1]) @ SUBCELL_POINTS
    nx, ny = (moment / np.linalg.norm(moment, axis=-1, keepdims=True).clip(min=1e-300)).T
    tensor[:, :, cut] += np.stack([nx * nx, ny * ny, nx * ny])[:, None] * excess
    return tensor
