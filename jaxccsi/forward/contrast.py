"""The contrast model: χ(f) = Σ mapₖ · curveₖ(f), with real maps and complex curves.

The paper's model, χ = Δε_r − iΔσ/(ωε₀), has the two curves 1 and i ω₁/ω, and its maps are the two
parts of one complex array. In a dispersive scene the maps lie along the last axis of a real array.
There a target also displaces the liquid's dispersion, which further curves express.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import (
    Contrast,
    Maps,
    contract,
    expanded,
    held_constant,
    ratio,
    real_dtype,
    squared,
)
from jaxccsi.base.devices import require_unforked
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Dispersion, Image
from jaxccsi.scene.materials import (
    VACUUM_PERMITTIVITY,
    Medium,
    Substance,
    Tabulated,
    complex_permittivity,
    remainder,
    require_within,
    split_permittivity,
)
from jaxccsi.scene.measurements import Measurements, evenly
from jaxccsi.scene.phantoms import Phantom

Curve = Callable[[Float[np.ndarray, " frequency"]], ArrayLike]
Range = Sequence[Any]  # the lowest and the highest value, which may differ from cell to cell
Sums = Float[Array, " frequency *cell"]  # a stack, summed over its sources onto the cells
Relative = Callable[[float], Complex[np.ndarray, "*pixel"]]  # an image's ε at any frequency

EXTRA_ROWS = 32  # beside the data's frequencies, for an image at any frequency between them
FITTED_ROWS = 7  # frequencies at which an image's dispersion is matched
NEGLIGIBLE = 1e-6
ALIKE = 0.02  # curves that differ by less count as one
RIDGE = 1e-5  # a narrow band cannot tell all the maps of a dispersive contrast apart


class Spectrum(eqx.Module):
    """The curves, tabulated over the band.

    They are recombined so that bounds form a box. At the reference frequency the first is 1 and the
    second i, and all others vanish. A basis that cannot move ε′ and ε″ apart there has one leading
    curve instead.
    """

    reference: Any
    frequencies: Float[Any, " table"]
    curves: Complex[Any, "map table"]
    medium: Complex[Any, " table"]  # the background's relative permittivity
    is_plain: bool = eqx.field(static=True)  # the paper's model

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
        table = _filled_in(np.unique([*band, reference]), len(band) + EXTRA_ROWS)
        row = int(np.searchsorted(table, reference))
        scene = Phantom(known.shapes if known else (), data.background)
        if basis is None:
            least = NEGLIGIBLE * abs(data.background.relative(reference))
            relaxations = (curve for _, curve, _ in scene.relaxations(table, reference))
            displaced = [curve for curve in relaxations if np.abs(curve).max() > least]
            # The loss of water rises with frequency, and with it that of any tissue.
            water = [1j * table / reference] if displaced else []
            curves = np.array([table**0, 1j * reference / table, *displaced, *water])
        else:
            curves = _tabulated(basis, table)
        is_plain = basis is None and not scene.is_dispersive
        medium = data.background.relative(table)
        return cls(np.float64(reference), table, recombined(curves, row), medium, is_plain)

    @classmethod
    def of_the_paper(cls, data: Measurements) -> Spectrum:
        """Its reference is the lowest frequency."""
        band = data.frequencies
        curves = np.array([band**0, 1j * (band[0] / band)])
        return cls(band[0], band, curves, data.background.relative(band), is_plain=True)

    @property
    def row(self) -> Any:
        """That of the reference frequency."""
        return abs(self.frequencies - self.reference).argmin()

    def rows(self, frequencies: ArrayLike) -> Int[np.ndarray, " frequency"]:
        return np.abs(np.subtract.outer(frequencies, self.frequencies)).argmin(axis=-1)

    @property
    def loss_per_conductivity(self) -> Any:
        """1/(ωε₀) at the reference frequency."""
        return 1 / (2 * np.pi * VACUUM_PERMITTIVITY * self.reference)

    @property
    def substance(self) -> Substance:
        """The background."""
        frequencies = np.asarray(self.frequencies, float)
        columns = split_permittivity(np.asarray(self.medium, complex), frequencies)
        if self.is_plain:
            return Medium(*(float(column[0]) for column in columns))
        return Tabulated(frequencies.tolist(), *(column.tolist() for column in columns))

    def limits(
        self, background: Complex[Any, "*cell"], permittivity: Range, conductivity: Range
    ) -> tuple[Float[Any, " map *cell"], Float[Any, " map *cell"]]:
        """Of each map. They hold at the reference frequency, and leave free what vanishes there."""
        xp = background.__array_namespace__()
        curves, row, loss = held_constant((self.curves, self.row, self.loss_per_conductivity))
        values = expanded(xp.asarray(curves[:, row], background.dtype), background[None])
        loss = xp.asarray(loss, background.real.dtype)
        lows, highs = [], []
        for part, ends in (
            (values.real, [end - background.real for end in permittivity]),
            (values.imag, [-loss * end - background.imag for end in conductivity[::-1]]),
        ):
            moves = xp.abs(part) > 1e-4
            first, second = (xp.asarray(end)[None] / xp.where(moves, part, 1) for end in ends)
            lows.append(xp.where(moves, xp.where(part > 0, first, second), -np.inf))
            highs.append(xp.where(moves, xp.where(part > 0, second, first), np.inf))
        return xp.maximum(*lows), xp.minimum(*highs)

    def fitted(
        self, excess: Complex[np.ndarray, "*cell row"], rows: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, "*cell map"]:
        """The maps of a contrast that is known in some ``rows``, among them the reference's.

        They are exact at the reference frequency, and by least squares in the other rows.
        """
        curves, place = np.asarray(self.curves, complex)[:, rows], list(rows).index(self.row)
        maps = (excess[..., place, None] * curves[:, place].conj()).real
        rest, free = excess - maps @ curves, curves * (curves[:, [place]] == 0)
        inverse = np.linalg.pinv(np.hstack([free.real, free.imag]))
        return maps + np.concatenate([rest.real, rest.imag], axis=-1) @ inverse


class ContrastModel(eqx.Module):
    """A spectrum on a grid, at a problem's frequencies."""

    spectrum: Spectrum
    curves: Complex[Array, "map frequency"]
    medium: Complex[Array, " frequency"]
    balance: Float[Array, " map"]  # how much each map weighs in the data
    background: Complex[Array, "*cell"]  # at the reference frequency, with any known objects
    known_curves: Complex[Any, "known table"] | None  # the dispersion of liquid and known objects
    known_shares: Float[Any, " known *cell"] | None  # of each cell that those fill

    @classmethod
    def build(
        cls, spectrum: Spectrum, known: Phantom, grid: Grid, data: Measurements, dtype: np.dtype
    ) -> ContrastModel:
        spectrum = Spectrum.of_the_paper(data) if spectrum.is_plain else spectrum
        rows, reference = spectrum.rows(data.frequencies), float(spectrum.reference)
        curves, balance = spectrum.curves[:, rows], np.ones(len(spectrum.curves))
        known_curves = known_shares = None
        if spectrum.is_plain:
            balance[1] = curves[1].imag.mean()
        else:
            dispersion = known.dispersion(grid, spectrum.frequencies, reference)
            known_curves = dispersion.curves
            known_shares = np.array([share.T for share in dispersion.maps])
        background = known.image(grid, reference).relative(reference).T
        curves, medium, balance, background = jax.device_put(
            (
                curves.astype(dtype),
                spectrum.medium[rows].astype(dtype),
                balance.astype(real_dtype(dtype)),
                background.astype(dtype),
            )
        )
        return cls(spectrum, curves, medium, balance, background, known_curves, known_shares)

    @property
    def is_complex(self) -> bool:
        return self.spectrum.is_plain

    @property
    def zero(self) -> Contrast:
        require_unforked()  # all work on a contrast starts here
        shape, dtype = self.background.shape, self.background.dtype
        if self.is_complex:
            return jax.device_put(np.zeros(shape, dtype))
        return jax.device_put(np.zeros((*shape, len(self.curves)), real_dtype(dtype)))

    def maps(self, contrast: Contrast) -> Maps:
        if self.is_complex:
            return jnp.stack([contrast.real, contrast.imag])
        return jnp.moveaxis(contrast, -1, 0)

    def join(self, maps: Maps) -> Contrast:
        return lax.complex(*maps) if self.is_complex else jnp.moveaxis(maps, 0, -1)

    def spread(self, contrast: Contrast) -> Complex[Array, " frequency *cell"]:
        """χ at every frequency. For the paper's model this is (11), as it is meant."""
        maps = self.maps(contrast)[:, None]
        curves = expanded(self.curves, maps)
        return lax.complex(*(sum(part * maps) for part in (curves.real, curves.imag)))  # type: ignore[arg-type]

    def collect(self, real: Sums, imaginary: Sums) -> Contrast:
        """The transpose of ``spread``, given the sums over a stack's two parts."""
        pattern, curves = "kf,f...->k...", self.curves
        from_real = contract(pattern, curves.real, real)
        return self.join(from_real + contract(pattern, curves.imag, imaginary))

    def curvatures(self, power: Sums) -> Maps:
        """The diagonal of Σ power · |χ(f)|², as a quadratic form in each cell's maps."""
        return contract("kf,f...->k...", squared(self.curves), power)

    def precondition(self, gradient: Contrast, power: Sums) -> Contrast:
        """Apply the inverse of that form."""
        if self.is_complex:  # its curves are at right angles, so the form is diagonal
            return self.join(ratio(self.maps(gradient), self.curvatures(power)))
        total, curves = power.sum(axis=0), self.curves
        products = (curves[:, None] * curves.conj()[None]).real
        forms = contract("klf,f...->kl...", products, ratio(power, total[None]))
        ridge = expanded(RIDGE * jnp.eye(len(curves), dtype=total.dtype), forms)
        return self.join(ratio(_solved(forms + ridge, self.maps(gradient)), total[None]))

    def limits(self, permittivity: Range, conductivity: Range) -> tuple[Maps, Maps]:
        return self.spectrum.limits(self.background, permittivity, conductivity)

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array
    ) -> Contrast:
        """These values at the reference frequency, with the dispersion of the background."""
        spectrum, background = self.spectrum, self.background
        dtype = background.real.dtype
        real = jnp.asarray(permittivity, dtype) - background.real
        loss = jnp.asarray(spectrum.loss_per_conductivity, dtype) * jnp.asarray(conductivity, dtype)
        excess = lax.complex(real, -loss - background.imag)
        if self.is_complex:
            return excess
        values = jnp.asarray(spectrum.curves[:, spectrum.row], background.dtype)
        return jnp.tensordot(excess, values.conj(), 0).real

    def of(self, relative: Relative) -> Contrast:
        """The contrast that comes closest to an image."""
        spectrum, zero = self.spectrum, self.zero
        others: Any = [] if self.is_complex else evenly(len(spectrum.frequencies), FITTED_ROWS)
        rows = np.array([spectrum.row, *others])
        empty, dispersion = self._layers(np.zeros((*self.background.shape, len(self.curves))))
        layers = split_permittivity(empty, spectrum.reference)
        excess = [
            relative(f) - complex_permittivity(*layers, f) - (dispersion.at(f) if dispersion else 0)
            for f in np.asarray(spectrum.frequencies)[rows].tolist()
        ]
        maps = spectrum.fitted(np.array(excess).T, rows)
        return jax.device_put((maps @ [1, 1j] if self.is_complex else maps).astype(zero.dtype))

    def image(self, grid: Grid, contrast: Contrast) -> Image:
        values = np.asarray(gathered(contrast))
        maps = np.stack([values.real, values.imag], axis=-1) if self.is_complex else values
        relative, dispersion = self._layers(maps)
        layers = split_permittivity(relative, self.spectrum.reference)
        return Image(grid, *layers, dispersion=dispersion)

    def _layers(
        self, maps: Float[np.ndarray, "*cell map"]
    ) -> tuple[Complex[np.ndarray, "*pixel"], Dispersion | None]:
        """The permittivity at the reference frequency, and what it lacks at the others."""
        spectrum, background = jax.device_get((self.spectrum, self.background))
        row, table = int(spectrum.row), np.asarray(spectrum.frequencies, float)
        # Rounded as the solvers round, so that a contrast at its bound gives exactly that bound.
        excess = (maps @ spectrum.curves[:, row]).astype(background.dtype)
        relative = (background + excess).T.astype(complex)
        if self.known_curves is None or self.known_shares is None:
            return relative, None
        curves = np.vstack([self.known_curves, remainder(spectrum.curves, table, row)])
        count = len(self.known_curves)
        varies = (np.abs(curves).max(axis=1) > NEGLIGIBLE) | (np.arange(len(curves)) < count)
        layers = np.concatenate([[share.T for share in np.asarray(self.known_shares)], maps.T])
        return relative, Dispersion(float(table[row]), table, curves[varies], layers[varies], count)


def _filled_in(table: Float[np.ndarray, " _row"], count: int) -> Float[np.ndarray, " _row"]:
    """Halve the widest gap until there are so many rows. Any band then gives arrays of one size."""
    while 1 < len(table) < count:
        widest = np.diff(table).argmax()
        table = np.insert(table, widest + 1, table[widest : widest + 2].mean())
    return table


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


def _solved(forms: Float[Array, " map map *cell"], right: Maps) -> Maps:
    """Each cell's positive definite system, by elimination.

    Given many matrices, jaxlib's LAPACK waits for its own thread pool, and hangs if that is full.
    """
    rows = jnp.concatenate([forms, right[:, None]], axis=1)
    for index in range(len(rows)):
        pivot = rows[index] / rows[index, index][None]
        rows = (rows - rows[:, index, None] * pivot[None]).at[index].set(pivot)
    return rows[:, -1]
