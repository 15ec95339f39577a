"""The scalar field equation on a few hundred cosines, where it can be solved directly.

G damps every wave that is much shorter than the background's. So these modes hold nearly all of the
multiple scattering, and a Krylov solver that corrects for it needs a fraction of the steps.

The real and the imaginary part go separately, since XLA multiplies real matrices much faster.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Bool, Complex, Float
from scipy.linalg import get_lapack_funcs

from jaxccsi.base.arrays import Stack, contract, real_dtype
from jaxccsi.base.devices import map_matrices

Matrices = Complex[Any, "frequency mode mode"]  # NumPy's or JAX's

SMALLEST = 2000  # cells, below which steps are cheaper than the direct solve
MODE_COUNTS = (256, 400, 576, 1024)  # few, so that similar problems share compiled programs
MOST_PER_AXIS = 64  # along a narrow strip, the pairs of more would fill the memory
REACH = 1.45  # of the modes' wavenumbers, against the background's
DENSEST = 1.5  # times the contrast whose waves are as short as the shortest mode
HEADROOM = 0.1  # the solve amplifies rounding errors by about |G χ|², and stalls near 0.3


Bases = tuple[Float[Array, "..."], ...]  # each (node, mode)


class Coarse(eqx.Module):
    stiffness: Matrices  # the inverse of G between the modes
    limits: Float[Any, " frequency"]  # of |χ|, beyond which rounding would spoil the solve
    modes: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, kernels: Complex[np.ndarray, "frequency x y"], phase: float) -> Coarse | None:
        """None where it would not pay. ``phase`` is that of the shortest wave across one cell."""
        _, width, height = kernels.shape
        cells = width * height
        enough = [count for count in MODE_COUNTS if count >= cells * (REACH * phase / np.pi) ** 2]
        if cells < SMALLEST or not enough or 4 * enough[0] > cells:
            return None
        share = math.sqrt(enough[0] / cells)
        modes = math.ceil(share * width), math.ceil(share * height)
        if max(modes) > MOST_PER_AXIS:
            return None
        x, y = _axes(kernels, modes)
        green = _between_modes(x.correlations @ kernels @ y.correlations.T, modes)
        gains = np.abs(green).max(axis=(1, 2))
        limits = HEADROOM / np.sqrt(np.finfo(gains.dtype).eps) / gains
        return cls(*jax.device_put((_inverse(green), limits)), modes)  # type: ignore[call-arg]

    def holds(self, contrast: Complex[Any, "frequency x y"]) -> Bool[Any, " frequency"]:
        """Not in a metal, nor where the waves are far shorter than the modes."""
        densest = DENSEST * self.stiffness.real.max(axis=(1, 2))
        is_within_precision = abs(contrast).max(axis=(1, 2)) < self.limits
        return is_within_precision & (contrast.real.max(axis=(1, 2)) < densest)

    def response(self, contrast: Complex[Any, "frequency x y"]) -> Matrices:
        """(G⁻¹ − χ)⁻¹, from the modes of a source to those of its field within the contrast.

        It is zero, and so corrects nothing, where the modes do not hold the field.
        """
        x, y = _axes(contrast, self.modes)
        medium = _between_modes(_sandwiched(x.products, contrast, y.products), self.modes)
        return self.holds(contrast)[:, None, None] * _inverse(self.stiffness - medium)

    def radiate(self, response: Matrices, sources: Stack) -> Stack:
        bases: Any = tuple(axis.basis for axis in _axes(sources, self.modes))
        modes = to_modes(sources, bases)
        flat = contract("fsm,fmn->fsn", modes.reshape(*modes.shape[:2], -1), response)
        return from_modes(flat.reshape(modes.shape), bases)


class _Axis(NamedTuple):
    basis: Float[np.ndarray, "cell mode"]
    products: Float[np.ndarray, "pair cell"]  # of two cosines
    correlations: Float[np.ndarray, "pair lag"]  # their products, summed over cells that far apart


def _axes(like: Complex[Array | np.ndarray, "..."], modes: tuple[int, int]) -> list[_Axis]:
    return [
        _axis(*sizes, real_dtype(like.dtype)) for sizes in zip(like.shape[-2:], modes, strict=True)
    ]


@cache
def _axis(count: int, modes: int, dtype: np.dtype) -> _Axis:
    cosines = scipy.fft.dct(np.eye(count), axis=0, norm="ortho")[:modes]
    shifted = np.stack([cosines[:, lag:] @ cosines[:, : count - lag].T for lag in range(count)], -1)
    correlations = (shifted + shifted.swapaxes(0, 1)) / np.where(np.arange(count), 1, 2)
    pairs = (pair.reshape(-1, count) for pair in (cosines[:, None] * cosines, correlations))
    return _Axis(*(part.astype(dtype) for part in (cosines.T, *pairs)))


def _sandwiched(
    x: Float[np.ndarray, "xx x"],
    values: Complex[Any, "frequency x y"],
    y: Float[np.ndarray, "yy y"],
) -> Complex[Any, "frequency xx yy"]:
    if isinstance(values, np.ndarray):
        return x @ values @ y.T
    return contract("ax,fxy,by->fab", x, values, y)


def _between_modes(pairs: Complex[Any, "frequency xx yy"], modes: tuple[int, int]) -> Matrices:
    x, y = modes
    return pairs.reshape(-1, x, x, y, y).swapaxes(2, 3).reshape(-1, x * y, x * y)


def _inverse(matrices: Matrices) -> Matrices:
    """Exactly symmetric, as the Krylov solver needs it."""
    if isinstance(matrices, np.ndarray):  # NumPy's own would work in double precision
        factorize, invert = get_lapack_funcs(("getrf", "getri"), (matrices,))
        work = 64 * matrices.shape[-1]
        inverse: Any = np.stack(
            [invert(*factorize(matrix.T)[:2], work)[0].T for matrix in matrices]
        )
    else:
        inverse = map_matrices(jnp.linalg.inv, matrices)
    return 0.5 * (inverse + inverse.mT)


def to_modes(values: Complex[Array, "..."], bases: Bases) -> Complex[Array, "..."]:
    """The last axis goes first. The other products then have long rows, which a CPU is quick at."""
    return _multiplied(list(enumerate(bases, -len(bases)))[::-1], values)


def from_modes(modes: Complex[Array, "..."], bases: Bases) -> Complex[Array, "..."]:
    """The transpose of ``to_modes``."""
    return _multiplied([(axis, basis.T) for axis, basis in enumerate(bases, -len(bases))], modes)


def _multiplied(
    steps: list[tuple[int, Array]], values: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """Each axis stays in its place, so that nothing is transposed."""
    part = jnp.stack([values.real, values.imag])
    for axis, matrix in steps:
        if axis == -1:
            part = contract("...n,nm->...m", part, matrix)
            continue
        before, after = part.shape[:axis], part.shape[axis + 1 :]
        matrices = jnp.broadcast_to(matrix.T, (math.prod(before), *matrix.T.shape))
        part = contract("bmn,bnk->bmk", matrices, part.reshape(len(matrices), len(matrix), -1))
        part = part.reshape(*before, -1, *after)
    return lax.complex(*part)
