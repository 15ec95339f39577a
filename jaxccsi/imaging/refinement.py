"""The stage that fits the grid to the image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.grids import clear_of, standard
from jaxccsi.scene.grid import Domain, Grid, bounding_box, corners_of, longer_side, mesh
from jaxccsi.scene.measurements import evenly
from jaxccsi.trust import features
from jaxccsi.trust.features import FEWEST_CELLS_PER_WAVELENGTH

VOLUME_FACTOR = 3  # times the cells of a plane
SIMILAR_CELLS = (0.8, 1.3)  # a new cell within these multiples is not worth a compilation
SIMILAR_VOLUME = 0.55  # nor is trimming the domain to more than this share
# As shares of the longer side. An edge that the target touches moves out by the first. The other
# edges keep the second as a margin, for what the image does not show yet.
WIDENING, MARGIN = 0.12, 0.06
# Times the background. Beside metal, a faint neighbour would otherwise look empty and be cut off.
PEAK_CAP = 2
WORTH_COMPILING = 70_000  # values of a stack in TM; vector fields take longer to compile


@dataclass(frozen=True)
class Refine:
    """Fit the cells to the image so far, trim empty margins, and widen where the target touches.

    Args:
        cells_per_wavelength: In the densest material found. TE gets 1.4 times as many, and
            3-D 0.8 times.
        cells_per_side: The fewest and the most along the longer side of a plane. A volume
            gets three times as many cells in all.
        final: Use the user's cell size, which otherwise is only the finest.
        frequencies: Go on with this many of the data's frequencies, evenly spread.
        standard: Round the counts up to a short list, so that runs share compiled programs.
        later: The next ``Refine``. Once all frequencies are in use, its grid is taken at once if
            the further work costs less than compiling for one more grid.
    """

    cells_per_wavelength: float = 7.0
    cells_per_side: tuple[int, int] = (32, 96)
    final: bool = False
    frequencies: int | None = None
    standard: bool = False
    later: Refine | None = None

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        band, available = estimate.problem.band, estimate.data.frequencies
        if self.frequencies is not None:
            band = tuple(available[evenly(len(available), self.frequencies)].tolist())
        return estimate.on(self.for_band(estimate, band), band)

    def for_band(self, estimate: Estimate, band: Sequence[float]) -> Grid:
        """Internal."""
        grid, data = self.grid(estimate, band[-1]), estimate.data
        if self.later is None or len(band) < len(data.frequencies):
            return grid
        finer, physics = self.later.grid(estimate, band[-1]), estimate.problem.physics
        more = math.prod(physics.field_shape(finer)) - math.prod(physics.field_shape(grid))
        budget = WORTH_COMPILING * len(physics.offsets) ** 2
        return finer if more * len(band) * len(data.transmitters) < budget else grid

    def grid(self, estimate: Estimate, frequency: float) -> Grid:
        present, requested = estimate.problem.grid, estimate.given.grid
        domain = _fitted(estimate) if estimate.adapt.frees_domain else requested.domain
        wavelength = outside = estimate.data.background.wavelength(frequency)
        if estimate.image is not None:
            inside = features.shortest_wavelength(estimate.problem, estimate.image, frequency)
            wavelength = min(outside, inside)
        density = self.cells_per_wavelength * estimate.problem.physics.resolution
        side, finest = longer_side(domain), wavelength / density
        if estimate.image is not None:
            finest = min(finest, present.cell)  # keep what has been resolved
        count = np.clip(np.ceil(side / finest), *self._counts(len(present.shape)))
        cell = min(side / count, outside / FEWEST_CELLS_PER_WAVELENGTH)
        if not estimate.adapt.frees_cell and (self.final or cell < requested.cell):
            if domain == requested.domain:
                return requested
            cell = requested.cell
        elif estimate.image is not None and _is_similar(present, domain, cell):
            return present
        elif self.standard:
            domain, cell = standard(
                domain, cell, estimate.adapt.frees_domain and not requested.region
            )
        return clear_of(estimate.data, domain, cell, requested.region)

    def _counts(self, dimension: int) -> tuple[int, int]:
        """A volume gets about VOLUME_FACTOR times as many cells as a plane."""
        if dimension == 2:
            return self.cells_per_side
        fewest, most = (round((VOLUME_FACTOR * n**2) ** (1 / 3)) for n in self.cells_per_side)
        return fewest, most


def _fitted(estimate: Estimate) -> Domain:
    problem, grid = estimate.problem, estimate.problem.grid
    region = estimate.given.grid.region
    if estimate.image is None or (region and len(grid.shape) == 2):
        return estimate.given.grid.domain if region else grid.domain
    outward = longer_side(grid.domain) * np.tile([-1, 1], len(grid.shape))
    touched = features.touched_sides(problem, estimate.image)
    domain = grid.domain + WIDENING * outward * touched
    strength = features.strength(problem, estimate.image)
    # Small objects may not show before the highest frequency is in use.
    if problem.frequencies[-1] == estimate.data.frequencies[-1] and strength.any():
        peak = min(strength.max(), PEAK_CAP * np.abs(problem.background).mean())
        target = (
            bounding_box(mesh(*grid.axes)[strength > features.EMPTY_BELOW * peak])
            + MARGIN * outward
        )
        domain = np.where(touched | ((target - domain) * outward > 0), domain, target)
    return tuple(domain.tolist())


def _is_similar(grid: Grid, domain: Domain, cell: float) -> bool:
    (low, high), (new_low, new_high) = corners_of(grid.domain), corners_of(domain)
    covers = np.all(low <= new_low + grid.cell) and np.all(high >= new_high - grid.cell)
    is_tight = np.prod((new_high - new_low) / (high - low)) > SIMILAR_VOLUME
    return bool(covers and is_tight and SIMILAR_CELLS[0] < cell / grid.cell < SIMILAR_CELLS[1])
