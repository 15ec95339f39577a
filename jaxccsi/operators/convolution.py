"""G of a homogeneous background, as a convolution by FFT in pure XLA."""

from __future__ import annotations

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jax import lax
from jaxtyping import Array, Complex

from jaxccsi.core.arrays import Stack
from jaxccsi.operators.interface import Reciprocal
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements

# XLA's CPU FFT uses one thread, but its runtime shares out more than eight independent tasks.
CONCURRENT_FIELDS = range(9, 13)
FEWEST_TO_UNROLL = 64  # fewer fields gain less than the longer compilation costs


class Convolution(Reciprocal):
    """The spectrum of the physics' scalar kernel, on a padded grid with its axes reversed."""

    spectra: Complex[Array, "frequency padded_y padded_x"]
    permittivities: Complex[Array, " frequency"]
    physics: Physics = eqx.field(static=True)

    @classmethod
    def build(cls, grid: Grid, data: Measurements, dtype: np.dtype) -> Convolution:
        physics, medium = PHYSICS[data.polarization], data.background
        kernels = physics.kernels(grid, data.frequencies, medium)
        spectra = np.stack([_spectrum(kernel).T for kernel in kernels]).astype(dtype)
        permittivities = medium.relative(data.frequencies).astype(dtype)
        return cls(jax.device_put(spectra), jax.device_put(permittivities), physics)

    @property
    def divisible(self) -> bool:
        return True

    @jax.jit
    def __call__(self, values: Stack) -> Stack:
        return lax.platform_dependent(
            self, values, cpu=Convolution._in_pieces, default=Convolution._at_once
        )

    def _at_once(self, values: Stack) -> Stack:
        return jax.vmap(jax.vmap(self._apply, (0, None, None)))(
            values, self.spectra, self.permittivities
        )

    def _in_pieces(self, values: Stack) -> Stack:
        """One field at a time, which stays in a CPU's cache."""

        def piece(_: None, item: tuple[Array, Array]) -> tuple[None, Array]:
            field, frequency = item
            return None, self._apply(field, self.spectra[frequency], self.permittivities[frequency])

        fields = values.reshape(-1, *values.shape[2:])
        frequencies = jnp.arange(len(fields), dtype=np.int32) // values.shape[1]
        unroll = 1
        if len(fields) >= FEWEST_TO_UNROLL:
            # A divisor of the count leaves no remainder to compile separately.
            unroll = min(CONCURRENT_FIELDS, key=lambda count: len(fields) % count)
        return lax.scan(piece, None, (fields, frequencies), unroll=unroll)[1].reshape(values.shape)

    def _apply(self, field: Array, spectrum: Array, permittivity: Array) -> Array:
        return self.physics.radiated(field, partial(_convolve, spectrum=spectrum), permittivity)


def _convolve(
    values: Complex[Array, "x y"], spectrum: Complex[Array, "padded_y padded_x"]
) -> Complex[Array, "x y"]:
    """Axis by axis, which skips the rows that hold only padding."""
    (nx, ny), (padded_y, padded_x) = values.shape, spectrum.shape
    product = jnp.fft.fft(jnp.fft.fft(values, padded_y).T, padded_x) * spectrum
    return jnp.fft.ifft(jnp.fft.ifft(product)[:, :nx].T)[:, :ny]


def _spectrum(quadrant: Complex[np.ndarray, "x y"]) -> Complex[np.ndarray, "padded_x padded_y"]:
    """The transform of an even kernel, on a period long enough that nothing wraps around."""
    lags = []
    for count in quadrant.shape:
        period = 8 * scipy.fft.next_fast_len(math.ceil((2 * count - 2) / 8))
        steps = np.arange(period)
        lags.append(np.minimum(steps, period - steps).clip(max=count - 1))
    return scipy.fft.fft2(quadrant[np.ix_(*lags)])
