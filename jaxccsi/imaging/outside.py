"""Find what an image has left out, from the part of the data that it does not explain."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxccsi.base.parallel import serial_blas
from jaxccsi.imaging.localization import EchoMap, surrounds
from jaxccsi.instrument.stations import middle
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.scene.grid import Domain, Grid, bounding_box, mesh
from jaxccsi.scene.measurements import Measurements, evenly

# A source outside the domain must explain this share of what an image leaves, and so many times
# what it would by chance.
LEAST_SHARE, SIGNIFICANT = 0.1, 8.0
BESIDE = 0.3  # of the antennas' distance from the centre: how far from one an object is sought
RIM_SHARE = 0.25  # of the residual, which a point there must explain; a common drift gives less
LOUDEST = 3
POINTS_PER_SIDE = {2: 31, 3: 11}


def beyond(left: Measurements, grid: Grid) -> Domain | None:
    """The box of a source outside the grid, if one stands out in what an image has ``left``."""
    if not surrounds(left) or not left.scattered.any():
        return None
    echoes = EchoMap.of(left)
    is_outside = ~grid.contains(echoes.points, grid.cell)
    outer, inner = (echoes.shares.max(initial=0, where=side) for side in (is_outside, ~is_outside))
    if outer < max(LEAST_SHARE, SIGNIFICANT * echoes.chance, inner):
        return None
    peak = echoes.points[np.argmax(is_outside * echoes.shares)]
    is_near = np.linalg.norm(echoes.points - peak, axis=1) < 2 * echoes.wavelength
    box = bounding_box(echoes.points[is_outside & is_near & (echoes.shares > outer / 2)])
    return tuple((box + echoes.wavelength / 2 * np.tile([-1, 1], left.dimension)).tolist())


@serial_blas()
def beside_an_antenna(left: Measurements) -> Float[np.ndarray, " axis"] | None:
    """The place of a small scatterer that would explain much of what is ``left``, if there is one.

    It is sought around the sources and the receivers that have the most left.
    """
    if not surrounds(left) or not left.scattered.any():
        return None
    left = left.select(left.frequencies[left.scattered.any(axis=(1, 2))])
    left = left.select(left.frequencies[evenly(len(left.frequencies), 3)])
    values = left.scattered / np.linalg.norm(left.scattered, axis=(1, 2), keepdims=True)
    powers = np.abs(values) ** 2
    ends = (left.transmitters, (0, 2)), (left.receivers, (0, 1))
    loudest = np.vstack([own[powers.sum(axes).argsort()[-LOUDEST:]] for own, axes in ends])
    reach = BESIDE * np.linalg.norm(left.antennas - middle(left), axis=1).min()
    axis, spacing = np.linspace(-reach, reach, POINTS_PER_SIDE[left.dimension], retstep=True)
    offsets = mesh(*[axis] * left.dimension).reshape(-1, left.dimension)
    points = np.vstack([antenna + offsets for antenna in np.unique(loudest, axis=0)])
    is_free = KDTree(left.antennas).query(points)[0] > 2 * spacing
    points = points[is_free & (np.linalg.norm(points, axis=1) < (left.enclosure or np.inf))]
    instrument, shares = Instrument.of(left), np.zeros(len(points))
    for space, own, mask in zip(Space.of(left), values, left.mask, strict=True):
        sent, sensed = space.emitted(instrument, points), space.sensed(instrument, points)
        echoes = mask[..., None] * np.einsum("csp,crp->srp", sent, sensed)
        overlaps = np.tensordot(own.conj(), echoes, 2)
        shares += np.abs(overlaps) ** 2 / np.sum(np.abs(echoes) ** 2, axis=(0, 1)) / len(values)
    return points[shares.argmax()] if shares.max(initial=0) > RIM_SHARE else None
