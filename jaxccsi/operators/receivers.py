"""Φ, compressed: a small real basis per axis, then a low-rank product to the receivers."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev

from jaxccsi.geometry import Grid, vacuum_wavenumber
from jaxccsi.limits import require_memory
from jaxccsi.measurements import Measurements
from jaxccsi.operators import yee
from jaxccsi.operators.antennas import receiver_pattern
from jaxccsi.operators.interface import Operator, contract
from jaxccsi.precision import real_dtype
from jaxccsi.shapes import Data, Stack

Rows = Complex[np.ndarray, "frequency receiver component a b"]
Basis = Float[np.ndarray, "cell a"]


class Receivers(Operator):
    """Φ j = mixing · core · (along_x ⊗ along_y)ᵀ j, over all receiver positions.

    All factors are real and act on (real, imaginary) planes: XLA multiplies those much faster.
    """

    mixing: Float[Array, "frequency 2*receiver 2*rank"]
    core: Float[Array, "frequency 2*rank 2*component*b*a"]
    along_x: Float[Array, "frequency x a"]
    along_y: Float[Array, "frequency y b"]

    @classmethod
    def analytic(
        cls, data: Measurements, grid: Grid, tolerance: float, dtype: np.dtype
    ) -> Receivers:
        """From Green's functions, sampled at just enough Chebyshev nodes to interpolate them."""
        _, *counts = yee.field_shape(grid, data.polarization)
        reach = np.abs(data.background.wavenumber(data.frequencies[-1])) * grid.cell / 2
        orders = [int(reach * count + 3 * np.log10(1 / tolerance)) + 2 for count in counts]
        while True:
            nodes, bases = zip(*map(_nodes, orders, counts), strict=True)
            rows = _sample(data, grid, *nodes)
            rough = [_is_rough(rows, axis, counts[axis], tolerance) for axis in (0, 1)]
            if not any(rough):
                return cls.compress(rows, tolerance, dtype, *bases)
            orders = [
                int(order * (1.5 if grow else 1)) for order, grow in zip(orders, rough, strict=True)
            ]

    @classmethod
    def compress(
        cls,
        rows: Rows,
        tolerance: float,
        dtype: np.dtype,
        along_x: Basis | None = None,
        along_y: Basis | None = None,
    ) -> Receivers:
        """Drop singular values below ``tolerance`` times the largest, at each frequency."""
        norms = np.linalg.norm(rows.reshape(len(rows), -1), axis=1)
        rows = rows / norms[:, None, None, None, None]
        bases = []
        for interpolation in (along_x, along_y):
            rows, basis = _compress_axis(rows.swapaxes(-1, -2), interpolation, tolerance)
            bases.append(np.broadcast_to(basis, (len(rows), *basis.shape)))
        matrices = rows.swapaxes(-1, -2).reshape(*rows.shape[:2], -1)
        mixing = _dominant(matrices @ matrices.conj().mT, tolerance)
        core = mixing.conj().mT @ matrices
        sizes = np.linalg.norm(core, axis=-1).clip(min=1e-30)
        factors = mixing * (sizes * norms[:, None])[:, None], core / sizes[..., None]
        arrays = [*map(_real_form, factors), *bases]
        return cls(*jax.device_put([array.astype(real_dtype(dtype)) for array in arrays]))

    def __call__(self, values: Stack) -> Data:
        planes = contract("fspcxy,fyb->fspcxb", _planes(values), self.along_y)
        planes = contract("fspcxb,fxa->fspcba", planes, self.along_x)
        planes = contract("fsn,fkn->fsk", planes.reshape(*values.shape[:2], -1), self.core)
        return _joined(
            contract("fsk,frk->fsr", planes, self.mixing).reshape(*values.shape[:2], 2, -1)
        )

    def adjoint(self, values: Data) -> Stack:
        planes = contract(
            "fsr,frk->fsk", _planes(values).reshape(*values.shape[:2], -1), self.mixing
        )
        return self._expand(contract("fsk,fkn->fsn", planes, self.core))

    def factors(
        self,
    ) -> tuple[
        Complex[Array, "frequency receiver rank"], Complex[Array, "frequency rank component x y"]
    ]:
        """Φ as the product of a small matrix and a few fields of unit norm."""
        rank = self.core.shape[1] // 2
        mixing = lax.complex(*jnp.split(self.mixing[..., :rank], 2, axis=1))
        return mixing, self._expand(self.core[:, :rank]).conj()

    def _expand(self, flat: Float[Array, "frequency source 2*component*b*a"]) -> Stack:
        planes = flat.reshape(
            *flat.shape[:2], 2, -1, self.along_y.shape[-1], self.along_x.shape[-1]
        )
        planes = contract("fspcba,fxa->fspcbx", planes, self.along_x)
        return _joined(contract("fspcbx,fyb->fspcxy", planes, self.along_y))


