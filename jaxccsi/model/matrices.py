"""The operators of a problem that a user gives as dense matrices."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.core.precision import complex_dtype
from jaxccsi.operators.assembly import Assembly
from jaxccsi.operators.interface import Dense
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements


def from_dense(
    frequencies: ArrayLike,
    green: ArrayLike,
    phi: ArrayLike,
    incident: ArrayLike,
    scattered: ArrayLike,
    mask: Bool[np.ndarray, "frequency source receiver"] | None,
    grid: Grid | None,
    precision: str | None,
) -> tuple[Assembly, Measurements, Grid]:
    count, sources, receivers = np.shape(scattered) if np.ndim(scattered) == 3 else (0, 0, 0)
    grid = grid or Grid.square(1.0, math.isqrt(np.shape(green)[-1]))
    cells, shape = math.prod(grid.shape), (1, *grid.shape)
    for name, array, rows in (
        ("green", green, cells),
        ("phi", phi, receivers),
        ("incident", incident, sources),
    ):
        if np.shape(array) != (count, rows, cells) or not np.isfinite(array).all():
            raise InputError(
                f"For {grid} and scattered of shape {np.shape(scattered)}, {name} must be "
                f"finite and of shape {(count, rows, cells)}. It has shape {np.shape(array)}."
            )
    if np.any(np.diff(np.ravel(frequencies)) <= 0):
        raise InputError("Give the frequencies, and the matrices with them, in ascending order.")
    nowhere = np.zeros((sources, 2)), np.zeros((receivers, 2))
    data = Measurements(np.ravel(frequencies), *nowhere, scattered, "tm", mask=mask)  # type: ignore[arg-type]
    dtype, scale = complex_dtype(precision), float(np.abs(incident).max()) or 1.0
    assembly = Assembly(
        Dense(jnp.asarray(green, dtype), shape, shape),
        Dense(jnp.asarray(phi, dtype), shape, (receivers,)),
        (np.reshape(incident, (count, sources, *shape)) / scale).astype(dtype).__getitem__,
        scale,
    )
    return assembly, data, grid
