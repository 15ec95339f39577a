"""G = A⁻¹ by a sparse FDFD solve on the host, differentiable through a custom VJP.

With k₀ the wavenumber in vacuum and ε_b the background's permittivity, the scattered field of the
contrast sources j solves

    A e = j,    A = ∇×∇×/k₀² − ε_b,

on a Yee grid within an absorbing layer. In a contrast χ the matrix is A − χ. It is complex
symmetric, so for e = (A − χ)⁻¹ j and a cotangent ē, the reverse pass is one more solve with it:

    j̄ = (A − χ)⁻¹ ē,    χ̄ = Σ over the sources of j̄ e.

``helmholtz.Factors`` assembles and factorizes it.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxccsi.base.arrays import Stack
from jaxccsi.base.devices import on_host
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.base.resources import require_memory
from jaxccsi.forward.helmholtz import PML_CELLS, Factors, Helmholtz
from jaxccsi.forward.hosted import Hosted, Keys, fetch
from jaxccsi.forward.operators import Diagonal, Operator, Reciprocal
from jaxccsi.physics.polarizations import Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import complex_permittivity
from jaxccsi.scene.phantoms import Phantom

ExtraContrast = Diagonal | None


@jax.custom_vjp
def solve(keys: Keys, contrast: ExtraContrast, sources: Stack) -> Stack:
    """(A − χ)⁻¹ j. Without a contrast, it and its VJP use the stored factors."""
    return on_host(_on_host, sources, keys, contrast, sources)


def _forward(
    keys: Keys, contrast: ExtraContrast, sources: Stack
) -> tuple[Stack, tuple[Keys, ExtraContrast, Stack | None]]:
    field = solve(keys, contrast, sources)
    return field, (keys, contrast, None if contrast is None else field)


def _backward(
    saved: tuple[Keys, ExtraContrast, Stack | None], cotangent: Stack
) -> tuple[None, ExtraContrast, Stack]:
    keys, contrast, field = saved
    # JAX asks for the transpose, and the matrix is symmetric.
    adjoint_field = solve(keys, contrast, cotangent)
    in_medium = None if field is None else (adjoint_field * field).sum(axis=1, keepdims=True)
    return None, in_medium, adjoint_field


solve.defvjp(_forward, _backward)


def _on_host(keys: Any, contrast: Any, sources: Any) -> np.ndarray:
    stored, stack = fetch(keys), np.asarray(sources)
    extra = None if contrast is None else np.asarray(contrast)

    def one(frequency: int) -> np.ndarray:
        factors = stored[frequency]
        if extra is not None:
            factors = Factors(factors.system, factors.dtype, extra[frequency, 0])
        return factors.green(stack[frequency])

    return np.stack(on_all_cores(one, zip(range(len(stack)))))


class SparseSolve(Reciprocal):
    """G = A⁻¹, factorized once per frequency. The factors are freed with the operator."""

    factorized: Hosted

    @classmethod
    def build(
        cls,
        grid: Grid,
        frequencies: Float[np.ndarray, " frequency"],
        background: Phantom,
        physics: Physics,
        dtype: np.dtype,
        antennas: Points | None = None,
    ) -> SparseSolve:
        """``antennas`` extends the FDFD grid beyond the imaging domain to enclose them."""
        outer, window = _enclosing(grid, physics, antennas)
        cells = math.prod(outer.shape)
        require_memory(
            len(frequencies) * cells * (8 * math.log2(cells) * (dtype.itemsize + 4) + 500),
            f"Factorizing {outer}",
            "Use larger cells or fewer frequencies.",
        )
        nx, ny = outer.shape
        axes = [(x[:nx], y[:ny]) for x, y in physics.positions(outer)]

        @cache
        def materials(frequency: float) -> np.ndarray:
            plain = background.at_frequency(frequency)
            return np.stack([plain.cell_means(nodes, grid.cell) for nodes in axes], axis=1)

        factors = []
        for frequency in frequencies:
            layers = materials(frequency if background.is_dispersive else frequencies[0])
            permittivity = complex_permittivity(layers[0], layers[1], frequency)
            system = Helmholtz(outer, frequency, background, permittivity, window)
            factors.append(Factors(system, dtype))
        return cls(Hosted.of(factors))

    def __call__(self, values: Stack) -> Stack:
        return solve(self.factorized.keys, None, values)

    @property
    def solves_directly(self) -> bool:
        return True

    def in_contrast(self, contrast: Diagonal, sources: Stack) -> Stack:
        return solve(self.factorized.keys, contrast, sources)


def factorized_scene(green: Operator) -> Phantom | None:
    """The background with its known objects, if G is a sparse solve."""
    nodes = jax.tree.leaves(green, is_leaf=lambda node: isinstance(node, Hosted))
    return next((node.objects[0].system.scene for node in nodes if isinstance(node, Hosted)), None)


def _enclosing(
    grid: Grid, physics: Physics, antennas: Points | None
) -> tuple[Grid, Int[np.ndarray, " unknown"]]:
    """The FDFD grid, and the flat indices in it of the imaging grid's field components."""
    low, high = np.full(2, -1), np.array(grid.shape) + 2
    if antennas is not None:
        cells = (antennas - (grid.x_min, grid.y_min)) / grid.cell
        low = np.minimum(low, np.floor(cells.min(axis=0)).astype(int) - 4)
        high = np.maximum(high, np.ceil(cells.max(axis=0)).astype(int) + 4)
    low, high = low - PML_CELLS, high + PML_CELLS
    nx, ny = (high - low).tolist()
    outer = Grid(
        grid.x_min + low[0] * grid.cell, grid.y_min + low[1] * grid.cell, grid.cell, (nx, ny)
    )
    shape = physics.field_shape(grid)
    component, x, y = np.indices(shape).reshape(3, -1)
    return outer, np.ravel_multi_index((component, x - low[0], y - low[1]), (shape[0], nx, ny))
