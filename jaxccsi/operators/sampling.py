"""Φ's rows from Green's functions, at as few points and receivers as determine the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.polynomial import chebyshev
from scipy.linalg import lapack, solve_triangular

from jaxccsi.core.resources import require_memory
from jaxccsi.core.threads import Workers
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
        mixings, flat = _thinned(data, grid, points, _telling(shape), tolerance, workers)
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
    return np.stack([np.pad(own, [(0, 0), (0, widest - own.shape[1])]) for own in matrices])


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
        return weight * np.hstack([space.sensed(some, own)[n] for n, own in enumerate(points)])

    weights = vacuum_wavenumber(data.frequencies) ** 2 * grid.cell**data.dimension
    return [partial(sense, *own) for own in zip(Space.of(data), weights, strict=True)]


def _thinned(
    data: Measurements,
    grid: Grid,
    points: Sequence[Points],
    telling: Bool[np.ndarray, " _node"],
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
        span, kept = independent(sense([own[telling] for own in points], slice(None)), tolerance)
        return solve_triangular(span[kept], span.T, "T", lower=True).T, sense(points, kept)

    pairs = workers(thin, zip(_sensing(data, grid, sum(map(len, points)))))
    return stacked([mixing for mixing, _ in pairs]), stacked([rows.T for _, rows in pairs]).mT


def _telling(shape: tuple[int, ...]) -> Bool[np.ndarray, " node"]:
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
