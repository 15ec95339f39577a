"""Φ, compressed: a small real basis per axis, then a low-rank product to the receivers.

Its rows come from Green's functions, at as few points and receivers as determine the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.polynomial import chebyshev
from scipy.linalg import lapack, solve_triangular

from jaxccsi.base.arrays import Data, Stack, contract, real_dtype
from jaxccsi.base.parallel import Workers, on_all_cores
from jaxccsi.base.resources import require_memory
from jaxccsi.forward.coarse import from_modes, to_modes
from jaxccsi.forward.confined import Support, nodes_of, support_of
from jaxccsi.forward.operators import LowRank, Mixing, Operator, Patterns
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

Basis = Float[np.ndarray, "_cell _coefficient"]
Matrix = Complex[np.ndarray, "_row _column"]
Sensing = Callable[[Sequence[Points], Int[np.ndarray, " receiver"] | slice], Matrix]

FEW_RECEIVERS = 100  # among so few, or around a volume, most are independent
FINEST_THINNING = 1e-6  # a tolerance; Gram matrices cannot tell finer differences


Rows = Complex[np.ndarray, "frequency receiver component ..."]
# Ranks are padded to one of these, so that other bands and antennas share compiled programs.
STANDARD_SIZES = (8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512)
# A problem with so few receivers or nodes keeps all of them, and so has one shape in any band.
ALL_RECEIVERS, ALL_NODES = 48, 1200


class Sampled(NamedTuple):
    """At each frequency, Φ is ``frames`` times ``rows``, interpolated along each axis."""

    frames: Complex[np.ndarray, "frequency receiver kept"] | None  # orthonormal; None for all
    rows: Complex[np.ndarray, "frequency kept component ..."]
    interpolations: Sequence[Basis | None]


def at_points(
    data: Measurements, grid: Grid, points: Sequence[Points], workers: Workers
) -> Complex[np.ndarray, "frequency receiver node"]:
    """Φ's rows at each component's points."""
    jobs = zip(_sensing(data, grid, sum(map(len, points))))
    return np.stack(workers(lambda sense: sense(points, slice(None)), jobs))


def on_box(data: Measurements, grid: Grid, tolerance: float, workers: Workers) -> Sampled:
    """At just enough Chebyshev nodes to interpolate."""
    physics = PHYSICS[data.polarization]
    components, *counts = physics.field_shape(grid)
    reach = np.abs(data.background.wavenumber(data.frequencies[-1])) * grid.cell / 2
    # What a plane wave needs, by the multipole methods' rule. Near antennas ask for more below.
    excess = 1.8 * np.log10(1 / tolerance) ** (2 / 3)
    orders = [int(reach * n + excess * max(reach * n, 4) ** (1 / 3)) + 3 for n in counts]
    while True:
        nodes, bases = zip(*map(_nodes, orders, counts), strict=True)
        shape, offsets = tuple(map(len, nodes)), grid.cell * mesh(*nodes).reshape(-1, len(nodes))
        points = [offsets + [axis[0] for axis in axes] for axes in physics.positions(grid)]
        mixings, flat = _thinned(data, grid, points, _determining_nodes(shape), tolerance, workers)
        rows = flat.reshape(*flat.shape[:2], components, *shape)
        rough = [_is_rough(rows, axis, count, tolerance) for axis, count in enumerate(counts)]
        if not any(rough):
            break
        orders = [int(order * 1.5**grow) for order, grow in zip(orders, rough, strict=True)]
    if mixings is None:
        return Sampled(None, rows, bases)
    frames, triangles = np.linalg.qr(mixings)
    return Sampled(frames, (triangles @ flat).reshape(rows.shape), bases)


def independent(matrix: Matrix, tolerance: float) -> tuple[Matrix, Int[np.ndarray, " kept"]]:
    """Columns with the same singular values and range, as few as pivoted Cholesky needs, and the
    rows that it chose."""
    gram = matrix @ matrix.conj().T
    negligible = tolerance**2 * gram.diagonal().real.max() / len(gram)
    factor, pivots, rank, _ = lapack.zpstrf(gram, negligible, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)], pivots[:rank] - 1


def stacked(matrices: Sequence[Matrix]) -> Complex[np.ndarray, "frequency row column"]:
    """With columns of zeros up to the widest."""
    widest = max(matrix.shape[1] for matrix in matrices)
    return np.stack([np.pad(kept, [(0, 0), (0, widest - kept.shape[1])]) for kept in matrices])


def _sensing(data: Measurements, grid: Grid, nodes: int) -> list[Sensing]:
    """For each frequency, the function from points and receivers to their part of Φ."""
    frequencies, _, receivers = data.mask.shape
    require_memory(
        frequencies * receivers * (80.0 * nodes + 48.0 * receivers),
        f"Φ for {receivers} receivers on {grid}",
        "Use larger cells or fewer frequencies, or keep the domain further from the antennas.",
    )
    whole = Instrument.of(data)

    def sense(
        space: Space, weight: float, points: Sequence[Points], chosen: np.ndarray | slice
    ) -> Matrix:
        some = whole._replace(
            receivers=whole.receivers[chosen], receiver_directions=whole.receiver_directions[chosen]
        )
        return weight * np.hstack([space.sensed(some, nodes)[n] for n, nodes in enumerate(points)])

    weights = vacuum_wavenumber(data.frequencies) ** 2 * grid.cell**data.dimension
    return [partial(sense, *arguments) for arguments in zip(Space.of(data), weights, strict=True)]


def _thinned(
    data: Measurements,
    grid: Grid,
    points: Sequence[Points],
    determining: Bool[np.ndarray, " _node"],
    tolerance: float,
    workers: Workers,
) -> tuple[
    Complex[np.ndarray, "frequency receiver kept"] | None,
    Complex[np.ndarray, "frequency kept node"],
]:
    """Every receiver as a combination of some of them, if that pays, and the rows of those."""
    is_crowded = data.dimension == 2 and len(data.receivers) > FEW_RECEIVERS
    if not is_crowded or tolerance < FINEST_THINNING:
        return None, at_points(data, grid, points, workers)

    def thin(sense: Sensing) -> tuple[Matrix, Matrix]:
        span, kept = independent(
            sense([nodes[determining] for nodes in points], slice(None)), tolerance
        )
        return solve_triangular(span[kept], span.T, "T", lower=True).T, sense(points, kept)

    pairs = workers(thin, zip(_sensing(data, grid, sum(map(len, points)))))
    return stacked([mixing for mixing, _ in pairs]), stacked([rows.T for _, rows in pairs]).mT


def _determining_nodes(shape: tuple[int, ...]) -> Bool[np.ndarray, " node"]:
    """A wave that vanishes on a box's surface and at some nodes within vanishes throughout."""
    inner = np.zeros([max(count - 2, 0) for count in shape], bool)
    inner.flat[::17] = True
    return np.pad(inner, 1, constant_values=True)[*map(slice, shape)].ravel()


