"""The numbers of a fitted body, with the deviations that its covariance gives them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels, overall
from jaxccsi.regions import curves
from jaxccsi.regions.body import Body
from jaxccsi.regions.fitting import Fit
from jaxccsi.regions.materials import BACKGROUND
from jaxccsi.regions.painting import Painting, Sites
from jaxccsi.regions.prediction import BodySolver
from jaxccsi.run.region_fit import MEASURES, RegionFit
from jaxccsi.scene.materials import split_permittivity

NUDGE = 0.02  # of a deviation, along which the numbers are linear
Pixels = Float[np.ndarray, "y x"]


class Numbers(NamedTuple):
    """What is reported of a body, or the variance of that."""

    values: Float[np.ndarray, "2 region"]  # the permittivity and the conductivity
    area: Float[np.ndarray, " region"]
    centre: Float[np.ndarray, "region 2"]
    thickness: Float[np.ndarray, " region"]
    shares: Float[np.ndarray, "region cell"]
    image: Float[np.ndarray, "2 cell"]

    @classmethod
    def of(cls, body: Body, solver: BodySolver) -> Numbers:
        grid, material_model, owners = solver.problem.grid, solver.material_model, _owners(body)
        cells, sums = Sites(grid.shape), owners == np.unique(owners)[:, None]
        shares = sums @ Painting.of(body, grid).shares(cells).astype(float) * grid.inside.ravel()
        relative = material_model.relative(_maps(body))[:, material_model.spectrum.row]
        values = np.array(split_permittivity(relative, material_model.spectrum.reference))
        counts, points = shares.sum(axis=1), cells.points(grid)
        centres = shares @ np.column_stack([points.real, points.imag]) / counts.clip(1e-9)[:, None]
        depths = np.array([*(part.depth for part in body.parts), np.nan])[sums.argmax(axis=1)]
        return cls(values, grid.cell**2 * counts, centres, depths, shares, values @ shares)

    def by_name(self, suffix: str = "") -> dict[str, Any]:
        columns = *self.values, self.area, self.centre, self.thickness
        return {name + suffix: column for name, column in zip(MEASURES, columns, strict=True)}


def reported(fit: Fit, noise: Levels, bias: float) -> tuple[RegionFit, tuple[Pixels, Pixels]]:
    """Also the deviations of each cell's permittivity and conductivity.

    ``bias`` is the share of a region's contrast that the grid and the model may cost it.
    """
    body, solver = fit.body, fit.linearized.solver
    material_model, spectrum, shape = (
        solver.material_model,
        solver.material_model.spectrum,
        solver.problem.grid.shape,
    )
    found, (liquid, shift) = Numbers.of(body, solver), _instrument(solver.problem, noise)
    variances = Numbers._make(0 * number for number in found)
    for direction in NUDGE * np.vstack([np.linalg.cholesky(fit.covariance).T, shift * body.shifts]):
        nudged = Numbers.of(body.with_vector(body.vector + direction), solver)
        for variance, after, before in zip(variances, nudged, found, strict=True):
            variance += ((after - before) / NUDGE) ** 2
    floors = np.hypot(liquid * abs(material_model.liquid), bias * np.hypot(*_maps(body).T[:2]))
    variances.values[:] += np.square(split_permittivity(floors * (1 - 1j), spectrum.reference))
    variances.image[:] = np.maximum(variances.image, variances.values @ found.shares)
    deviations = Numbers._make(map(np.sqrt, variances))

    rows, outlines = [spectrum.row] if spectrum.is_plain else slice(None), np.array(_simple(body))
    regions = RegionFit(
        labels=found.shares.argmax(axis=0).reshape(shape).T,
        names=(BACKGROUND, *(part.name or "" for part in body.parts if part.name != BACKGROUND)),
        outlines=np.stack([outlines.real, outlines.imag], axis=-1),
        owners=_owners(body)[1:],
        frequencies=spectrum.frequencies[rows],
        relative=material_model.relative(_maps(body))[:, rows],
        **found.by_name(),
        **deviations.by_name("_std"),
    )
    permittivity, conductivity = deviations.image.reshape(2, *shape)
    return regions, (permittivity.T, conductivity.T)


def _owners(body: Body) -> Int[np.ndarray, " _layer"]:
    """The region of the background, and of each part. A hole is the background's."""
    is_own = np.array([False, *(part.name != BACKGROUND for part in body.parts)])
    return is_own * np.cumsum(is_own)


def _maps(body: Body) -> Float[np.ndarray, "_region _map"]:
    visible = (part.maps for part in body.parts if part.name != BACKGROUND)
    return np.array([0 * body.parts[0].maps, *visible])


def _instrument(problem: Problem, noise: Levels) -> tuple[float, float]:
    """What an empty tank leaves open: a share of the liquid's ε, and a shift of all antennas."""
    setup = problem.setup
    if setup is None or (ports := setup.ports) is None:
        return 0.0, 0.0
    count = len(ports.stated)
    radius = np.linalg.norm(ports.stated - ports.stated.mean(axis=0), axis=1).mean()
    phase = abs(setup.data.background.wavenumber(problem.frequencies[-1])) * radius
    error = np.hypot(ports.error, np.nan_to_num(overall(noise)))
    moved = np.sqrt(np.mean((ports.positions - ports.stated) ** 2))
    return float(2 * error / phase / np.sqrt(count)), float(moved / np.sqrt(count))


def _simple(body: Body) -> list[curves.Curve]:
    """Under a corner a core's outline makes a loop, whose points move to the nearest other."""
    outlines = body.outlines()
    for index, (part, curve) in enumerate(zip(body.parts, list(outlines), strict=True)):
        if part.is_core:
            gaps = np.abs(curve[:, None] - outlines[index - 1])
            if len(kept := curve[gaps.min(axis=1) > 0.9 * gaps.diagonal()]) > 2:
                outlines[index] = kept[np.abs(curve[:, None] - kept).argmin(axis=1)]
    return outlines
