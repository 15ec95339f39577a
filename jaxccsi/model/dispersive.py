"""The contrast model of a dispersive scene: a real array over (*cell, map)."""

from __future__ import annotations

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxccsi.core.arrays import Contrast, Maps, contract, expanded, ratio, squared
from jaxccsi.core.precision import real_dtype
from jaxccsi.core.processes import gathered
from jaxccsi.model.contrast import ContrastModel, Range, Relative, Sums
from jaxccsi.physics.spectrum import Spectrum
from jaxccsi.scene.dispersive import remainder
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Dispersion, Image
from jaxccsi.scene.materials import complex_permittivity, split_permittivity
from jaxccsi.scene.measurements import evenly
from jaxccsi.scene.phantoms import Phantom

FITTED_ROWS = 7  # frequencies at which an image's dispersion is matched
RIDGE = 1e-5  # a narrow band cannot tell all the maps apart


class Basis(eqx.Module):
    """A ``Spectrum`` on a grid."""

    curves: Complex[Array, "map table"]
    known_curves: Complex[Array, "known table"]  # the dispersion of the liquid and known objects
    shares: Float[Array, " known *cell"]  # of each cell that those fill
    background: Complex[Array, "*cell"]  # at the reference frequency
    table: tuple[float, ...] = eqx.field(static=True)
    row: int = eqx.field(static=True)  # of the reference frequency

    @classmethod
    def of(cls, spectrum: Spectrum, known: Phantom, grid: Grid, dtype: np.dtype) -> Basis:
        dispersion = known.dispersion(grid, spectrum.frequencies, spectrum.reference)
        background = known.image(grid, spectrum.reference).relative(spectrum.reference)
        arrays = (
            spectrum.curves.astype(dtype),
            dispersion.curves.astype(dtype),
            np.array([share.T for share in dispersion.maps], real_dtype(dtype)),
            background.T.astype(dtype),
        )
        return cls(*jax.device_put(arrays), tuple(spectrum.frequencies.tolist()), spectrum.row)  # type: ignore[call-arg]

    @property
    def reference(self) -> float:
        return self.table[self.row]