def _nodes(order: int, count: int) -> tuple[Float[np.ndarray, " a"], Basis | None]:
    """Sample positions in cells, and the interpolation from them to the cells, if any."""
    if order >= count:
        return np.arange(count, dtype=float), None
    nodes = chebyshev.chebpts1(order)
    to_cells = chebyshev.chebvander(np.linspace(-1, 1, count), order - 1)
    return (nodes + 1) * (count - 1) / 2, to_cells @ _to_coefficients(order)


def _to_coefficients(order: int) -> Float[np.ndarray, "a a"]:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(order), order - 1))


def _is_rough(
    rows: Complex[np.ndarray, "frequency receiver component ..."],
    axis: int,
    count: int,
    tolerance: float,
) -> bool:
    """Whether the last Chebyshev coefficients along an axis still matter."""
    order = rows.shape[3 + axis]
    if order == count:
        return False
    tail = np.tensordot(rows, _to_coefficients(order)[-2:], (3 + axis, 1))
    peaks = [np.abs(values).reshape(len(rows), -1).max(axis=1) for values in (tail, rows)]
    return bool(np.any(peaks[0] > tolerance * peaks[1]))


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
        counts = [
            count if interpolation is None else len(interpolation)
            for count, interpolation in zip(rows.shape[3:], interpolations, strict=True)
        ]
        is_small = math.prod(counts) <= ALL_NODES
        bases: list[np.ndarray] = []
        for interpolation in reversed(interpolations):
            axis = -1 - len(bases)
            rows, basis = _compress_axis(
                np.moveaxis(rows, axis, -1), interpolation, tolerance, is_small
            )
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
    mixing = mixing if receivers is None else receivers @ mixing
    mixing = _padded(mixing, keeps_all=mixing.shape[1] <= ALL_RECEIVERS)
    core = np.pad(core, [(0, 0), (0, mixing.shape[-1] - core.shape[1]), (0, 0)])
    sizes = np.linalg.norm(core, axis=-1)
    return mixing * sizes[:, None], core / sizes.clip(min=1e-300)[..., None]


def _padded(
    columns: Inexact[np.ndarray, "*batch n k"], keeps_all: bool
) -> Inexact[np.ndarray, "*batch n _"]:
    """With columns of zeros up to a standard size, and never more columns than rows."""
    rows, count = columns.shape[-2:]
    size = rows if keeps_all else min([rows, *(size for size in STANDARD_SIZES if size >= count)])
    return np.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, size - count)])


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


def _compress_axis(
    rows: Rows, interpolation: Basis | None, tolerance: float, keeps_all: bool
) -> tuple[Rows, Basis]:
    """Express the last axis in the smallest real orthonormal basis on the cells."""
    count = rows.shape[-1]
    frame, triangle = np.linalg.qr(np.eye(count) if interpolation is None else interpolation)
    flat = rows.reshape(-1, count)
    gram = triangle @ (flat.conj().T @ flat).real @ triangle.T
    basis = _padded(frame @ _dominant(gram, tolerance), keeps_all)
    return (flat @ (triangle.T @ frame.T @ basis)).reshape(*rows.shape[:-1], -1), basis
