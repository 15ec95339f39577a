"""Choose a domain and a cell size from the data alone.

Sparse Bayesian learning (Tipping, 2001) finds where the contrast sources must lie: each point has
a variance, shared by all sources and frequencies, and points that the data do not need fade away.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxccsi.core.errors import InputError
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.waves import Offsets, as_complex
from jaxccsi.scene.grid import Domain, Grid
from jaxccsi.scene.measurements import Measurements, evenly, require_signal

POINTS_PER_SIDE = 36
POINTS_PER_WAVELENGTH = 2.5
MOST_SOURCES = 12
MOST_RECEIVERS = 90
MOST_FREQUENCIES = 3
ROUNDS = 25
NOISE_FLOOR = 0.05  # keeps faint echoes of a real chamber from counting as targets
FAINTEST = 0.01  # of the strongest point's variance; noise raises it
CELLS_PER_WAVELENGTH = 15
CELLS_PER_SIDE = (40, 128)


def choose_grid(
    data: Measurements, domain: Domain | None = None, cell: float | None = None
) -> Grid:
    """A grid for ``data``, with whichever of ``domain`` and ``cell`` is left out chosen.

    The domain surrounds where the scattered field comes from. Cells are a fifteenth of the
    shortest wavelength in the background, as far as that gives 40 to 128 along the longer side.
    """
    extent = locate(data) if domain is None else domain
    if cell is None:
        side, wavelength = longer_side(extent), data.background.wavelength(data.frequencies[-1])
        cells = np.clip(np.ceil(side / wavelength * CELLS_PER_WAVELENGTH), *CELLS_PER_SIDE)
        cell = min(side / cells, wavelength / 6)
    return clear_of(data, extent, cell) if domain is None else Grid.covering(domain, cell)


def longer_side(domain: Domain) -> float:
    return max(domain[1] - domain[0], domain[3] - domain[2])


def clear_of(data: Measurements, domain: Domain, cell: float) -> Grid:
    """A grid over ``domain``, shrunk until it is a cell away from every antenna."""
    edges = np.reshape(domain, (2, 2))
    while (grid := Grid.covering(tuple(edges.ravel()), cell)).contains(data.antennas, cell).any():
        edges = edges + 0.03 * (edges.mean(axis=1, keepdims=True) - edges)
    return grid


def locate(data: Measurements) -> Domain:
    require_signal(data.frequencies, data.scattered)
    centre = complex(*data.centre)
    distances = np.abs(as_complex(data.antennas) - centre)
    if distances.min() < 0.2 * distances.max():
        raise InputError(
            "The antennas do not surround a region in which to look for the target. "
            "Give the domain, with --domain or as a Grid."
        )
    wavelengths = np.array([data.background.wavelength(f) for f in data.frequencies])
    room = 0.9 * distances.min()
    middle, half = centre, min(room, wavelengths[0] * POINTS_PER_SIDE / POINTS_PER_WAVELENGTH / 2)
    for _ in range(2):  # the second look is closer, so it can use shorter waves
        axis, spacing = np.linspace(-half, half, POINTS_PER_SIDE, retstep=True)
        points = (middle + axis[:, None] + 1j * axis).ravel()
        points = points[np.abs(points - centre) < room]
        usable = max(1, np.sum(wavelengths >= POINTS_PER_WAVELENGTH * spacing))
        variances, noise = _variances(data, evenly(usable, MOST_FREQUENCIES), points)
        found = points[variances >= np.clip(noise, FAINTEST, 0.1) * variances.max()]
        box = np.array([found.real.min(), found.real.max(), found.imag.min(), found.imag.max()])
        margin = 0.08 * longer_side(tuple(box)) + wavelengths[usable - 1] / 5 + spacing / 2
        box += margin * np.array([-1, 1, -1, 1])
        middle = complex(box[:2].mean(), box[2:].mean())
        half = min(half, 0.55 * longer_side(tuple(box)))
    return tuple(box.tolist())


def _variances(
    data: Measurements, frequencies: np.ndarray, points: Offsets
) -> tuple[Float[np.ndarray, " point"], float]:
    views = [_view(data, index, points) for index in frequencies]
    variances, noises = np.full(len(points), 1 / len(points)), np.full(len(views), 0.1)
    for _ in range(ROUNDS):
        wanted, expected = np.zeros((2, len(points)))
        for index, view in enumerate(views):
            more, less, noises[index] = _evidence(*view, variances, noises[index])
            wanted, expected = wanted + more, expected + less
        variances = variances * np.sqrt(wanted / expected)
    return variances, noises.min()


def _view(
    data: Measurements, index: int, points: Offsets
) -> tuple[
    Complex[np.ndarray, "receiver component point"],
    Complex[np.ndarray, "source receiver"],
    Bool[np.ndarray, "source receiver"],
]:
    """Φ and the data at one frequency, thinned and scaled to unit mean power."""
    live = np.flatnonzero(data.scattered[index].any(axis=1))
    sources = live[evenly(len(live), MOST_SOURCES)]
    heard = np.flatnonzero(data.mask[index, sources].any(axis=0))
    receivers = heard[evenly(len(heard), MOST_RECEIVERS)]
    located = np.column_stack([points.real, points.imag])
    phi = Space.of(data)[index].sensed(Instrument.of(data), located)[:, receivers].swapaxes(0, 1)
    phi /= np.sqrt(np.sum(np.abs(phi) ** 2, axis=(0, 1)) / len(phi))
    values, mask = (
        array[index][np.ix_(sources, receivers)] for array in (data.scattered, data.mask)
    )
    values = values / np.abs(values).max()
    return phi.astype(np.complex64), values * np.sqrt(mask.sum()) / np.linalg.norm(values), mask


def _evidence(
    phi: Complex[np.ndarray, "receiver component point"],
    values: Complex[np.ndarray, "source receiver"],
    mask: Bool[np.ndarray, "source receiver"],
    variances: Float[np.ndarray, " point"],
    noise: float,
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"], float]:
    """The two sides of the likelihood's derivative in each variance, and the next noise power."""
    flat = phi.reshape(len(phi), -1)
    covariance = (phi * variances.astype(np.float32)).reshape(flat.shape) @ flat.conj().T
    pairs = mask[:, :, None] & mask[:, None, :]
    inverses = np.linalg.inv(covariance * pairs + noise * np.eye(len(phi))) * pairs
    whitened = np.einsum("sqr,sr->sq", inverses, values)
    precision = inverses.sum(axis=0).astype(np.complex64)
    wanted = np.abs(whitened.astype(np.complex64).conj() @ flat) ** 2
    expected = (flat.conj() * (precision @ flat)).real
    noise *= np.linalg.norm(whitened) / np.sqrt(np.trace(precision).real)
    per_point = (side.reshape(-1, len(variances)).sum(axis=0) for side in (wanted, expected))
    return next(per_point), next(per_point), max(noise, NOISE_FLOOR**2)