def _planes(
    values: Complex[Array, "frequency source ..."],
) -> Float[Array, "frequency source 2 ..."]:
    return jnp.stack([values.real, values.imag], axis=2)


def _joined(
    planes: Float[Array, "frequency source 2 ..."],
) -> Complex[Array, "frequency source ..."]:
    return lax.complex(planes[:, :, 0], planes[:, :, 1])


def _real_form(
    matrix: Complex[np.ndarray, "frequency m n"],
) -> Float[np.ndarray, "frequency 2*m 2*n"]:
    """The real matrix that acts on (real, imaginary) planes as this one acts on complex numbers."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _nodes(order: int, count: int) -> tuple[Float[np.ndarray, " a"], Basis | None]:
    """Sample positions in cells, and the interpolation from them to the cells, if any."""
    if order >= count:
        return np.arange(count, dtype=float), None
    nodes = chebyshev.chebpts1(order)
    to_cells = chebyshev.chebvander(np.linspace(-1, 1, count), order - 1)
    return (nodes + 1) * (count - 1) / 2, to_cells @ _to_coefficients(order)


def _to_coefficients(order: int) -> Float[np.ndarray, "a a"]:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(order), order - 1))


def _is_rough(rows: Rows, axis: int, count: int, tolerance: float) -> bool:
    """Whether the last Chebyshev coefficients along an axis still matter."""
    order = rows.shape[3 + axis]
    if order == count:
        return False
    tail = np.tensordot(rows, _to_coefficients(order)[-2:], (3 + axis, 1))
    peaks = [np.abs(values).max(axis=(1, 2, 3, 4)) for values in (tail, rows)]
    return bool(np.any(peaks[0] > tolerance * peaks[1]))


def _sample(
    data: Measurements, grid: Grid, a: Float[np.ndarray, " a"], b: Float[np.ndarray, " b"]
) -> Rows:
    starts = [complex(x[0], y[0]) for x, y in yee.positions(grid, data.polarization)]
    shape = (len(data.frequencies), len(data.receivers), len(starts), len(a), len(b))
    require_memory(
        80.0 * np.prod(shape, dtype=float) + 48.0 * shape[0] * shape[1] ** 2,
        f"Φ for {len(data.receivers)} receivers on {grid}",
        "Use larger cells or fewer frequencies, or keep the domain further from the antennas.",
    )
    points = grid.cell * (a[:, None] + 1j * b)
    rows = np.empty(shape, complex)
    for index, frequency in enumerate(data.frequencies):
        weight = -0.25j * (vacuum_wavenumber(frequency) * grid.cell) ** 2
        for component, start in enumerate(starts):
            rows[index, :, component] = (
                weight * receiver_pattern(data, index, start + points)[component]
            )
    return rows


def _compress_axis(rows: Rows, interpolation: Basis | None, tolerance: float) -> tuple[Rows, Basis]:
    """Express the last axis in the smallest real orthonormal basis on the cells."""
    count = rows.shape[-1]
    frame, triangle = np.linalg.qr(np.eye(count) if interpolation is None else interpolation)
    flat = rows.reshape(-1, count)
    basis = _dominant(triangle @ (flat.conj().T @ flat).real @ triangle.T, tolerance)
    return (flat @ (triangle.T @ basis)).reshape(*rows.shape[:-1], -1), frame @ basis


def _dominant(
    gram: Complex[np.ndarray, "*batch n n"], tolerance: float
) -> Complex[np.ndarray, "*batch n k"]:
    """The singular vectors that any matrix of the batch needs, given their Gram matrices."""
    values, vectors = np.linalg.eigh(gram)
    rank = np.max(np.sum(values >= tolerance**2 * values[..., -1:], axis=-1))
    return vectors[..., : -rank - 1 : -1]
