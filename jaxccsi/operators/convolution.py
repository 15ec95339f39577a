"""G of a homogeneous background, as a convolution by FFT in pure XLA."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.geometry import Grid, Medium, vacuum_wavenumber
from jaxccsi.operators import yee
from jaxccsi.operators.interface import Reciprocal
from jaxccsi.operators.waves import hankel
from jaxccsi.shapes import Stack

# XLA's CPU FFT uses one thread, but its runtime shares out more than eight independent tasks.
CONCURRENT_FIELDS = range(9, 13)
FEWEST_TO_UNROLL = 64  # fewer fields gain less than the longer compilation costs

# The radius, in cells, at which to sample ln r in place of r = 0 so that a lattice sum integrates
# the singularity to fourth order.
SELF_RADIUS = 2 * math.sqrt(math.pi) / math.gamma(0.25) ** 2


class Convolution(Reciprocal):
    """TM: G j = k₀² g ∗ j. TE: G j = (∇×g ∗ ∇×j − j)/ε, which needs one convolution, not two."""

    spectra: Complex[Array, "frequency padded_y padded_x"]
    permittivities: Complex[Array, " frequency"]

    @classmethod
    def build(
        cls,
        grid: Grid,
        frequencies: Float[np.ndarray, " frequency"],
        medium: Medium,
        polarization: str,
        dtype: np.dtype,
    ) -> Convolution:
        phases = medium.wavenumber(frequencies) * grid.cell
        if polarization == "tm":
            factors = (vacuum_wavenumber(frequencies) * grid.cell) ** 2
            kernels = [c * _green(k, grid.shape) for c, k in zip(factors, phases, strict=True)]
        else:
            static = _lattice_green((grid.shape[0] + 2, grid.shape[1] + 2))
            kernels = [_staggered_green(k, static) for k in phases]
        spectra = np.stack([_spectrum(kernel).T for kernel in kernels])
        return cls(
            *jax.device_put((spectra.astype(dtype), medium.relative(frequencies).astype(dtype)))
        )

    @jax.jit
    def __call__(self, values: Stack) -> Stack:
        return lax.platform_dependent(
            self, values, cpu=Convolution._in_pieces, default=Convolution._at_once
        )

    def _at_once(self, values: Stack) -> Stack:
        return jax.vmap(jax.vmap(_apply, (0, None, None)))(
            values, self.spectra, self.permittivities
        )

    def _in_pieces(self, values: Stack) -> Stack:
        """One field at a time, which stays in a CPU's cache."""

        def piece(_: None, item: tuple[Array, Array]) -> tuple[None, Array]:
            field, frequency = item
            return None, _apply(field, self.spectra[frequency], self.permittivities[frequency])

        fields = values.reshape(-1, *values.shape[2:])
        frequencies = jnp.arange(len(fields), dtype=np.int32) // values.shape[1]
        unroll = 1
        if len(fields) >= FEWEST_TO_UNROLL:
            # A divisor of the count leaves no remainder to compile separately.
            unroll = min(CONCURRENT_FIELDS, key=lambda count: len(fields) % count)
        return lax.scan(piece, None, (fields, frequencies), unroll=unroll)[1].reshape(values.shape)


def _apply(
    field: Complex[Array, "component x y"],
    spectrum: Complex[Array, "padded_y padded_x"],
    permittivity: Complex[Array, ""],
) -> Complex[Array, "component x y"]:
    if len(field) == 1:
        return _convolve(field[0], spectrum)[None]
    return (yee.curl_of_hz(_convolve(yee.curl_of_e(field), spectrum)) - field) * (1 / permittivity)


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


def _distances(shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    return np.hypot(*np.indices(shape)).clip(min=SELF_RADIUS)


def _green(phase: complex, shape: tuple[int, ...]) -> Complex[np.ndarray, "x y"]:
    """−(i/4) H₀⁽²⁾(kr) at lags in cells, where ``phase`` is k times the cell size."""
    kernel = -0.25j * hankel(0, phase * _distances(shape))
    kernel[0, 0] = -0.25j - (np.log(phase * SELF_RADIUS / 2) + np.euler_gamma) / (2 * np.pi)
    return kernel


def _staggered_green(
    phase: complex, static: Float[np.ndarray, "x y"]
) -> Complex[np.ndarray, "x y"]:
    """g with the lattice's own static part, so that ∇×g∇× is an exact projection as k → 0."""
    dynamic = _green(phase, static.shape) + np.log(_distances(static.shape)) / (2 * np.pi)
    # The two differences around g weaken a wave by (kh)²/16, averaged over directions.
    kernel = static + (1 + phase**2 / 16) * dynamic
    # The curl's sum is zero, so a constant has no effect but to cost digits.
    return kernel - kernel.mean()


def _lattice_green(shape: tuple[int, int]) -> Float[np.ndarray, "x y"]:
    """The inverse of the negative five-point Laplacian, zero at the origin, by quadrature."""
    nodes, weights = scipy.special.roots_legendre(2 * max(shape) + 32)
    angles = np.pi * (nodes + 1) / 2
    decay = 2 * np.arcsinh(np.sin(angles / 2))
    weights = weights / (4 * np.sinh(decay))
    along_x = np.exp(-np.outer(np.arange(shape[0]), decay))
    return (along_x * weights) @ np.cos(np.outer(angles, np.arange(shape[1]))) - weights.sum()
