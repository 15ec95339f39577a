"""Where echoes come from, by their delays alone. It needs no model of the antennas."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.spatial.distance import cdist

from jaxccsi.analysis.localization import room
from jaxccsi.analysis.openings import between
from jaxccsi.core.resources import require_memory
from jaxccsi.core.threads import on_all_cores
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.regions import Domain, Region, bounding_box, corners_of

CELLS_PER_WAVELENGTH, MOST_CELLS = 16, 600_000
BEYOND_THE_ANTENNAS = 0.1  # of the array's radius, on a side where it has none
PATHS_PER_WAVELENGTH = 64  # at which each pair's echo is tabulated
PIECE = 200_000  # values that a core works on at a time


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
        np.sum(echo.conj() * own, (1, 2), keepdims=True) for own in (data.scattered, echo)
    )
    return echo * overlap / power.real.clip(min=1e-300)


def _legs(data: Measurements, points: Points) -> list[Float[np.ndarray, "point _antenna"]]:
    return [cdist(points, ends).astype(np.float32) for ends in (data.transmitters, data.receivers)]
