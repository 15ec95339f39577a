"""The functions of frequency that a dispersive contrast is made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.scene.dispersive import require_within
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom

Curve = Callable[[Float[np.ndarray, " frequency"]], ArrayLike]
TABLE_ROWS = 33  # beside the data's own frequencies, for an image at any frequency between them
NEGLIGIBLE = 1e-6
ALIKE = 0.02  # curves that differ by less count as one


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
