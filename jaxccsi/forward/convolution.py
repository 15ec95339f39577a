"""G of a homogeneous background, as a convolution by FFT in pure XLA."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxccsi.base.arrays import Stack
from jaxccsi.base.devices import map_fields, map_volumes
from jaxccsi.forward.coarse import Bases, Coarse, from_modes, to_modes
from jaxccsi.forward.operators import Reciprocal
from jaxccsi.forward.splitting import exact, fastest
from jaxccsi.forward.stencil import Stencil
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.physics.spreading import wave_medium
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

Scalars = Complex[Array, "..."]


class Kernel(NamedTuple):
    """A ``Split`` on the device. Its arrays have a first axis of frequencies, or none."""

    periodic: Complex[Array, "..."] | None
    smooth: Complex[Array, "..."] | None
    bases: Bases


class Convolution(Reciprocal):
    """Exact in double precision. In single precision, large grids split the scalar kernel."""

    kernel: Kernel
    permittivities: Complex[Array, " frequency"]
    physics: Physics = eqx.field(static=True)
    coarse: Coarse | None = None
    stencil: Stencil | None = None

    @classmethod
    def build(
        cls, grid: Grid, data: Measurements, dtype: np.dtype, is_tuned: bool = True
    ) -> Convolution:
        """Unless it ``is_tuned`` to the band, its arrays have the same shapes in any."""
        physics, medium = PHYSICS[data.polarization], wave_medium(data)
        kernels = physics.kernels(grid, data.frequencies, medium)
        phase = float(np.real(medium.wavenumber(data.frequencies[-1]))) * grid.cell
        periodic, smooth, bases = (
            fastest(kernels, phase, physics.is_vector)
            if is_tuned and dtype == np.complex64
            else exact(kernels)
        )
        if smooth is None and periodic is not None:
            periodic = np.stack([spectrum.T for spectrum in periodic])
        stacked = tuple(np.stack([basis] * len(kernels), dtype=np.float32) for basis in bases)
        kernel: Any = *jax.tree.map(lambda array: array.astype(dtype), (periodic, smooth)), stacked
        permittivities = medium.relative(data.frequencies).astype(dtype)
        phases = (vacuum_wavenumber(data.frequencies) * grid.cell).astype(np.float32)
        return cls(
            Kernel(*jax.device_put(kernel)),
            jax.device_put(permittivities),
            physics,
            None if physics.is_vector or not is_tuned else Coarse.of(kernels.astype(dtype), phase),
            Stencil(*jax.device_put((phases, permittivities))) if physics.dimension == 2 else None,
        )

    @property
    def divisible(self) -> bool:
        return True

    @jax.jit
    def __call__(self, values: Stack) -> Stack:
        return map_fields(self._apply, values, self.kernel, self.permittivities)

    def _apply(self, fields: Array, kernel: Kernel, permittivity: Array) -> Array:
        return self.physics.radiated(fields, partial(_convolve, kernel=kernel), permittivity)


def _convolve(values: Scalars, kernel: Kernel) -> Scalars:
    if values.ndim > 4:  # the components of a volume
        return map_volumes(partial(_convolve, kernel=kernel), values)
    periodic, smooth, bases = kernel
    if smooth is None:
        assert periodic is not None
        return _fully_padded(values, periodic)
    convolved = _smooth(values, smooth, bases)
    return convolved if periodic is None else convolved + _periodic(values, periodic)


def _fully_padded(values: Scalars, spectrum: Complex[Array, "..."]) -> Scalars:
    """Axis by axis, which skips the rows that hold only padding. The spectrum is transposed."""
    counts = values.shape[-spectrum.ndim :]
    for axis, period in enumerate(spectrum.shape):
        values = jnp.fft.fft(jnp.moveaxis(values, -1 - axis, -1), period)
    values = values * jnp.broadcast_to(spectrum, values.shape)
    for axis, count in enumerate(counts, -len(counts)):
        values = jnp.moveaxis(jnp.fft.ifft(values)[..., :count], -1, axis)
    return values


def _periodic(values: Scalars, spectrum: Complex[Array, "..."]) -> Scalars:
    axes = range(-spectrum.ndim, 0)
    transform = jnp.fft.fftn(values, spectrum.shape, axes)
    padded = jnp.fft.ifftn(transform * jnp.broadcast_to(spectrum, transform.shape), axes=axes)
    return padded[..., *(slice(values.shape[axis]) for axis in axes)]


def _smooth(values: Scalars, weights: Complex[Array, "..."], bases: Bases) -> Scalars:
    modes = to_modes(values, bases)
    return from_modes(modes * jnp.broadcast_to(weights, modes.shape), bases)
