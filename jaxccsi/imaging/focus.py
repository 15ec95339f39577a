"""``focus``: where echoes come from, by their delays alone. It needs no model of the antennas."""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.spatial.distance import cdist

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.base.progress import doing
from jaxccsi.base.resources import require_memory
from jaxccsi.imaging.grids import between
from jaxccsi.imaging.localization import room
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
PIECE = 200_000  # values that a core works on at a time


def focus(
    data: Measurements,
    baseline: Measurements | None = None,
    *,
    domain: Domain | Region | None = None,
    cell: float | None = None,
) -> Result:
    """Show where echoes come from, as ``result.indicator``. It tells places, and not materials.

    It needs neither the antennas' patterns nor a calibration, but their phases must be alike. Waves
    are taken to travel straight, at the speed of the data's background.

    Args:
        data: The measurements.
        baseline: Another scan, to subtract. Without it, the data need an incident field.
        domain: As in ``choose_grid``; by default the room within the antennas.
        cell: In m; by default a sixteenth of the shortest wavelength.
    """
    started, echoes = time.monotonic(), _difference(data, baseline)
    grid, frequencies = focus_grid(echoes, domain, cell), echoes.frequencies
    with doing("Focusing"):
        indicator, peak, coherence = focused(echoes, grid)
    predicted, doubts = point_echo(echoes, peak), []
    if coherence < min(BY_CHANCE / echoes.mask.any(axis=0).sum(), 0.5):
        doubts.append(
            f"The echoes hardly focus: at the peak their coherence is {coherence:.0%}, as by "
            "chance. Check the background's permittivity, the positions and the convention."
        )
        warnings.warn(doubts[0], QualityWarning, stacklevel=2)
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
        assessment=Assessment(*fit, False, (PLACES_ONLY, *doubts), True, {"coherence": coherence}),
        reference_frequency=reference,
        indicator=indicator.T,
        notes=(*data.notes, *(baseline.notes if baseline else ())),
    )


def _difference(data: Measurements, baseline: Measurements | None) -> Measurements:
    if data.source_type == "plane":
        raise InputError("Focusing needs the sources' positions. Invert plane waves with auto.")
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
    if not (data.scattered * ~data.coincident).any():
        raise InputError("The two scans are the same, so there is no echo. Check their files.")
    return data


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
    sources, receivers = np.nonzero((data.mask & ~data.coincident).any(axis=0))
    points = mesh(*grid.axes)[grid.inside]
    wavenumbers = data.background.wavenumber(data.frequencies).real
    step = 2 * np.pi / wavenumbers[-1] / PATHS_PER_WAVELENGTH
    longest = 2 * np.linalg.norm(np.ptp(np.vstack([points, data.antennas]), axis=0))
    paths = np.arange(0, longest + step, step)
    echoes = np.exp(1j * np.outer(paths, wavenumbers)) @ data.scattered[:, sources, receivers]
    echoes = (echoes / np.abs(echoes).max()).astype(np.complex64)

    def sums(some: Points) -> Float[np.ndarray, "2 point"]:
        out, back = _legs(data, some)
        out, back = out[:, sources], back[:, receivers]
        values = np.take_along_axis(echoes, np.rint((out + back) / step).astype(int), axis=0)
        weights = (out * back).clip(min=grid.cell**2) ** ((data.dimension - 1) / 2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        return np.array([np.abs((weights * values).sum(axis=1)), np.linalg.norm(values, axis=1)])

    pieces = np.array_split(points, 1 + len(points) * len(sources) // PIECE)
    matched, whole = np.hstack(on_all_cores(sums, zip(pieces)))
    agreement = matched / whole.clip(min=1e-30)
    indicator, best = np.zeros(grid.shape), np.argmax(values := matched * agreement)
    indicator[grid.inside] = values / values[best]
    return Focus(indicator, points[best], float(agreement[best] ** 2))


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
