"""Find where the target is, from the data alone.

Sparse Bayesian learning (Tipping, 2001) finds where the contrast sources must lie: each point has
a variance, shared by all sources and frequencies, and points that the data do not need fade away.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.linalg import lapack

from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import on_all_cores, serial_blas
from jaxccsi.base.progress import doing
from jaxccsi.instrument.stations import middle
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.scene.grid import Domain, Round, bounding_box, corners_of, longer_side, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements, evenly, require_signal

POINTS_PER_SIDE = {2: 36, 3: 15}  # by dimension
LOOKS = {2: 2, 3: 3}  # each is closer than the last, so it can use shorter waves
NEXT_LOOK = 1.1  # times the box that the last one found
POINTS_PER_WAVELENGTH = 2.5
MOST_SOURCES = 12
MARGIN = {2: 0.08, 3: 0.2}  # of the longer side; the few points of a volume miss faint shells
ROOM = 0.9  # of the way from the centre to the nearest antenna
NEAREST = 0.2  # of the furthest antenna's distance; with one nearer, they surround nothing
MOST_RECEIVERS = 90
MANY_RECEIVERS = 30  # among fewer, a faulty one cannot be told from a target
MOST_FREQUENCIES = 3
ROUNDS = 25
NOISE_FLOOR = 0.05  # keeps faint echoes of a real chamber from counting as targets
FAINTEST = 0.01  # of the strongest point's variance
FADED = 1e-5  # of that variance; a point that falls below it is dropped
# Of the reach, at each closer search. Few receivers would otherwise leave a domain far too wide.
SHRINKING = 0.7
HOPELESS = 50.0  # a loss of log-likelihood that a smaller region will not win back
SHARED = 3  # times one source's receivers; with more in all, the sources have their own
MAP_POINTS_PER_SIDE, MAP_FREQUENCIES = {2: 100, 3: 24}, 2

Indices = Int[np.ndarray, " _index"]


class View(NamedTuple):
    phi: Complex[np.ndarray, "receiver component point"]
    values: Complex[np.ndarray, "source receiver"]
    mask: Bool[np.ndarray, "source receiver"]

    def at(self, points: Bool[np.ndarray, " point"]) -> "View":
        return self._replace(phi=self.phi.compress(points, axis=-1))

    def with_faults(self) -> "View":
        """With a point that each receiver alone hears, or a faulty one would attract the box."""
        count, components, _ = self.phi.shape
        alone = (
            np.eye(count, dtype=np.float32)[:, None].repeat(components, axis=1)
            * (count / components) ** 0.5
        )
        return self._replace(phi=np.concatenate([self.phi, alone], axis=-1))


def surrounds(data: Measurements) -> bool:
    distances = np.linalg.norm(data.antennas - middle(data), axis=1)
    return bool(distances.min() >= NEAREST * distances.max())


def room(data: Measurements) -> Round:
    """The region inside the antennas."""
    centre = middle(data)
    distances = np.linalg.norm(data.antennas - centre, axis=1)
    if not surrounds(data):
        raise InputError(
            "The antennas do not surround a region in which to look for the target. "
            "Give the domain, with --domain or as a Grid."
        )
    # Rounded, since fitted positions differ in their last digits from one machine to the next.
    digits = 3 - int(np.floor(np.log10(distances.min())))
    return Round(
        round(float(ROOM * distances.min()), digits), tuple((centre.round(digits) + 0.0).tolist())
    )


@doing("Locating the target")
@serial_blas()
def locate(data: Measurements) -> Domain:
    require_signal(data.frequencies, data.scattered)
    region, count = room(data), POINTS_PER_SIDE[data.dimension]
    wavelengths = np.array([data.background.wavelength(f) for f in data.frequencies])
    centre = np.array(region.centre)
    half = min(region.radius, wavelengths[0] * count / POINTS_PER_WAVELENGTH / 2)
    if (
        half < region.radius / 2
    ):  # the first look covers too little of the room to be left to chance
        echoes = EchoMap.of(data)
        peak = echoes.points[echoes.shares.argmax()]
        centre = peak if np.abs(peak - centre).max() > half / 2 else centre
    for _ in range(LOOKS[data.dimension]):
        axis, spacing = np.linspace(-half, half, count, retstep=True)
        points = centre + mesh(*[axis] * data.dimension).reshape(-1, data.dimension)
        points = points[region.covers(points)]
        usable = max(1, np.sum(wavelengths >= POINTS_PER_WAVELENGTH * spacing))
        groups = _groups(data, evenly(usable, MOST_FREQUENCIES))
        views = on_all_cores(_view, ((data, *group, points) for group in groups))
        box = bounding_box(_needed(views, points, wavelengths[usable - 1]))
        margin = (
            MARGIN[data.dimension] * longer_side(box) + wavelengths[usable - 1] / 5 + spacing / 2
        )
        box = tuple((box + margin * np.tile([-1, 1], data.dimension)).tolist())
        centre, half = corners_of(box).mean(axis=0), min(half, NEXT_LOOK / 2 * longer_side(box))
    return box


class EchoMap(NamedTuple):
    """The share of the data that a source at each point of the room would explain by itself."""

    points: Points
    shares: Float[np.ndarray, " point"]  # beyond what it explains of noise
    chance: float  # their deviation for noise
    wavelength: float

    @classmethod
    @serial_blas()
    def of(cls, data: Measurements) -> "EchoMap":
        region, count = room(data), MAP_POINTS_PER_SIDE[data.dimension]
        live = np.flatnonzero(data.scattered.any(axis=(1, 2)))
        wavelengths = np.array([data.background.wavelength(f) for f in data.frequencies[live]])
        spacing = wavelengths / POINTS_PER_WAVELENGTH
        half = min(region.radius, spacing[0] * count / 2)
        usable = max(1, np.sum(spacing * count / 2 >= half))
        axis = np.linspace(
            -half, half, min(count, max(16, int(2 * half / spacing[usable - 1] * 1.5)))
        )
        points = region.centre + mesh(*[axis] * data.dimension).reshape(-1, data.dimension)
        points = points[np.linalg.norm(points - region.centre, axis=1) <= half]
        groups = _groups(data, live[evenly(usable, MAP_FREQUENCIES)])

        def explained(some: Points) -> Float[np.ndarray, "3 point"]:
            return sum(_explained(_view(data, *group, some)) for group in groups)  # type: ignore[return-value]

        powers, fitted, values = np.hstack(on_all_cores(explained, zip(np.array_split(points, 4))))
        shares = (powers - fitted) / (values - fitted).clip(min=1)
        return cls(points, shares, float(np.sqrt(fitted[0]) / values[0]), wavelengths[usable - 1])


def _explained(view: View) -> Float[np.ndarray, "3 point"]:
    """The power that each point explains, and the counts of its unknowns and of the data."""
    flat = view.phi.reshape(len(view.phi), -1)
    overlaps = np.abs(view.values.astype(np.complex64).conj() @ flat) ** 2
    norms = view.mask.astype(np.float32) @ np.abs(flat) ** 2
    powers = np.sum(overlaps / norms.clip(min=1e-30), axis=0).reshape(view.phi.shape[1:])
    counts = len(view.mask) * len(powers), view.mask.sum()
    return np.array(np.broadcast_arrays(powers.sum(axis=0), *counts))


def _needed(views: list[View], points: Points, wavelength: float) -> Points:
    """The points that the data need.

    Few receivers cannot tell a source from distant echoes of it. So the search is repeated ever
    closer to the strongest points, for as long as the data are explained as well.
    """
    best = _learn(views)
    receivers = max(np.median(view.mask.sum(axis=1)) for view in views)
    centre = np.average(points, axis=0, weights=best.variances**2)
    distances = np.linalg.norm(points - centre, axis=1)
    reach = distances[best.found].max()
    # Sources within that reach radiate about this many independent fields.
    while (
        receivers < (4 * np.pi * reach / wavelength + 4) ** (points.shape[1] - 1)
        and reach > wavelength / 4
    ):
        reach *= SHRINKING
        if not (near := distances < reach).any():
            break
        closer = [view.at(near) for view in views]
        trial = _learn(closer)
        if trial.cost < best.cost:
            points, distances, views, best = points[near], distances[near], closer, trial
        elif trial.cost > best.cost + HOPELESS:
            break
    return points[best.found]


class Learned(NamedTuple):
    variances: Float[np.ndarray, " point"]
    found: Bool[np.ndarray, " point"]
    cost: float  # the negative log-likelihood, with a price on each point that was found


def _learn(views: list[View]) -> Learned:
    noises, costs, count = np.full(len(views), 0.1), np.zeros(len(views)), views[0].phi.shape[-1]
    receivers = {len(view.phi) for view in views}
    if len(receivers) == 1 and min(receivers) >= MANY_RECEIVERS:
        views = [view.with_faults() for view in views]
    live = np.arange(views[0].phi.shape[-1])
    variances = np.full(len(live), 1 / count)
    for _ in range(ROUNDS):
        alive, (wanted, expected) = variances[live], np.zeros((2, len(live)))
        for index, view in enumerate(views):
            more, less, noises[index], costs[index] = _evidence(*view, alive, noises[index])
            wanted, expected = wanted + more, expected + less
        variances[live] *= np.sqrt(wanted / expected)
        stays = (variances[live] > FADED * variances.max()) | (wanted > expected)
        if stays.mean() < 0.9:
            live, views = live[stays], [view.at(stays) for view in views]
    variances = variances[:count]
    found = variances >= FAINTEST * variances.max()
    return Learned(variances, found, costs.sum() + np.log(count) * found.sum())


def _groups(data: Measurements, frequencies: Indices) -> list[tuple[int, Indices]]:
    """The sources that share a view. Those with receivers of their own get one each."""
    groups = []
    for index in frequencies:
        live = np.flatnonzero(data.scattered[index].any(axis=1))
        sources = live[evenly(len(live), MOST_SOURCES)]
        mask = data.mask[index, sources]
        receivers = mask.any(axis=0).sum()
        are_apart = receivers > max(MOST_RECEIVERS, SHARED * np.median(mask.sum(axis=1)))
        groups += [(index, some) for some in (sources[:, None] if are_apart else [sources])]
    return [(index, sources) for index, sources in groups if len(sources)]


def _view(data: Measurements, index: int, sources: Indices, points: Points) -> View:
    """Φ and the data at one frequency, thinned and scaled to unit mean power."""
    measured = np.flatnonzero(data.mask[index, sources].any(axis=0))
    receivers = measured[evenly(len(measured), MOST_RECEIVERS)]
    whole = Instrument.of(data)
    some = whole._replace(
        receivers=whole.receivers[receivers],
        receiver_directions=whole.receiver_directions[receivers],
    )
    phi = Space.of(data)[index].sensed(some, points).swapaxes(0, 1)
    phi /= np.sqrt(np.sum(np.abs(phi) ** 2, axis=(0, 1)) / len(phi))
    values, mask = (
        array[index][np.ix_(sources, receivers)] for array in (data.scattered, data.mask)
    )
    values = values / np.abs(values).max()
    return View(
        phi.astype(np.complex64), values * np.sqrt(mask.sum()) / np.linalg.norm(values), mask
    )


def _evidence(
    phi: Complex[np.ndarray, "receiver component point"],
    values: Complex[np.ndarray, "source receiver"],
    mask: Bool[np.ndarray, "source receiver"],
    variances: Float[np.ndarray, " point"],
    noise: float,
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"], float, float]:
    """Both sides of the likelihood's slope in each variance, the next noise power, and the cost."""
    flat = phi.reshape(len(phi), -1)
    conjugate = flat.conj()
    covariance = (phi * variances.astype(np.float32)).reshape(flat.shape) @ conjugate.T
    whitened, precision, cost = _whitened(covariance + noise * np.eye(len(phi)), values, mask)
    wanted = np.abs(whitened.astype(np.complex64).conj() @ flat) ** 2
    expected = (conjugate * (precision.astype(np.complex64) @ flat)).real
    noise *= np.linalg.norm(whitened) / np.sqrt(np.trace(precision).real)
    per_point = (side.reshape(-1, len(variances)).sum(axis=0) for side in (wanted, expected))
    return next(per_point), next(per_point), max(noise, NOISE_FLOOR**2), cost


