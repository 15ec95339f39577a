"""The contrast model: real maps times curves of frequency."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import (
    Cells,
    Contrast,
    Maps,
    Scalar,
    contract,
    expanded,
    ratio,
    real_dtype,
    squared,
)
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Dispersion, Image
from jaxccsi.scene.materials import (
    complex_permittivity,
    remainder,
    require_within,
    split_permittivity,
)
from jaxccsi.scene.measurements import Measurements, evenly
from jaxccsi.scene.phantoms import Phantom

Curve = Callable[[Float[np.ndarray, " frequency"]], ArrayLike]
TABLE_ROWS = 33  # beside the data's own frequencies, for an image at any frequency between them
NEGLIGIBLE = 1e-6
ALIKE = 0.02  # curves that differ by less count as one


Range = tuple[Scalar, Scalar | Cells]  # its upper end may differ from cell to cell
Sums = Float[Array, " frequency *cell"]  # a stack, summed over its sources onto the cells
Relative = Callable[[float], Complex[np.ndarray, "*pixel"]]  # an image's ε at any frequency


FITTED_ROWS = 7  # frequencies at which an image's dispersion is matched
RIDGE = 1e-5  # a narrow band cannot tell all the maps apart


@dataclass(frozen=True, eq=False)
class Spectrum:
    """χ(f) = Σ mapₖ · curveₖ(f), tabulated over the band.

    The curves are recombined so that bounds form a box. At the reference frequency the first is 1
    and the second i, as in the paper's model, and all others vanish. A basis that cannot move ε′
    and ε″ apart there has one leading curve instead.
    """

    reference: float
    frequencies: Float[np.ndarray, " table"]
    curves: Complex[np.ndarray, "map table"]
    liquid: Complex[np.ndarray, " table"]  # the background's remainder
    is_plain: bool  # the paper's model will do

    @classmethod
    def of(
        cls,
        data: Measurements,
        basis: Sequence[Curve] | None = None,
        reference: float | None = None,
        known: Phantom | None = None,
    ) -> Spectrum:
        band = data.frequencies
        reference = float(band[len(band) // 2] if reference is None else reference)
        require_within(reference, band, "The band of the data")
        table = np.unique([*band, reference, *np.linspace(band[0], band[-1], TABLE_ROWS)])
        row = int(np.searchsorted(table, reference))
        scene = Phantom(known.shapes if known else (), data.background)
        liquid, *objects = (curve for _, curve, _ in scene.relaxations(table, reference))
        is_plain = basis is None and not scene.is_dispersive
        if basis is None:
            # A target displaces the liquid or a known object, and with it that one's dispersion.
            least = NEGLIGIBLE * abs(data.background.relative(reference))
            displaced = [curve for curve in (liquid, *objects) if np.abs(curve).max() > least]
            water = 1j * table / reference  # its loss rises with frequency, and with it a tissue's
            own = [table**0, 1j * reference / table, *displaced, *[water] * bool(displaced)]
            curves = np.array(own)
        else:
            curves = _tabulated(basis, table)
        return cls(reference, table, recombined(curves, row), liquid, is_plain)

    @property
    def row(self) -> int:
        return int(np.searchsorted(self.frequencies, self.reference))


def _tabulated(
    basis: Sequence[Curve], table: Float[np.ndarray, " table"]
) -> Complex[np.ndarray, "map table"]:
    try:
        curves = np.array([np.broadcast_to(curve(table), table.shape) for curve in basis], complex)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Give the basis as a list of functions, each from an array of frequencies in Hz to "
            f"complex contrasts ({error})."
        ) from error
    if not (curves.size and np.isfinite(curves).all() and curves.any(axis=1).all()):
        raise InputError(
            "A basis needs at least one function, each finite and not zero in the band."
        )
    return curves


def recombined(
    curves: Complex[np.ndarray, "map table"], row: int
) -> Complex[np.ndarray, "kept table"]:
    curves = curves / np.abs(curves).max(axis=1, keepdims=True)
    at_reference = np.array([curves[:, row].real, curves[:, row].imag])
    left, sizes, right = np.linalg.svd(at_reference)
    rank = int(np.sum(sizes > NEGLIGIBLE))
    leading = right[:rank] @ curves / sizes[:rank, None]
    leading = left @ leading if rank == 2 else leading * np.sign(leading[:, row, None].real + 1e-9)
    others = right[rank:] @ curves
    others = others[np.abs(others).max(axis=1, initial=0) > NEGLIGIBLE]
    parts = np.hstack([others.real, others.imag])
    _, sizes, parts = np.linalg.svd(parts, full_matrices=False)
    parts = parts[sizes > ALIKE * sizes.max(initial=0)] * np.sqrt(curves.shape[1])
    parts *= np.sign(parts.sum(axis=1, keepdims=True))
    others = parts[:, : curves.shape[1]] + 1j * parts[:, curves.shape[1] :]
    others[:, row] = 0
    return np.concatenate([leading, others])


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
