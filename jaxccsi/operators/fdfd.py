"""G by a sparse FDFD solve on the host, differentiable through a custom VJP."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Complex, Float, Int
from threadpoolctl import ThreadpoolController

from jaxccsi import host
from jaxccsi.geometry import Grid, Points, complex_permittivity
from jaxccsi.limits import require_memory, usable_cores
from jaxccsi.operators import yee
from jaxccsi.operators.helmholtz import PML_CELLS, Factors, Helmholtz
from jaxccsi.operators.interface import Reciprocal
from jaxccsi.phantoms import Phantom
from jaxccsi.shapes import Stack

Keys = Int[Array | np.ndarray, " frequency"]
ExtraContrast = Complex[Array, "frequency 1 component x y"] | None


class SparseSolve(Reciprocal):
    """G = A⁻¹, factorized once per frequency. The factors are freed with the operator."""

    keys: Keys

    @classmethod
    def build(
        cls,
        grid: Grid,
        frequencies: Float[np.ndarray, " frequency"],
        background: Phantom,
        polarization: str,
        dtype: np.dtype,
        antennas: Points | None = None,
    ) -> SparseSolve:
        """``antennas`` extends the FDFD grid beyond the imaging domain to enclose them."""
        outer, window = _enclosing(grid, polarization, antennas)
        cells = math.prod(outer.shape)
        require_memory(
            len(frequencies) * cells * (8 * math.log2(cells) * (dtype.itemsize + 4) + 500),
            f"Factorizing {outer}",
            "Use larger cells or fewer frequencies.",
        )
        nx, ny = outer.shape
        axes = yee.positions(outer, polarization)
        materials = np.stack([background.means(x[:nx], y[:ny], grid.cell) for x, y in axes], axis=1)
        factors = []
        for frequency in frequencies:
            permittivity = complex_permittivity(materials[0], materials[1], frequency)
            system = Helmholtz(outer, frequency, background.background, permittivity, window)
            factors.append(Factors(system, dtype))
        return cls(host.keep(factors))

    def __call__(self, values: Stack) -> Stack:
        return solve(self.keys, None, values)


@jax.custom_vjp
def solve(keys: Keys, contrast: ExtraContrast, sources: Stack) -> Stack:
    """(A − χ)⁻¹ j. Without a contrast, it and its VJP use the stored factors."""
    result = jax.ShapeDtypeStruct(sources.shape, sources.dtype)
    # pure_callback copies large arguments on a thread of XLA's CPU pool, and hangs if none is free.
    in_place = buffer_callback(_on_host_in_place, result, vmap_method="sequential")
    by_copy = partial(jax.pure_callback, _on_host, result, vmap_method="sequential")
    return lax.platform_dependent(keys, contrast, sources, cpu=in_place, default=by_copy)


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


def _on_host_in_place(context: Any, result: Any, *arguments: Any) -> None:
    np.asarray(result)[...] = _on_host(*arguments)


def _on_host(keys: Keys, contrast: ExtraContrast, sources: Stack) -> np.ndarray:
    key_list, stack = np.asarray(keys), np.asarray(sources)
    extra = None if contrast is None else np.asarray(contrast)

    def one(frequency: int) -> np.ndarray:
        factors = host.fetch(key_list[frequency])
        if extra is not None:
            # SuperLU leaks factors that another thread frees, so these stay within this call.
            factors = Factors(factors.system, factors.dtype, extra[frequency, 0])
        return factors.green(stack[frequency])

    # SuperLU's products are too small for threaded BLAS, so the threads go to the frequencies.
    workers = min(len(stack), usable_cores())
    with _blas().limit(limits=1), ThreadPoolExecutor(workers) as pool:
        return np.stack(list(pool.map(one, range(len(stack)))))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _enclosing(
    grid: Grid, polarization: str, antennas: Points | None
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
    shape = yee.field_shape(grid, polarization)
    component, x, y = np.indices(shape).reshape(3, -1)
    return outer, np.ravel_multi_index((component, x - low[0], y - low[1]), (shape[0], nx, ny))