def _whitened(
    covariance: Complex[np.ndarray, "receiver receiver"],
    values: Complex[np.ndarray, "source receiver"],
    mask: Bool[np.ndarray, "source receiver"],
) -> tuple[Complex[np.ndarray, "source receiver"], Complex[np.ndarray, "receiver receiver"], float]:
    """Each source's data times the inverse covariance of its own receivers, the sum of those
    inverses, and the negative log-likelihood.

    Each inverse is that over all receivers, less a Schur complement for the few that are missing.
    """
    root, log_determinant = _inverse_root(covariance)
    whole, log_determinant = root.conj().T @ root, len(mask) * log_determinant
    filled, summed = values.copy(), np.zeros_like(whole)  # with the values that the others imply
    for row, pull, measured in zip(filled, values @ whole.T, mask, strict=True):
        if len(missing := np.flatnonzero(~measured)):
            root, more = _inverse_root(whole[missing[:, None], missing])
            inverse, log_determinant = root.conj().T @ root, log_determinant + more
            summed[missing[:, None], missing] += inverse
            row[missing] -= inverse @ pull[missing]
    whitened = filled @ whole.T
    cost = np.vdot(values, whitened).real + log_determinant
    return whitened, len(mask) * whole - whole @ summed @ whole, float(cost)


def _inverse_root(
    matrix: Complex[np.ndarray, "n n"],
) -> tuple[Complex[np.ndarray, "n n"], float]:
    """The inverse of its Cholesky factor, and the logarithm of its determinant."""
    factor = np.linalg.cholesky(matrix)
    return lapack.ztrtri(factor, lower=True)[0], 2 * np.log(factor.diagonal().real).sum()
