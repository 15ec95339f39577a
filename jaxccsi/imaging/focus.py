"""``focus``: where echoes come from, by their delays alone. It needs no model of the antennas."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.spatial.distance import cdist

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.base.progress import doing
from jaxccsi.base.resources import require_memory
from jaxccsi.imaging.grids import between
from jaxccsi.imaging.localization import room
from jaxccsi.instrument.faults import Scan, examine
from jaxccsi.instrument.findings import findings
from jaxccsi.run.record import PLACES_ONLY, Assessment
from jaxccsi.run.result import Result
from jaxccsi.scene.grid import Domain, Grid, Region, bounding_box, corners_of, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements, require_alike
from jaxccsi.scene.phantoms import Phantom

# By chance, the best of a few thousand independent points has this many times 1/pairs.
BY_CHANCE = 8


CELLS_PER_WAVELENGTH, MOST_CELLS = 16, 600_000
BEYOND_THE_ANTENNAS = 0.1  # of the array's radius, on a side where it has none
PATHS_PER_WAVELENGTH = 64  # at which each pair's echo is tabulated
COARSE_PER_WAVELENGTH, ZOOMS = 4, 5  # of the search for the feeds' delay
CLEAN_PULSE = 0.7  # the share of the direct waves' power that arrives at one time
BETTER_FOCUS = 1.25  # the factor by which a delay must raise the peak
PIECE = 200_000  # values that a core works on at a time

Point = Float[np.ndarray, " axis"]


def focus(
    data: Measurements,
    baseline: Measurements | None = None,
    *,
    domain: Domain | Region | None = None,
    cell: float | None = None,
    delay: float | None = None,
) -> Result:
    """Show where echoes come from, as ``result.indicator``. It tells places, and not materials.

    It needs neither the antennas' patterns nor a calibration, but their phases must be alike. Waves
    are taken to travel straight, at the speed of the data's background.

    Args:
        data: The measurements.
        baseline: Another scan, to subtract. Without it, the data need an incident field, unless
            they are reflections alone. Then their mean over the antennas is subtracted.
        domain: As in ``choose_grid``; by default the room within the antennas.
        cell: In m; by default a sixteenth of the shortest wavelength.
        delay: Of each antenna's feed, one way, in s. By default it is fitted.
    """
    if delay is not None and not np.isfinite(delay):
        raise InputError(f"Give the feeds' delay in seconds, not {delay}.")
    started, (echoes, found) = time.monotonic(), _difference(data, baseline)
    grid, frequencies = focus_grid(echoes, domain, cell), echoes.frequencies
    with doing("Focusing"):
        if delay is None:
            delay, caveat = direct_delay(baseline or data), ""
            if delay is None:
                delay = echo_delay(echoes, grid)
                caveat = " Only the echoes show it, and those of a large target can look the same."
            if delay:
                found.append(
                    f"Each feed delays by {1e12 * delay:.0f} ps, which was removed.{caveat}"
                )
        echoes = _advanced(echoes, delay)
        indicator, peak, coherence = focused(echoes, grid)
    predicted, doubts = point_echo(echoes, peak), tuple(_doubts(echoes, grid, peak, coherence))
    for doubt in doubts:
        warnings.warn(doubt, QualityWarning, stacklevel=2)
    evidence = {"coherence": coherence, "feed_delay": delay}
    left, whole = (
        np.linalg.norm(field, axis=(1, 2))
        for field in (echoes.scattered - predicted, echoes.scattered)
    )
    misfit = left / whole.clip(min=1e-300)
    fit = misfit, misfit * np.nan, echoes.scattered, predicted, echoes.mask
    reference = float(frequencies[len(frequencies) // 2])
    empty = Phantom((), echoes.background).image(grid, reference)
    liquid = echoes.background.at(reference)
    return Result(
        **vars(empty),
        frequencies=frequencies,
        background=empty.relative(frequencies[0]),
        cost=np.zeros(0),
        history={},
        stage=np.zeros(0, int),
        stages=(),
        stop_reason="the echoes were focused",
        seconds=time.monotonic() - started,
        settings={
            "method": "focus",
            "polarization": echoes.polarization,
            "background_permittivity": liquid.permittivity,
            "background_conductivity": liquid.conductivity,
        },
        assessment=Assessment(
            *fit, False, (PLACES_ONLY, *doubts), True, evidence, doubts, tuple(found)
        ),
        reference_frequency=reference,
        indicator=indicator.T,
        notes=(*data.notes, *(baseline.notes if baseline else ())),
    )


def _doubts(data: Measurements, grid: Grid, peak: Point, coherence: float) -> Iterator[str]:
    pairs = _pairs(data)
    if data.is_reciprocal:  # a pair and its mirror image always agree
        pairs = np.triu(pairs | pairs.T)
    if coherence < min(BY_CHANCE / pairs.sum(), 0.5):
        yield (
            f"The echoes hardly focus: at the peak their coherence is {coherence:.0%}, as by "
            "chance. Check the background's permittivity, the positions and the convention."
        )
    elif not grid.contains(peak + grid.cell * np.vstack([axes := np.eye(len(peak)), -axes])).all():
        yield (
            "The echoes do not focus within the domain: the peak lies on its edge. Enlarge the "
            "domain, or check the background's permittivity and the feeds' delay."
        )


def _pairs(data: Measurements) -> Bool[np.ndarray, "source receiver"]:
    """An antenna's own reflection drowns an echo, so it counts only if there is nothing else."""
    return data.mask.any(axis=0) & (data.has_only_reflections | ~data.coincident)


