"""Operators and data as one pytree, stacked (frequency, source, component, x, y)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxccsi.core.arrays import Cells, Contrast, Data, Stack, contract
from jaxccsi.core.errors import InputError
from jaxccsi.core.host import Hosted
from jaxccsi.core.precision import complex_dtype
from jaxccsi.model.contrast import ContrastModel, Sum
from jaxccsi.operators.assembly import Assembly, Setup
from jaxccsi.operators.interface import Dense, Diagonal, Operator
from jaxccsi.physics.calibration import Calibration
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom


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
    illumination: Float[Array, "frequency 1 component *node"]
    background: Complex[Array, "*cell"]
    scale: float
    setup_key: Hosted | None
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
        setup = Setup.of(data, solver, precision, calibration, background, tolerance)
        return cls.from_setup(setup, grid)

    @classmethod
    def from_setup(cls, setup: Setup, grid: Grid, assembly: Assembly | None = None) -> Problem:
        data, assembly = setup.data, assembly or setup.assemble(grid)
        background = setup.background.image(grid).relative(data.frequencies[0]).T
        return cls._join(assembly, data, grid, background, Hosted.of([setup]))

    @classmethod
    def from_matrices(
        cls,
        frequencies: ArrayLike,
        green: ArrayLike,
        phi: ArrayLike,
        incident: ArrayLike,
        scattered: ArrayLike,
        *,
        mask: Bool[np.ndarray, "frequency source receiver"] | None = None,
        grid: Grid | None = None,
        precision: str | None = None,
    ) -> Problem:
        """A scalar problem in free space from your own G and Φ, at ascending frequencies.

        ``green`` is (frequency, cell, cell), ``phi`` (frequency, receiver, cell), ``incident``
        (frequency, source, cell) and ``scattered`` (frequency, source, receiver).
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
        background: Inexact[np.ndarray, "*cell"],
        setup_key: Hosted | None,
    ) -> Problem:
        green, receivers, incident, scale = assembly[:4]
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
        (setup,) = self.setup_key.objects
        # The data as they were read, if possible: a checkpoint recognizes them bit for bit.
        as_read = (setup.data.scattered / float(self.scale)).astype(setup.dtype)
        if np.array_equal(self.scattered, as_read):
            return setup
        scattered = np.asarray(self.scattered, complex) * float(self.scale)
        return replace(setup, data=replace(setup.data, scattered=scattered))

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.polarization]

    @property
    def model(self) -> ContrastModel:
        return ContrastModel(self.background, self.frequencies)

    @property
    def loss_ratios(self) -> Float[np.ndarray, " frequency"]:
        """ω₁/ω: how the imaginary part of the contrast falls with frequency."""
        return self.model.loss_ratios

    @property
    def loss_per_conductivity(self) -> float:
        """1/(ω₁ε₀)."""
        return self.model.loss_per_conductivity

    def with_scattered(self, scattered: Inexact[Array, "..."]) -> Problem:
        """The same problem for other data, in the units of ``self.scattered``. Works under vmap."""
        if jnp.shape(scattered) != self.scattered.shape:
            raise InputError(
                f"Give data of shape {self.scattered.shape}, not {jnp.shape(scattered)}."
            )
        return replace(
            self, scattered=jnp.where(self.mask, scattered, 0).astype(self.scattered.dtype)
        )

    def with_operators(
        self, green: Operator | None = None, receivers: Operator | None = None
    ) -> Problem:
        """The same problem with a G or a Φ of your own. It cannot move to another grid."""
        green, receivers = green or self.green, receivers or self.receivers
        for name, operator, like in (("G", green, self.incident), ("Φ", receivers, self.scattered)):
            if not isinstance(operator, Operator):
                raise InputError(f"{name} must be an Operator, not {type(operator).__name__}.")
            found = eqx.filter_eval_shape(type(operator).__call__, operator, self.incident)
            if (found.shape, found.dtype) != (like.shape, like.dtype):
                raise InputError(
                    f"{name} returns {found.dtype} of shape {found.shape}. "
                    f"Return {like.dtype} of shape {like.shape}."
                )
        return replace(self, green=green, receivers=receivers, setup_key=None)

    def radiate(self, sources: Stack) -> Data:
        """Φ j at each source's own receivers."""
        return jnp.where(self.mask, self.receivers(sources), 0)

    def radiate_adjoint(self, data: Data) -> Stack:
        return self.receivers.adjoint(jnp.where(self.mask, data, 0))

    def spread(self, contrast: Contrast) -> Diagonal:
        """χᵢ at every frequency and field component, ready to multiply a stack."""
        return self.physics.to_components(self.model.spread(contrast))[:, None]

    def collect(self, values: Inexact[Array, "frequency source component *node"]) -> Contrast:
        """The transpose of :meth:`spread`: a sum over frequencies and sources."""
        return self.model.collect(self.summing(values.real), self.summing(values.imag))

    def summing(self, values: Float[Array, "frequency source component *node"]) -> Sum:
        """Σ weight · values over frequencies and sources, on the cells, for any weights."""

        def total(weights: Float[Any, " frequency"]) -> Cells:
            weights = jnp.broadcast_to(weights[:, None], values.shape[:2])
            # On a CPU, a product is several times faster than a sum over leading axes.
            return self.physics.to_cells(contract("fs,fs...->...", weights, values))

        return total

    def weighted_sum(
        self, values: Float[Array, "frequency source component *node"], power: int
    ) -> Cells:
        """Σ (ω₁/ω)^power · values over frequencies and sources, on the cells."""
        return self.summing(values)(self.loss_ratios**power)

    def fields(self, sources: Stack, contrast: Contrast) -> Fields:
        """Complete (j, χ) with e and Φ j, at the price of one solve."""
        return Fields(sources, self.incident + self.green(sources), self.radiate(sources), contrast)

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array = 0.0
    ) -> Contrast:
        """χ of a relative permittivity and a conductivity in S/m, as numbers or (x, y) arrays."""
        return self.model.contrast(permittivity, conductivity)

    def contrast_of(self, target: Phantom | Image) -> Contrast:
        """χ of a phantom or an image, averaged over this problem's cells."""
        setup = self.setup
        known = Phantom((), VACUUM) if setup is None else setup.background
        shapes = target.shapes if isinstance(target, Phantom) else [target]
        image = Phantom([*known.shapes, *shapes], known.background).image(self.grid)
        return self.model.of_image(image)

    def image(self, contrast: Contrast) -> Image:
        return self.model.image(self.grid, contrast)

    def checked(self, contrast: ArrayLike | Array, name: str = "contrast") -> Contrast:
        """A user's array as a contrast of this problem."""
        zero = self.model.zero
        if np.shape(contrast) != zero.shape:
            raise InputError(f"Give the {name} as (x, y) = {zero.shape}, not {np.shape(contrast)}.")
        return jnp.asarray(contrast).astype(zero.dtype)
