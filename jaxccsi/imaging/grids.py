"""Choose a domain and a cell size from the data alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, HalfspaceIntersection, KDTree, QhullError

from jaxccsi.base.resources import require_memory
from jaxccsi.forward.setup import STACKS_AT_PEAK, is_within_wall
from jaxccsi.imaging.localization import ROOM, locate, room, surrounds
from jaxccsi.instrument.calibration import Estimated
from jaxccsi.instrument.diagnosis import require_right_unit, require_searchable
from jaxccsi.instrument.extent import MISSED, wider_circle
from jaxccsi.instrument.faults import Scan, examine, steadied
from jaxccsi.instrument.ports import fitted_ports, is_switched
from jaxccsi.instrument.stations import ROUGHLY_ROUND
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.grid import (
    Domain,
    Grid,
    Outline,
    Region,
    Round,
    bounding_box,
    corners_of,
    longer_side,
    mesh,
)
from jaxccsi.scene.layouts import circle_centre
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements, require_signal
from jaxccsi.scene.units import length
from jaxccsi.trust.features import FEWEST_CELLS_PER_WAVELENGTH

CELLS_PER_WAVELENGTH = {2: 15, 3: 8}  # by dimension
CELLS_PER_SIDE = {2: (40, 128), 3: (20, 40)}
FAINT_EDGE = 1.3  # a body reaches this much further than the circle that explains its field
WIDEST_TANK = 8  # wavelengths at the lowest frequency
# Few shapes, so that runs share their compiled programs, and ones that suit the FFT.
STANDARD_COUNTS = {
    2: (16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128),
    3: (9, 11, 13, 15, 17, 19, 23, 27, 31, 35, 39),
}
NEARLY = 0.95  # of the wanted count, which a standard one must reach


OPEN = 1.5  # times the antennas' widest spacing; a side whose middle is further from all is open
WIDEST = 0.9  # a quantile of the spacings, so that a lone antenna does not count
# As shares of the hull's width. The domain keeps clear of the antennas, where fields are too
# strong. It reaches beyond an open side, where bodies still scatter.
CLEARANCE, OVERHANG = 0.1, 0.1


def choose_grid(
    data: Measurements, domain: Domain | Region | None = None, cell: float | None = None
) -> Grid:
    """A grid for ``data``, with whichever of ``domain`` and ``cell`` is left out chosen.

    Args:
        data: The measurements.
        domain: (xmin, xmax, ymin, ymax[, zmin, zmax]) in m, or a grid's ``region``. By default it
            is the region inside the antennas in a tank, or between those of two boreholes, and else
            surrounds where the scattered field comes from.
        cell: In m. By default a fifteenth of the shortest wavelength in the background, as far as
            that gives 40 to 128 along the longer side; in 3-D an eighth, and 20 to 40.
    """
    require_right_unit(data)
    if domain is None and cell is not None:  # no search could find a smaller domain than this
        half = data.background.wavelength(data.frequencies[-1]) / 5
        _require_room(data, (-half, half) * data.dimension, cell)
    if domain is None and (ports := fitted_ports(data)):
        data = ports.apply(data)
    if domain is None:
        return relocated(data, cell)
    extent: Any = domain
    return Grid.covering(
        extent, _usual_cell(data, getattr(extent, "bounds", extent)) if cell is None else cell
    )


def relocated(data: Measurements, cell: float | None) -> Grid:
    """For data whose ports need no more calibration."""
    return _fitted(data, *_domain(data), cell)


def enclosing(data: Measurements, boxes: Sequence[Domain], cell: float | None) -> Grid:
    box, region = bounding_box(np.vstack([corners_of(box) for box in boxes])), room(data)
    is_within = region.covers(mesh(*corners_of(box).T)).all()
    return _fitted(data, box, None if is_within else region, cell)


def with_rim(
    data: Measurements,
    grid: Grid,
    place: Float[np.ndarray, " axis"] | None,
    is_full: bool,
    cell: float | None,
) -> Grid | None:
    """With cells around a ``place`` beside an antenna. If the grid ``is_full``, up to them all."""
    wavelength, parts = data.background.wavelength(data.frequencies[0]), []
    if place is not None:
        parts.append(Round(wavelength / 3, tuple(place.round(9).tolist())))
    if is_full and surrounds(data):
        parts.append(replace(inner := room(data), radius=inner.radius / ROOM))
    if not parts:
        return None
    box = bounding_box(np.vstack([corners_of(grid.domain), *(corners_of(p.bounds) for p in parts)]))
    wider = Grid.covering(box, cell or _usual_cell(data, box))
    centres = mesh(*wider.axes)
    cells = np.any([grid.contains(centres), *(part.covers(centres) for part in parts)], axis=0)
    return clear_of(data, wider.domain, wider.cell, wider.masked(cells).region)


def _usual_cell(data: Measurements, box: Domain) -> float:
    side, wavelength = longer_side(box), data.background.wavelength(data.frequencies[-1])
    cells = np.ceil(side / wavelength * CELLS_PER_WAVELENGTH[data.dimension])
    return min(
        side / np.clip(cells, *CELLS_PER_SIDE[data.dimension]),
        wavelength / FEWEST_CELLS_PER_WAVELENGTH,
    )


def _fitted(data: Measurements, box: Domain, region: Region | None, cell: float | None) -> Grid:
    cell = _usual_cell(data, box) if cell is None else cell
    _require_room(data, box, cell)
    while (
        isinstance(region, Round)
        and Grid.covering(region, cell).contains(data.antennas, cell).any()
    ):
        region = replace(region, radius=0.98 * region.radius)
        box = bounding_box(corners_of(box).clip(*corners_of(region.bounds)))
    return clear_of(data, box, cell, region)


def _require_room(data: Measurements, domain: Domain, cell: float) -> None:
    """For the least that anyone could invert on such cells: one frequency, in single precision."""
    grid = Grid.covering(domain, min(cell, longer_side(domain) / 2))
    wavelength = data.background.wavelength(data.frequencies[-1])
    require_memory(
        STACKS_AT_PEAK * 8 * len(data.transmitters) * math.prod(grid.shape),
        f"Even at one frequency, a grid of {grid}",
        f"Check the unit of the cell size: "
        f"{length(wavelength / 15, 2, like=wavelength)} would be usual here.",
    )


def _domain(data: Measurements) -> tuple[Domain, Region | None]:
    require_signal(data.frequencies, data.scattered)
    require_searchable(data)
    can_locate = data.background == VACUUM and not data.total_only and surrounds(data)
    if not can_locate and (hull := between(data)):
        return hull.bounds, hull
    region = room(data)
    is_small = 2 * region.radius < WIDEST_TANK * data.background.wavelength(data.frequencies[0])
    # A whole sphere would have too many cells.
    if is_switched(data) and data.background != VACUUM and is_small and data.dimension == 2:
        return region.bounds, region
    if data.total_only:
        unit = direct_field(data)
        echo = data.scattered - Estimated(per_source=True)(data, lambda order: unit) * unit
        data = replace(data, scattered=echo, total_only=False)
    elif data.incident is not None:
        scan = Scan(data, data.incident)
        data = examine(scan).mended(scan)
    box = _located(data)
    corners, wavelength = corners_of(box), data.background.wavelength(data.frequencies[0])
    # A wide box may only be the edge of the window that was searched, so its corners do not count.
    reach = min(math.dist(*corners), max(longer_side(box), WIDEST_TANK * wavelength)) / 2
    # The instrument's smooth errors alone can take a circle of a wavelength to explain.
    around = Round(max(reach, wavelength), tuple(corners.mean(axis=0)))
    if data.dimension == 2 and (wider := wider_circle(data, around, region)):
        wider = replace(wider, radius=float(f"{min(FAINT_EDGE * wider.radius, region.radius):.3g}"))
        return wider.bounds, wider
    if region.covers(mesh(*corners_of(box).T)).all() or not is_small:
        return box, None
    return region.bounds if data.dimension == 2 else box, region


def _located(data: Measurements) -> Domain:
    """A drift too slight to be sure of still seems to come from all over the room."""
    box = locate(data)
    if data.incident is None:
        return box
    steady = steadied(Scan(data, data.incident))
    change, size = (
        np.linalg.norm(own, axis=(1, 2))
        for own in (steady.scattered - data.scattered, data.scattered)
    )
    if (change > MISSED * size).any() and longer_side(own := locate(steady)) < longer_side(box) / 2:
        return own
    return box


def clear_of(data: Measurements, domain: Domain, cell: float, region: Region | None = None) -> Grid:
    """A grid over ``domain`` that keeps a cell away from every antenna, and within the wall.

    A region loses the cells that are too near. A plain box shrinks.
    """
    edges = np.reshape(domain, (-1, 2))
    while True:
        grid = replace(Grid.covering(tuple(edges.ravel()), cell), region=region)
        if not grid.contains(data.antennas, cell).any() and is_within_wall(grid, data):
            return grid
        if region:
            centres = mesh(*grid.axes)
            free = grid.inside & (np.linalg.norm(centres, axis=-1) < (data.enclosure or np.inf))
            for antenna in data.antennas:
                free &= np.abs(centres - antenna).max(axis=-1) > 1.01 * cell
            return grid.masked(free)
        edges = edges + 0.03 * (edges.mean(axis=1, keepdims=True) - edges)


def standard(domain: Domain, cell: float, may_grow: bool) -> tuple[Domain, float]:
    """About this cell, and if allowed a slightly larger domain, with counts from a short list."""
    corners, counts = corners_of(domain), np.array(STANDARD_COUNTS[len(domain) // 2])
    if (wanted := longer_side(domain) / cell) > counts[-1]:
        return domain, cell
    cell = longer_side(domain) / counts[np.searchsorted(counts, NEARLY * wanted)]
    if may_grow:
        sides = cell * counts[np.searchsorted(counts, np.ptp(corners, axis=0) / cell - 1e-6)]
        domain = bounding_box(corners.mean(axis=0) + np.outer([-0.5, 0.5], sides))
    return domain, cell


def between(data: Measurements) -> Outline | None:
    """Their convex hull, if it has an open side and they stand on no circle."""
    points = np.unique(data.antennas, axis=0)
    if (
        data.dimension == 3
        or data.source_type == "plane"
        or circle_centre(points, ROUGHLY_ROUND) is not None
    ):
        return None
    centre, tree = points.mean(axis=0), KDTree(points)
    try:
        hull = ConvexHull(points - centre)
    except QhullError:  # they stand in one line
        return None
    spacing = np.quantile(tree.query(points, 2)[0][:, 1], WIDEST)
    is_open = tree.query(points[hull.simplices].mean(axis=1))[0] > OPEN * spacing
    width = np.ptp(points @ hull.equations[:, :2].T, axis=0).min()
    if not is_open.any() or width < spacing:
        return None
    sides = hull.equations + np.outer(np.where(is_open, -OVERHANG, CLEARANCE) * width, (0, 0, 1))
    inner = hull.points[hull.vertices].mean(axis=0)
    corners = HalfspaceIntersection(sides, inner).intersections
    corners = (centre + corners[ConvexHull(corners).vertices]).round(6)
    return Outline(tuple(map(tuple, corners.tolist())))
