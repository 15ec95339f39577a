"""How large a circle must be for sources within it to explain the data.

This assumes nothing of the target, and so also holds for a wide and faint one, which has no strong
points to find. What the widest circles leave is noise.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import null_space

from jaxccsi.base.parallel import serial_blas
from jaxccsi.instrument.stations import middle
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.scene.grid import Round
from jaxccsi.scene.measurements import Measurements, evenly

MOST_SOURCES, MOST_RECEIVERS = 8, 400
POINTS_PER_WAVELENGTH = 2.5
WEAKEST = 0.03  # singular value, of the largest: a source would need too much power for less
GROWTH = 1.15  # from one circle to the next
MISSED = 0.2  # a circle that leaves more of the data may be too small


def wider_circle(data: Measurements, found: Round, room: Round) -> Round | None:
    """A circle in the ``room`` that explains the data, if the one that was ``found`` does not."""
    if not (missed := left_by(data, found)) > MISSED:
        return None
    levels = dict(_levels(data, found.radius, room))
    floor = min(levels.values(), default=missed)
    if floor > missed / 2:  # it was noise
        return None
    return next(circle for circle, level in levels.items() if level <= max(1.5 * floor, MISSED / 3))


def noise_floor(data: Measurements) -> float:
    """The least that any circle within the antennas leaves at one frequency; NaN if unknown."""
    centre = middle(data)
    room = Round(0.9 * np.linalg.norm(data.antennas - centre, axis=1).min(), tuple(centre))
    least = min(data.background.wavelength(data.frequencies[0]), room.radius / 2)
    return min((level for _, level in _levels(data, least, room)), default=np.nan)


def _levels(data: Measurements, radius: float, room: Round) -> Iterator[tuple[Round, float]]:
    while radius < room.radius:
        radius = min(GROWTH * radius, room.radius)
        if np.isnan(level := left_by(data, circle := Round(radius, room.centre))):
            return
        yield circle, level


@serial_blas()
def left_by(data: Measurements, circle: Round) -> float:
    """The noise that would be needed, relative to the data; NaN if it could radiate any data."""
    index = int(np.flatnonzero(data.scattered.any(axis=(1, 2)))[0])
    space, whole = Space.of(data)[index], Instrument.of(data)
    count = int(POINTS_PER_WAVELENGTH * abs(space.wavenumber) * circle.radius) + 16
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    points = circle.centre + circle.radius * np.c_[turns.real, turns.imag]
    sources, sums = np.flatnonzero(data.mask[index].any(axis=1)), np.zeros(4)
    for source in sources[evenly(len(sources), MOST_SOURCES)]:
        used = np.flatnonzero(data.mask[index, source])
        used = used[evenly(len(used), MOST_RECEIVERS)]
        some = whole._replace(
            receivers=whole.receivers[used], receiver_directions=whole.receiver_directions[used]
        )
        direct = None if data.incident is None else data.incident[index, source, used]
        phi = np.hstack(space.sensed(some, points))
        sums += _unreached(phi, data.scattered[index, source, used], direct)
    left, freedom, power, values = sums
    return float(np.sqrt(left / freedom * values / power)) if freedom > values / 5 else np.nan


def _unreached(
    phi: Complex[np.ndarray, "receiver _point"],
    values: Complex[np.ndarray, " receiver"],
    direct: Complex[np.ndarray, " receiver"] | None,
) -> Float[np.ndarray, " 4"]:
    """The power and the count of the directions beyond Φ's reach, and those of all the values.

    A drift leaves some of the ``direct`` wave in the values. Only a circle that nearly reaches
    the source could radiate that, so it would pass for a very wide body, and does not count.
    """
    powers, vectors = np.linalg.eigh(phi @ phi.conj().T)
    beyond = vectors[:, powers < WEAKEST**2 * powers[-1]]
    if direct is not None and beyond.size:
        beyond = beyond @ null_space(direct.conj()[None] @ beyond)
    left = values @ beyond.conj()
    return np.array(
        [np.vdot(left, left).real, len(left), np.vdot(values, values).real, len(values)]
    )
