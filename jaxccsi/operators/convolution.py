"""G of a homogeneous background, as a convolution by FFT in pure XLA."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Complex

from jaxccsi.core.arrays import Stack
from jaxccsi.operators.interface import Reciprocal
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements

PIECE = 16_000  # values that stay in a core's cache, with what the transforms make of them
# XLA's CPU FFT uses one thread, but its runtime shares out more than eight independent tasks.
CONCURRENT_PIECES = range(9, 13)
FEWEST_TO_UNROLL = 64  # fewer pieces gain less than the longer compilation costs


class Convolution(Reciprocal):
    """The spectrum of the physics' scalar kernel, on a padded grid with its axes reversed."""

    spectra: Complex[Array, " frequency *padded"]
    permittivities: Complex[Array, " frequency"]
    physics: Physics = eqx.field(static=True)

    @classmethod
    def build(cls, grid: Grid, data: Measurements, dtype: np.dtype) -> Convolution:
        physics, medium = PHYSICS[data.polarization], data.background
        kernels = physics.kernels(grid, data.frequencies, medium)
        spectra = np.stack([_spectrum(kernel).T.astype(dtype) for kernel in kernels])
        permittivities = medium.relative(data.frequencies).astype(dtype)
        return cls(jax.device_put(spectra), jax.device_put(permittivities), physics)

    @property
    def divisible(self) -> bool:
        return True

    @jax.jit
    def __call__(self, values: Stack) -> Stack:
        if values.size <= PIECE:
            return self._at_once(values)
        return lax.platform_dependent(
            self, values, cpu=Convolution._in_pieces, default=Convolution._at_once
        )

    def _at_once(self, values: Stack) -> Stack:
        return jax.vmap(self._apply)(values, self.spectra, self.permittivities)

    def _in_pieces(self, values: Stack) -> Stack:
        """A few fields at a time, which stay in a CPU's cache."""
        frequencies, sources, *shape = values.shape
        most = max(1, PIECE // math.prod(shape))
        size = max(size for size in range(1, most + 1) if sources % size == 0)

        def piece(_: None, item: tuple[Array, Any]) -> tuple[None, Array]:
            fields, index = item
            return None, self._apply(fields, self.spectra[index], self.permittivities[index])

        pieces = values.reshape(-1, size, *shape)
        indices = np.arange(frequencies, dtype=np.int32).repeat(sources // size)
        unroll = 1
        if len(pieces) >= FEWEST_TO_UNROLL and self.physics.dimension == 2:
            # A divisor of the count leaves no remainder to compile separately.
            unroll = min(CONCURRENT_PIECES, key=lambda count: len(pieces) % count)
        return lax.scan(piece, None, (pieces, indices), unroll=unroll)[1].reshape(values.shape)

    def _apply(self, fields: Array, spectrum: Array, permittivity: Array) -> Array:
        return self.physics.radiated(fields, partial(_convolve, spectrum=spectrum), permittivity)


def _convolve(
    values: Complex[Array, "..."], spectrum: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """Axis by axis, which skips the rows that hold only padding."""
    counts = values.shape[-spectrum.ndim :]
    if values.ndim > 4:  # the components of a volume, which together would not fit the cache
        fields = values.reshape(-1, *counts)
        one_by_one = partial(lax.map, partial(_convolve, spectrum=spectrum))
        at_once = partial(_convolve, spectrum=spectrum)
        return lax.platform_dependent(fields, cpu=one_by_one, default=at_once).reshape(values.shape)
    for axis, period in enumerate(spectrum.shape):
        values = jnp.fft.fft(jnp.moveaxis(values, -1 - axis, -1), period)
    values = values * jnp.broadcast_to(spectrum, values.shape)
    for axis, count in enumerate(counts, -len(counts)):
        values = jnp.moveaxis(jnp.fft.ifft(values)[..., :count], -1, axis)
    return values


def _spectrum(orthant: Complex[np.ndarray, "*lag"]) -> Complex[np.ndarray, "*padded"]:
    """The transform of an even kernel, on a period long enough that nothing wraps around."""
    lags, step = [], 8 if orthant.ndim == 2 else 4
    for count in orthant.shape:
        period = step * scipy.fft.next_fast_len(math.ceil((2 * count - 2) / step))
        steps = np.arange(period)
        lags.append(np.minimum(steps, period - steps).clip(max=count - 1))
    return scipy.fft.fftn(orthant[np.ix_(*lags)])
