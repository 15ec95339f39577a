"""Φ, compressed: a small real basis per axis, then a low-rank product to the receivers."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxccsi.core.arrays import Data, Stack, contract
from jaxccsi.core.precision import real_dtype
from jaxccsi.core.threads import Workers, on_all_cores
from jaxccsi.operators.confined import Support, nodes_of, support_of
from jaxccsi.operators.interface import LowRank, Mixing, Operator, Patterns
from jaxccsi.operators.modes import from_modes, to_modes
from jaxccsi.operators.sampling import Basis, Sampled, at_points, independent, on_box, stacked
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements

Rows = Complex[np.ndarray, "frequency receiver component ..."]
# Sizes are padded to multiples of these, so that similar problems share their compiled programs.
RANK_STEP, BASIS_STEP = 8, 4


class Receivers(Operator):
    """Φ j = mixing · core · (⊗ bases)ᵀ j, over all receiver positions.

    All factors are real and act on (real, imaginary) planes: XLA multiplies those much faster.
    """

    mixing: Float[Array, "frequency received ranks"]  # twice the receivers, twice the rank
    core: Float[Array, "frequency ranks compressed"]  # 2 × component × the bases
    bases: tuple[Float[Array, "frequency _node _mode"], ...]

    @classmethod
    def compress(cls, sampled: Sampled, tolerance: float, dtype: np.dtype) -> Receivers:
        """Drop singular values below ``tolerance`` times the largest, at each frequency."""
        frames, rows, interpolations = sampled
        norms = np.linalg.norm(rows.reshape(len(rows), -1), axis=1)
        rows = (rows.T / norms).T
        bases: list[np.ndarray] = []
        for interpolation in reversed(interpolations):
            axis = -1 - len(bases)
            rows, basis = _compress_axis(np.moveaxis(rows, axis, -1), interpolation, tolerance)
            rows = np.moveaxis(rows, -1, axis)
            bases.insert(0, np.broadcast_to(basis, (len(rows), *basis.shape)))
        mixing, core = _factorized(rows, tolerance, frames)
        arrays = _real_form(mixing * norms[:, None, None]), _real_form(core), tuple(bases)
        return cls(*jax.device_put(jax.tree.map(lambda a: a.astype(real_dtype(dtype)), arrays)))

    @property
    def divisible(self) -> bool:
        return True

    def __call__(self, values: Stack) -> Data:
        planes = _planes(jax.vmap(to_modes)(values, self.bases))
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
        modes = [basis.shape[-1] for basis in self.bases]
        planes = flat.reshape(*flat.shape[:2], 2, -1, *modes)
        return jax.vmap(from_modes)(_joined(planes), self.bases)


def analytic(
    data: Measurements,
    grid: Grid,
    tolerance: float,
    dtype: np.dtype,
    workers: Workers = on_all_cores,
) -> Operator:
    """From Green's functions."""
    if grid.region is None:
        return Receivers.compress(on_box(data, grid, tolerance, workers), tolerance, dtype)
    # Antennas may stand within the region's box, so no smooth basis will do.
    physics = PHYSICS[data.polarization]
    support = support_of(grid, physics)
    rows = at_points(data, grid, nodes_of(grid, physics, support), workers)
    return on_support(rows, support, tolerance, dtype)


def on_support(
    rows: Complex[np.ndarray, "frequency receiver node"],
    support: Support,
    tolerance: float,
    dtype: np.dtype,
) -> LowRank:
    mixing, core = _factorized(rows, tolerance)
    patterns = np.zeros((*core.shape[:2], *support.shape), dtype)
    patterns[:, :, support] = core
    return jax.device_put(LowRank(mixing.astype(dtype), patterns))  # type: ignore[arg-type]


def _factorized(
    rows: Complex[np.ndarray, "frequency kept ..."],
    tolerance: float,
    receivers: Complex[np.ndarray, "frequency receiver kept"] | None = None,
) -> tuple[Complex[np.ndarray, "frequency receiver rank"], Complex[np.ndarray, "frequency rank n"]]:
    matrices = rows.reshape(*rows.shape[:2], -1)
    spans = on_all_cores(independent, ((matrix, tolerance) for matrix in matrices))
    frames, triangles = np.linalg.qr(stacked([span for span, _ in spans]))
    mixing = frames @ _dominant(triangles @ triangles.conj().mT, tolerance)
    core = mixing.conj().mT @ matrices
    mixing = _padded(mixing if receivers is None else receivers @ mixing, RANK_STEP)
    core = np.pad(core, [(0, 0), (0, mixing.shape[-1] - core.shape[1]), (0, 0)])
    sizes = np.linalg.norm(core, axis=-1)
    return mixing * sizes[:, None], core / sizes.clip(min=1e-300)[..., None]


def _padded(
    columns: Inexact[np.ndarray, "*batch n k"], step: int
) -> Inexact[np.ndarray, "*batch n _"]:
    rows, count = columns.shape[-2:]
    return np.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, min(-count % step, rows - count))])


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


def _dominant(
    gram: Inexact[np.ndarray, "*batch n n"], tolerance: float
) -> Inexact[np.ndarray, "*batch n k"]:
    """The singular vectors that any matrix of the batch needs, given their Gram matrices."""
    values, vectors = np.linalg.eigh(gram)
    rank = np.max(np.sum(values >= tolerance**2 * values[..., -1:], axis=-1))
    return vectors[..., : -rank - 1 : -1]


def _compress_axis(rows: Rows, interpolation: Basis | None, tolerance: float) -> tuple[Rows, Basis]:
    """Express the last axis in the smallest real orthonormal basis on the cells."""
    count = rows.shape[-1]
    frame, triangle = np.linalg.qr(np.eye(count) if interpolation is None else interpolation)
    flat = rows.reshape(-1, count)
    gram = triangle @ (flat.conj().T @ flat).real @ triangle.T
    basis = _padded(_dominant(gram, tolerance), BASIS_STEP)
    return (flat @ (triangle.T @ basis)).reshape(*rows.shape[:-1], -1), frame @ basis