def _advanced(data: Measurements, delay: float) -> Measurements:
    turns = np.exp(4j * np.pi * delay * data.frequencies)[:, None, None]
    return replace(data, scattered=turns * data.scattered)


def _difference(
    data: Measurements, baseline: Measurements | None
) -> tuple[Measurements, list[str]]:
    """The echoes, and what was done to them."""
    found = []
    if data.source_type == "plane":
        raise InputError("Focusing needs the sources' positions. Invert plane waves with auto.")
    if baseline is None and data.total_only and data.has_only_reflections:
        count = data.mask.sum(axis=(1, 2), keepdims=True).clip(min=1)
        mean = data.scattered.sum(axis=(1, 2), keepdims=True) / count
        data = replace(data, scattered=data.scattered - mean, total_only=False)
        found.append("The mean reflection was subtracted, and with it any echo from the centre.")
    if baseline is None and data.total_only:
        raise InputError(
            "In a total field alone, the direct waves drown any echo. Give another scan to "
            "subtract, with --baseline (baseline=...), or the incident field."
        )
    if baseline is not None:
        data = require_alike(baseline, data)
        fields: list[Any] = [data.total, baseline.total]
        if data.total is None or baseline.total is None:
            if data.total_only or baseline.total_only:
                raise InputError("One scan is a total field and one is scattered. Give two alike.")
            fields = [data.scattered, baseline.scattered]
        difference = {"scattered": np.subtract(*fields), "mask": data.mask & baseline.mask}
        data = replace(data, incident=None, total_only=False, **difference)
        if baseline.total is not None and np.any(data.scattered):
            faults = examine(scan := Scan(data, baseline.total))
            data, found = faults.mended(scan), list(findings(scan, faults))
    if not (data.scattered * _pairs(data)).any():
        raise InputError("The two scans are the same, so there is no echo. Check their files.")
    return data, found


class Focus(NamedTuple):
    indicator: Float[np.ndarray, "*cell"]  # from 0 to 1
    peak: Float[np.ndarray, " axis"]
    coherence: float  # there: 1 if the pairs' echoes agree, and about 1/pairs by chance