class DispersiveModel(ContrastModel):
    """χᵢ = Σ mapₖ · curveₖ(fᵢ).

    By default the maps are the two parts of χ at the reference frequency, and a third for the part
    of the liquid's dispersion that those cannot express: a target displaces that too.
    """

    basis: Basis

    @property
    def _rows(self) -> Int[np.ndarray, " frequency"]:
        return np.searchsorted(self.basis.table, self.frequencies)

    @property
    def _curves(self) -> Complex[Array, "map frequency"]:
        return self.basis.curves[:, self._rows]

    @property
    def zero(self) -> Contrast:
        shape = *self.background.shape, len(self.basis.curves)
        return jax.device_put(np.zeros(shape, self.basis.shares.dtype))

    def maps(self, contrast: Contrast) -> Maps:
        return jnp.moveaxis(contrast, -1, 0)

    def join(self, maps: Maps) -> Contrast:
        return jnp.moveaxis(maps, 0, -1)

    def spread(self, contrast: Contrast) -> Complex[Array, " frequency *cell"]:
        parts = self._curves.real, self._curves.imag
        return lax.complex(*(contract("kf,...k->f...", part, contrast) for part in parts))

    def collect(self, real: Sums, imaginary: Sums) -> Contrast:
        pattern, curves = "kf,f...->...k", self._curves
        return contract(pattern, curves.real, real) + contract(pattern, curves.imag, imaginary)

    def curvatures(self, power: Sums) -> Maps:
        return contract("kf,f...->k...", squared(self._curves), power)

    def precondition(self, gradient: Contrast, power: Sums) -> Contrast:
        total, curves = power.sum(axis=0), self._curves
        products = (curves[:, None] * curves.conj()[None]).real
        forms = contract("klf,f...->kl...", products, ratio(power, total[None]))
        ridge = expanded(RIDGE * jnp.eye(len(curves), dtype=total.dtype), forms)
        return self.join(ratio(_solved(forms + ridge, self.maps(gradient)), total[None]))

    def balanced(self, contrast: Contrast) -> Contrast:
        return contrast

    def surroundings(self) -> Complex[Array, " frequency *cell"]:
        basis, ratios = self.basis, self.basis.reference / np.array(self.frequencies)
        own = basis.background[None]
        loss = expanded(jnp.asarray(ratios, basis.shares.dtype), own) * own.imag
        relaxation = contract("kf,k...->f...", basis.known_curves[:, self._rows], basis.shares)
        return own.real + 1j * loss + relaxation

    def limits(self, permittivity: Range, conductivity: Range) -> tuple[Maps, Maps]:
        """They hold at the reference frequency, and leave free the maps that vanish there."""
        own, loss = self.basis.background, self._reference_loss
        values = expanded(self.basis.curves[:, self.basis.row], own[None])
        lows, highs = [], []
        for part, ends in (
            (values.real, [end - own.real for end in permittivity]),
            (values.imag, [-loss * end - own.imag for end in conductivity]),
        ):
            moves = jnp.abs(part) > 1e-4
            first, second = (end[None] / jnp.where(moves, part, 1) for end in ends)
            lows.append(jnp.where(moves, jnp.minimum(first, second), -jnp.inf))
            highs.append(jnp.where(moves, jnp.maximum(first, second), jnp.inf))
        return jnp.maximum(*lows), jnp.minimum(*highs)

    @property
    def _reference_loss(self) -> float:
        return -float(complex_permittivity(0, 1, self.basis.reference).imag)

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array
    ) -> Contrast:
        """These values at the reference frequency, with the dispersion of the background."""
        own, values = self.basis.background, self.basis.curves[:, self.basis.row]
        real = jnp.asarray(permittivity, own.real.dtype) - own.real
        loss = -self._reference_loss * jnp.asarray(conductivity, own.real.dtype) - own.imag
        return jnp.tensordot(real, values.real, 0) + jnp.tensordot(loss, values.imag, 0)

    def of(self, relative: Relative) -> Contrast:
        """Exact at the reference frequency, and by least squares over the rest of the band."""
        basis, curves = self.basis, np.asarray(self.basis.curves, complex)
        rows = [basis.row, *evenly(len(basis.table), FITTED_ROWS)]
        own, dispersion = self._layers(np.asarray(self.zero))
        plain = partial(complex_permittivity, *split_permittivity(own, basis.reference))
        excess = np.array(
            [relative(f) - plain(f) - dispersion.at(f) for f in np.take(basis.table, rows)]
        ).T
        maps = (excess[..., :1] * curves[:, basis.row].conj()).real
        rest, free = (
            excess - maps @ curves[:, rows],
            curves[:, rows] * (curves[:, [basis.row]] == 0),
        )
        inverse = np.linalg.pinv(np.hstack([free.real, free.imag]))
        maps += np.concatenate([rest.real, rest.imag], axis=-1) @ inverse
        return jax.device_put(maps.astype(basis.shares.dtype))

    def image(self, grid: Grid, contrast: Contrast) -> Image:
        relative, dispersion = self._layers(np.asarray(gathered(contrast), float))
        layers = split_permittivity(relative, self.basis.reference)
        return Image(grid, *layers, dispersion=dispersion)

    def _layers(
        self, maps: Float[np.ndarray, "..."]
    ) -> tuple[Complex[np.ndarray, "*pixel"], Dispersion]:
        basis, table = jax.device_get(self.basis), np.array(self.basis.table)
        curves = np.vstack(
            [basis.known_curves, remainder(basis.curves.astype(complex), table, basis.row)]
        )
        varies = np.abs(curves).max(axis=1) > 1e-6
        varies[: len(basis.shares)] = True
        layers = np.concatenate([[share.T for share in basis.shares], maps.T])[varies]
        relative = (basis.background + maps @ basis.curves[:, basis.row]).T.astype(complex)
        return relative, Dispersion(
            basis.reference, table, curves[varies], layers, len(basis.shares)
        )


def _solved(forms: Float[Array, " map map *cell"], right: Maps) -> Maps:
    """Each cell's positive definite system, by elimination.

    Given many matrices, jaxlib's LAPACK waits for its own thread pool, and hangs if that is full.
    """
    rows = jnp.concatenate([forms, right[:, None]], axis=1)
    for index in range(len(rows)):
        pivot = rows[index] / rows[index, index][None]
        rows = (rows - rows[:, index, None] * pivot[None]).at[index].set(pivot)
    return rows[:, -1]
