"""The contrast model: real maps times functions of frequency, and the image that they mean."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.core.arrays import Cells, Contrast, Maps, Scalar, contract, expanded, ratio
from jaxccsi.core.precision import real_dtype
from jaxccsi.core.processes import gathered
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import complex_permittivity

Range = tuple[Scalar, Scalar | Cells]  # its upper end may differ from cell to cell
Sums = Float[Array, " frequency *cell"]  # a stack, summed over its sources onto the cells
Relative = Callable[[float], Complex[np.ndarray, "*pixel"]]  # an image's ε at any frequency


class ContrastModel(eqx.Module):
    """The paper's model, χᵢ = Δε_r − iΔσ/(ωᵢε₀), which does not depend on frequency otherwise.

    Its two maps are the real and the imaginary part of χ at the lowest frequency.
    """

    background: Complex[Array, "*cell"]  # the relative permittivity at that frequency
    frequencies: tuple[float, ...] = eqx.field(static=True)

    @property
    def loss_ratios(self) -> Float[np.ndarray, " frequency"]:
        """ω₁/ω: how the imaginary part of the contrast falls with frequency."""
        ratios = self.frequencies[0] / np.array(self.frequencies)
        return ratios.astype(real_dtype(self.background.dtype))

    @property
    def loss_per_conductivity(self) -> float:
        """1/(ω₁ε₀)."""
        return -float(complex_permittivity(0, 1, self.frequencies[0]).imag)

    @property
    def zero(self) -> Contrast:
        return jax.device_put(np.zeros(self.background.shape, self.background.dtype))

    def maps(self, contrast: Contrast) -> Maps:
        return jnp.stack([contrast.real, contrast.imag])

    def join(self, maps: Maps) -> Contrast:
        return lax.complex(*maps)

    def spread(self, contrast: Contrast) -> Complex[Array, " frequency *cell"]:
        """(11), as it is meant: χᵢ = Re χ + i (ω₁/ωᵢ) Im χ, at every frequency."""
        loss = expanded(jnp.asarray(self.loss_ratios), contrast[None]) * contrast.imag[None]
        return lax.complex(jnp.broadcast_to(contrast.real, loss.shape), loss)

    def collect(self, real: Sums, imaginary: Sums) -> Contrast:
        """The transpose of ``spread``, given the sums over a stack's two parts."""
        return lax.complex(real.sum(axis=0), contract("f,f...->...", self.loss_ratios, imaginary))

    def curvatures(self, power: Sums) -> Maps:
        """The diagonal of Σ power · |χᵢ|², as a quadratic form in each cell's maps."""
        return jnp.stack([power.sum(axis=0), contract("f,f...->...", self.loss_ratios**2, power)])

    def precondition(self, gradient: Contrast, power: Sums) -> Contrast:
        """Apply the inverse of that form."""
        real, loss = self.curvatures(power)
        return lax.complex(ratio(gradient.real, real), ratio(gradient.imag, loss))

    def balanced(self, contrast: Contrast) -> Contrast:
        """Each map scaled to weigh as it does in the data: χ in the middle of the band."""
        return lax.complex(contrast.real, self.loss_ratios.mean() * contrast.imag)

    def surroundings(self) -> Complex[Array, " frequency *cell"]:
        """The background's relative permittivity at every frequency."""
        return self.spread(self.background)

    def limits(self, permittivity: Range, conductivity: Range) -> tuple[Maps, Maps]:
        """The lowest and the highest value of each map. Loss is negative."""
        lowest = self.contrast(permittivity[0], conductivity[1])
        return self.maps(lowest), self.maps(self.contrast(permittivity[1], conductivity[0]))

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array
    ) -> Contrast:
        real = real_dtype(self.background.dtype)
        loss = self.loss_per_conductivity * jnp.asarray(conductivity, real)
        parts = jnp.asarray(permittivity, real) - self.background.real, -loss - self.background.imag
        return lax.complex(*parts)

    def of(self, relative: Relative) -> Contrast:
        """The contrast that comes closest to an image."""
        excess = relative(self.frequencies[0]).T - np.asarray(self.background)
        return jax.device_put(excess.astype(self.background.dtype))

    def image(self, grid: Grid, contrast: Contrast) -> Image:
        relative = (np.asarray(gathered(contrast)) + np.asarray(self.background)).T.astype(complex)
        return Image(grid, relative.real, 0.0 - relative.imag / self.loss_per_conductivity)
