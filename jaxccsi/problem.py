"""Operators and data as one pytree, stacked (frequency, source, component, x, y)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxccsi import host
from jaxccsi.errors import InputError
from jaxccsi.geometry import VACUUM, Grid, complex_permittivity
from jaxccsi.measurements import Measurements
from jaxccsi.operators import yee
from jaxccsi.operators.assembly import Assembly, Setup
from jaxccsi.operators.calibration import Calibration, resolve
from jaxccsi.operators.interface import Dense, Operator, contract
from jaxccsi.phantoms import Image, Phantom
from jaxccsi.precision import complex_dtype, real_dtype
from jaxccsi.shapes import Contrast, Data, Stack, lead


class Fields(NamedTuple):
    """What a cost term sees. ``total_field`` and ``received`` follow ``sources`` by linearity."""

    sources: Stack  # j
    total_field: Stack  # e = e_inc + G j
    received: Data  # Φ j
    contrast: Contrast  # χ at the lowest frequency


class Problem(eqx.Module):
    """An inverse problem on one grid. Its fields are the measured ones divided by ``scale``.

    Attributes:
        green: G. Call it on a stack; ``green.adjoint`` is Gᴴ.
        receivers: Φ over all receivers; :meth:`radiate` also applies the mask.
        incident: e_inc in the domain.
        scattered: y, zero where ``mask`` is False.
        illumination: The root of |e_inc|² summed over sources.
        background: The complex relative permittivity at the lowest frequency.
    """

    green: Operator
    receivers: Operator
    incident: Stack
    scattered: Data
    mask: Bool[Array, "frequency source receiver"]
    illumination: Float[Array, "frequency 1 component x y"]
    background: Contrast
    scale: float
    setup_key: Int[np.ndarray, " 1"] | None
    grid: Grid = eqx.field(static=True)
    frequencies: tuple[float, ...] = eqx.field(static=True)
    polarization: str = eqx.field(static=True)

    @classmethod
    def from_measurements(
        cls,
        data: Measurements,
        grid: Grid,
        *,
        solver: str = "fft",
        precision: str | None = None,
        calibration: Calibration | str | None = None,
        background: Phantom | None = None,
        tolerance: float = 1e-5,
    ) -> Problem:
        """Build the operators for ``data`` on ``grid``.

        Args:
            solver: G by ``"fft"``, in pure XLA, or by ``"fdfd"``, a sparse solve on the host.
            precision: ``"single"`` or ``"double"``; by default what JAX's x64 mode allows.
            calibration: ``"opposite"`` (the default), ``"arc"``, ``"multipole"``, ``"none"``, or
                an :class:`Arc`, :class:`Multipole`, :class:`Reference` or :class:`Known`.
            background: Known objects, such as a tank's wall. Needs ``"fdfd"``.
            tolerance: Φ drops singular values below this fraction of the largest.
        """
        if background is None:
            background = Phantom((), data.background)
        data = in_background(data, background)
        dtype = complex_dtype(precision)
        setup = Setup(data, resolve(calibration, data), background, solver, dtype, tolerance)
        return cls.from_setup(setup, grid)

    @classmethod
    def from_setup(cls, setup: Setup, grid: Grid) -> Problem:
        data, assembly = setup.data, setup.assemble(grid)
        background = setup.background.image(grid).relative(data.frequencies[0]).T
        return cls._join(assembly, data, grid, background, host.keep([setup]))

    @classmethod
    def from_matrices(
        cls,
        frequencies: ArrayLike,
        green: Complex[np.ndarray, "frequency cell cell"],
        phi: Complex[np.ndarray, "frequency receiver cell"],
        incident: Complex[np.ndarray, "frequency source cell"],
        scattered: Complex[np.ndarray, "frequency source receiver"],
        *,
        mask: Bool[np.ndarray, "frequency source receiver"] | None = None,
        grid: Grid | None = None,
        precision: str | None = None,
    ) -> Problem:
        """A scalar problem in free space from your own G and Φ, at ascending frequencies.

        Cells are in the order of ``contrast.ravel()``, y fastest. The default grid is square.
        """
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
            raise InputError(
                "Give the frequencies, and the matrices with them, in ascending order."
            )
        nowhere = np.zeros((sources, 2)), np.zeros((receivers, 2))
        data = Measurements(np.ravel(frequencies), *nowhere, scattered, "tm", mask=mask)  # type: ignore[arg-type]
        dtype, scale = complex_dtype(precision), float(np.abs(incident).max()) or 1.0
        assembly = Assembly(
            Dense(jnp.asarray(green, dtype), shape, shape),
            Dense(jnp.asarray(phi, dtype), shape, (receivers,)),
            (np.reshape(incident, (count, sources, *shape)) / scale).astype(dtype),
            scale,
        )
        return cls._join(assembly, data, grid, np.ones(grid.shape), None)

    @classmethod
    def _join(
        cls,
        assembly: Assembly,
        data: Measurements,
        grid: Grid,
        background: Inexact[np.ndarray, "x y"],
        setup_key: np.ndarray | None,
    ) -> Problem:
        green, receivers, incident, scale = assembly
        incident[~data.mask.any(axis=-1)] = 0  # a source without data must not steer the contrast
        illumination = np.stack(
            [np.linalg.norm(field, axis=0, keepdims=True) for field in incident]
        )
        scattered = (data.scattered / scale).astype(incident.dtype)
        arrays = jax.device_put(
            (incident, scattered, data.mask, illumination, background.astype(incident.dtype))
        )
        frequencies = tuple(data.frequencies.tolist())
        return cls(
            green, receivers, *arrays, scale, setup_key, grid, frequencies, data.polarization
        )  # type: ignore[call-arg]

    @property
    def setup(self) -> Setup | None:
        """How to build this problem on another grid, unless it came from matrices."""
        if self.setup_key is None:
            return None
        setup = host.fetch(self.setup_key[0])
        # The data as they were read, if possible: a checkpoint recognizes them bit for bit.
        as_read = (setup.data.scattered / float(self.scale)).astype(setup.dtype)
        if np.array_equal(self.scattered, as_read):
            return setup
        scattered = np.asarray(self.scattered, complex) * float(self.scale)
        return replace(setup, data=replace(setup.data, scattered=scattered))

    @property
    def loss_ratios(self) -> Float[np.ndarray, " frequency"]:
        """ω₁/ω: how the imaginary part of the contrast falls with frequency."""
        return (self.frequencies[0] / np.array(self.frequencies)).astype(
            real_dtype(self.incident.dtype)
        )

    @property
    def loss_per_conductivity(self) -> float:
        """1/(ω₁ε₀)."""
        return -float(complex_permittivity(0, 1, self.frequencies[0]).imag)

    def with_scattered(self, scattered: Data) -> Problem:
        """The same problem for other data, in the units of ``self.scattered``. Works under vmap."""
        if jnp.shape(scattered) != self.scattered.shape:
            raise InputError(
                f"Give data of shape {self.scattered.shape}, not {jnp.shape(scattered)}."
            )
        return replace(
            self, scattered=jnp.where(self.mask, scattered, 0).astype(self.scattered.dtype)
        )

    def radiate(self, sources: Stack) -> Data:
        """Φ j at each source's own receivers."""
        return jnp.where(self.mask, self.receivers(sources), 0)

    def radiate_adjoint(self, data: Data) -> Stack:
        return self.receivers.adjoint(jnp.where(self.mask, data, 0))

    def spread(self, contrast: Contrast) -> Complex[Array, "frequency 1 component x y"]:
        """χᵢ at every frequency and field component, ready to multiply a stack."""
        values = yee.to_components(contrast, self.polarization)[None, None]
        loss = lead(jnp.asarray(self.loss_ratios), values) * values.imag
        return lax.complex(jnp.broadcast_to(values.real, loss.shape), loss)

    def collect(self, values: Inexact[Array, "frequency source component x y"]) -> Contrast:
        """The transpose of :meth:`spread`: a sum over frequencies and sources."""
        real, loss = self.weighted_sum(values.real, 0), self.weighted_sum(values.imag, 1)
        return lax.complex(real, loss)

    def weighted_sum(
        self, values: Float[Array, "frequency source component x y"], power: int
    ) -> Float[Array, "x y"]:
        """Σ (ω₁/ω)^power · values over frequencies and sources, on the cells."""
        weights = np.broadcast_to(self.loss_ratios[:, None] ** power, values.shape[:2])
        # On a CPU, a product is several times faster than a sum over leading axes.
        return yee.to_cells(
            contract("fs,fscxy->cxy", jnp.asarray(weights), values), self.polarization
        )

    def fields(self, sources: Stack, contrast: Contrast) -> Fields:
        """Complete (j, χ) with e and Φ j, at the price of one solve."""
        return Fields(sources, self.incident + self.green(sources), self.radiate(sources), contrast)

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array = 0.0
    ) -> Contrast:
        """χ of a relative permittivity and a conductivity in S/m, as numbers or (x, y) arrays."""
        real = real_dtype(self.background.dtype)
        loss = self.loss_per_conductivity * jnp.asarray(conductivity, real)
        parts = jnp.asarray(permittivity, real) - self.background.real, -loss - self.background.imag
        return lax.complex(*parts)

    def contrast_of(self, target: Phantom | Image) -> Contrast:
        """χ of a phantom or an image, averaged over this problem's cells."""
        setup = self.setup
        known = Phantom((), VACUUM) if setup is None else setup.background
        shapes = target.shapes if isinstance(target, Phantom) else [target]
        image = Phantom([*known.shapes, *shapes], known.background).image(self.grid)
        return self.contrast(image.permittivity.T, image.conductivity.T)

    def image(self, contrast: Contrast) -> Image:
        relative = (np.asarray(contrast) + np.asarray(self.background)).T.astype(complex)
        return Image(self.grid, relative.real, 0.0 - relative.imag / self.loss_per_conductivity)


def in_background(data: Measurements, phantom: Phantom) -> Measurements:
    """The data in the phantom's medium, unless the two name different ones."""
    if data.background not in (VACUUM, phantom.background):
        raise InputError(
            f"The data's background is {data.background}, but the phantom's is "
            f"{phantom.background}. Give both the same medium."
        )
    return replace(data, background=phantom.background)