def focus_grid(data: Measurements, domain: Domain | Region | None, cell: float | None) -> Grid:
    """By default the room within the antennas, as far as they reach."""
    if domain is None and (domain := between(data)) is None:
        region = room(data)
        reach = corners_of(bounding_box(data.antennas))
        reach += BEYOND_THE_ANTENNAS * region.radius * np.array([[-1], [1]])
        box = focus_grid(data, bounding_box(reach.clip(*corners_of(region.bounds))), cell)
        return box.masked(region.covers(mesh(*box.axes)))
    bounds: Any = getattr(domain, "bounds", domain)
    volume = np.ptp(corners_of(bounds), axis=0).prod()
    finest = data.background.wavelength(data.frequencies[-1]) / CELLS_PER_WAVELENGTH
    grid = Grid.covering(
        domain, cell or max(finest, abs(volume / MOST_CELLS) ** (1 / data.dimension))
    )
    require_memory(
        200.0 * np.prod(grid.shape, dtype=float), f"A grid of {grid}", "Use larger cells."
    )
    return grid


def focused(data: Measurements, grid: Grid) -> Focus:
    """Delay and sum, with each echo's spreading undone, times the echoes' coherence."""
    points = mesh(*grid.axes)[grid.inside]
    values, coherences = Echoes.of(data, grid).at(points)
    indicator, best = np.zeros(grid.shape), np.argmax(values)
    indicator[grid.inside] = values / values[best]
    return Focus(indicator, points[best], float(coherences[best]))


def direct_delay(data: Measurements) -> float | None:
    """That of each feed, by the direct waves; None unless those are clean pulses."""
    field, pairs = data.total if data.incident is None else data.incident, _pairs(data)
    if field is None or data.has_only_reflections or len(data.frequencies) < 3:
        return None
    wavenumbers = data.background.wavenumber(data.frequencies).real
    paths = cdist(data.transmitters, data.receivers)[pairs]
    phases = np.angle(field[:, pairs]) + np.outer(wavenumbers, paths)
    resolution, times = _times(data)
    pulses = np.exp(2j * np.pi * np.outer(times, data.frequencies)) @ np.exp(1j * phases)
    powers = np.mean(np.abs(pulses / len(phases)) ** 2, axis=1)
    if powers.max() < CLEAN_PULSE:
        return None
    arrival = float(times[powers.argmax()])
    return arrival / 2 if abs(arrival) > resolution / 8 else 0.0


def _times(data: Measurements) -> tuple[float, Float[np.ndarray, " time"]]:
    """The width of a pulse, and the times at which it can arrive before it repeats."""
    resolution, period = 1 / np.ptp(data.frequencies), 1 / np.median(np.diff(data.frequencies))
    return resolution, np.arange(-resolution, period - resolution, resolution / 16)


