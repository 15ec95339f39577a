"""Φ, compressed: a small real basis per axis, then a low-rank product to the receivers."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import chebyshev

from jaxccsi.core.arrays import Data, Stack, contract
from jaxccsi.core.precision import real_dtype
from jaxccsi.core.resources import require_memory
from jaxccsi.operators.interface import Mixing, Operator, Patterns
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

Rows = Complex[np.ndarray, "frequency receiver component _a _b"]
Basis = Float[np.ndarray, "_cell _coefficient"]


class Receivers(Operator):
    """Φ j = mixing · core · (along_x ⊗ along_y)ᵀ j, over all receiver positions.

    All factors are real and act on (real, imaginary) planes: XLA multiplies those much faster.
    """

    mixing: Float[Array, "frequency received ranks"]  # twice the receivers, twice the rank
    core: Float[Array, "frequency ranks compressed"]  # 2 × component × b × a
    along_x: Float[Array, "frequency x a"]
    along_y: Float[Array, "frequency y b"]

    @classmethod
    def analytic(
        cls, data: Measurements, grid: Grid, tolerance: float, dtype: np.dtype
    ) -> Receivers:
        """From Green's functions, sampled at just enough Chebyshev nodes to interpolate them."""
        _, *counts = PHYSICS[data.polarization].field_shape(grid)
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

    @property
    def divisible(self) -> bool:
        return True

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

    def factors(self, shape: tuple[int, ...]) -> tuple[Mixing, Patterns]:
        rank = self.core.shape[1] // 2
        mixing = lax.complex(*jnp.split(self.mixing[..., :rank], 2, axis=1))
        return mixing, self._expand(self.core[:, :rank]).conj()

    def _expand(self, flat: Float[Array, "frequency source compressed"]) -> Stack:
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
    starts = [(x[0], y[0]) for x, y in PHYSICS[data.polarization].positions(grid)]
    shape = (len(data.frequencies), len(data.receivers), len(starts), len(a), len(b))
    require_memory(
        80.0 * np.prod(shape, dtype=float) + 48.0 * shape[0] * shape[1] ** 2,
        f"Φ for {len(data.receivers)} receivers on {grid}",
        "Use larger cells or fewer frequencies, or keep the domain further from the antennas.",
    )
    points, instrument = grid.cell * mesh(a, b), Instrument.of(data)
    rows = np.empty(shape, complex)
    for index, space in enumerate(Space.of(data)):
        weight = (vacuum_wavenumber(data.frequencies[index]) * grid.cell) ** 2
        for component, start in enumerate(starts):
            rows[index, :, component] = weight * space.sensed(instrument, start + points)[component]
    return rows


def _compress_axis(rows: Rows, interpolation: Basis | None, tolerance: float) -> tuple[Rows, Basis]:
    """Express the last axis in the smallest real orthonormal basis on the cells."""
    count = rows.shape[-1]
    frame, triangle = np.linalg.qr(np.eye(count) if interpolation is None else interpolation)
    flat = rows.reshape(-1, count)
    basis = _dominant(triangle @ (flat.conj().T @ flat).real @ triangle.T, tolerance)
    return (flat @ (triangle.T @ basis)).reshape(*rows.shape[:-1], -1), frame @ basis


def _dominant(
    gram: Inexact[np.ndarray, "*batch n n"], tolerance: float
) -> Inexact[np.ndarray, "*batch n k"]:
    """The singular vectors that any matrix of the batch needs, given their Gram matrices."""
    values, vectors = np.linalg.eigh(gram)
    rank = np.max(np.sum(values >= tolerance**2 * values[..., -1:], axis=-1))
    return vectors[..., : -rank - 1 : -1]