def echo_delay(data: Measurements, grid: Grid) -> float:
    """The delay that focuses best, or 0 unless it does so far better than none.

    A large or dense target spreads its echo in time too, and that must not pass for the feeds.
    """
    wavenumbers = data.background.wavenumber(data.frequencies).real
    if len(wavenumbers) < 3:
        return 0.0
    step = max(1, int(2 * np.pi / wavenumbers[-1] / COARSE_PER_WAVELENGTH / grid.cell))
    some = (slice(step // 2, None, step),) * data.dimension
    points = mesh(*grid.axes)[some][grid.inside[some]]
    if not len(points):
        return 0.0
    # The strongest echo has travelled some path within the domain, and twice through a feed.
    resolution, times = _times(data)
    pulses = (
        np.exp(2j * np.pi * np.outer(times, data.frequencies)) @ data.scattered[:, _pairs(data)]
    )
    arrival, (out, back) = times[np.linalg.norm(pulses, axis=1).argmax()], _legs(data, points)
    slowness = wavenumbers[-1] / (2 * np.pi * data.frequencies[-1])
    earliest, latest = (slowness * (end(out) + end(back)) for end in (np.min, np.max))
    delays = (
        np.arange(
            max(arrival - latest, -resolution), arrival - earliest + resolution, resolution / 4
        )
        / 2
    )
    echoes = Echoes.of(data, grid, max(delays, default=0), min(delays, default=0))

    def best(delays: Float[np.ndarray, " delay"], is_free: bool) -> tuple[float, float]:
        values = np.array([echoes.at(points, delay)[0] for delay in delays])
        row, column = np.unravel_index(values.argmax(), values.shape)
        place, delay, spacing = points[column], delays[row], step * grid.cell
        for zoom in 0.5 ** np.arange(1, ZOOMS + 1):
            near = place + zoom * spacing * mesh(*[np.arange(-2.0, 3)] * len(place)).reshape(
                -1, len(place)
            )
            near = near[grid.contains(near)]
            delays = delay + zoom * resolution / 8 * np.arange(-2 * is_free, 2 * is_free + 1)
            values = np.array([echoes.at(near, delay)[0] for delay in delays])
            row, column = np.unravel_index(values.argmax(), values.shape)
            place, delay = near[column], delays[row]
        return values.max(), float(delay)

    (plain, _), (value, delay) = best(np.zeros(1), False), best(np.append(delays, 0), True)
    return delay if delay > 0 and value > BETTER_FOCUS * plain else 0.0


class Echoes(NamedTuple):
    """Each pair's echo, tabulated against the length of its path."""

    data: Measurements
    table: Complex[np.ndarray, "path pair"]
    step: float
    shortest: float
    speed: float
    cell: float

    @classmethod
    def of(
        cls, data: Measurements, grid: Grid, latest: float = 0.0, earliest: float = 0.0
    ) -> "Echoes":
        """For feeds whose delay lies between the ``earliest`` and the ``latest``."""
        wavenumbers = data.background.wavenumber(data.frequencies).real
        step = 2 * np.pi / wavenumbers[-1] / PATHS_PER_WAVELENGTH
        speed = 2 * np.pi * data.frequencies[-1] / wavenumbers[-1]
        corners = np.vstack([corners_of(grid.domain), data.antennas])
        longest = 2 * np.linalg.norm(np.ptp(corners, axis=0)) + 2 * speed * max(latest, 0)
        paths = np.arange(2 * speed * min(earliest, 0), longest + step, step)
        table = np.exp(1j * np.outer(paths, wavenumbers)) @ data.scattered[:, _pairs(data)]
        table = (table / np.abs(table).max()).astype(np.complex64)
        return cls(data, table, step, paths[0], speed, grid.cell)

    def at(self, points: Points, delay: float = 0.0) -> Float[np.ndarray, "2 point"]:
        """The indicator before it is scaled, and the coherence."""
        sources, receivers = np.nonzero(_pairs(self.data))
        offset = float(2 * self.speed * delay - self.shortest)

        def sums(some: Points) -> Float[np.ndarray, "2 point"]:
            out, back = _legs(self.data, some)
            out, back = out[:, sources], back[:, receivers]
            rows = (
                np.rint((out + back + offset) / self.step).astype(int).clip(0, len(self.table) - 1)
            )
            values = np.take_along_axis(self.table, rows, axis=0)
            weights = (out * back).clip(min=self.cell**2) ** ((self.data.dimension - 1) / 2)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            matched = np.abs((weights * values).sum(axis=1))
            agreement = matched / np.linalg.norm(values, axis=1).clip(min=1e-30)
            return np.array([matched * agreement, agreement**2])

        pieces = np.array_split(points, 1 + len(points) * len(sources) // PIECE)
        return np.hstack(on_all_cores(sums, zip(pieces)))


def point_echo(
    data: Measurements, point: Float[np.ndarray, " axis"]
) -> Complex[np.ndarray, "f s r"]:
    """The best fit of a point scatterer to the data, with a free strength at each frequency."""
    (out,), (back,) = _legs(data, point[None])
    wavenumbers = data.background.wavenumber(data.frequencies).real[:, None, None]
    echo = np.exp(-1j * wavenumbers * (out[:, None] + back)) * data.mask
    echo *= np.outer(out, back) ** ((1 - data.dimension) / 2)
    overlap, power = (
        np.sum(echo.conj() * field, (1, 2), keepdims=True) for field in (data.scattered, echo)
    )
    return echo * overlap / power.real.clip(min=1e-300)


def _legs(data: Measurements, points: Points) -> list[Float[np.ndarray, "point _antenna"]]:
    return [cdist(points, ends).astype(np.float32) for ends in (data.transmitters, data.receivers)]
