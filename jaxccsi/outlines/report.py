"""The numbers of a fitted body, with the deviations that its covariance gives them."""

import numpy as np
from jaxtyping import Float

from jaxccsi.model.forward import Levels, overall
from jaxccsi.model.problem import Problem
from jaxccsi.outlines import curves
from jaxccsi.outlines.body import Body
from jaxccsi.outlines.fitting import Fit
from jaxccsi.outlines.painting import Sites
from jaxccsi.outlines.palette import BACKGROUND
from jaxccsi.results.regions import RegionFit
from jaxccsi.scene.materials import split_permittivity

NUDGE = 0.02  # of a deviation, along which the numbers are linear
Pixels = Float[np.ndarray, "y x"]


def reported(fit: Fit, noise: Levels, bias: float) -> tuple[RegionFit, tuple[Pixels, Pixels]]:
    """Also the deviations of each cell's permittivity and conductivity.

    ``bias`` is the share of a region's contrast that the grid may cost it.
    """
    body, receiver = fit.body, fit.echoes.receiver
    palette, grid = receiver.palette, receiver.problem.grid
    is_own = np.array([True, *(part.name != BACKGROUND for part in body.parts)])
    numbers = is_own * (np.cumsum(is_own) - 1)
    sums, cells = numbers == np.arange(is_own.sum())[:, None], Sites(grid.shape)
    points, reference = cells.points(grid), palette.spectrum.reference

    def maps_of(own: Body) -> Float[np.ndarray, "_region _map"]:
        return np.array([0 * own.parts[0].maps, *(part.maps for part in own.parts)])[is_own]

    def numbers_of(own: Body) -> list[np.ndarray]:
        shares = sums @ fit.echoes.paint(own).shares(cells).astype(float) * grid.inside.ravel()
        values = np.array(
            split_permittivity(palette.liquid + maps_of(own)[:, :2] @ (1, 1j), reference)
        )
        counts, depths = shares.sum(axis=1), [*(part.depth for part in own.parts), np.nan]
        centres = shares @ np.column_stack([points.real, points.imag]) / counts.clip(1e-9)[:, None]
        return [
            values,
            grid.cell**2 * counts,
            centres,
            np.array(depths)[is_own],
            values @ shares,
            shares,
        ]

    found = numbers_of(body)
    variances = [0 * own for own in found]
    liquid, shift = _instrument(receiver.problem, noise)
    for direction in NUDGE * np.vstack([np.linalg.cholesky(fit.covariance).T, shift * body.shifts]):
        nudged = numbers_of(body.with_vector(body.vector + direction))
        variances = [
            v + ((a - b) / NUDGE) ** 2 for v, a, b in zip(variances, nudged, found, strict=True)
        ]
    floors = np.hypot(
        liquid * abs(palette.liquid), bias * np.linalg.norm(maps_of(body)[:, :2], axis=1)
    )
    variances[0] += np.square(split_permittivity(floors * (1 - 1j), reference))
    deviations = list(map(np.sqrt, variances))
    table = palette.spectrum.frequencies
    rows = [palette.spectrum.row] if palette.spectrum.is_plain else slice(None)
    outlines = np.array(_simple(body))
    regions = RegionFit(  # type: ignore[call-arg]
        found[5].argmax(axis=0).reshape(grid.shape).T,
        (BACKGROUND, *(part.name or "" for part in body.parts if part.name != BACKGROUND)),
        *found[0],
        *found[1:4],
        *deviations[0],
        *deviations[1:4],
        np.stack([outlines.real, outlines.imag], axis=-1),
        numbers[1:],
        table[rows],
        palette.relative(maps_of(body))[:, rows],
    )
    floor = deviations[0] ** 2 @ found[5]
    permittivity, conductivity = np.sqrt(np.maximum(variances[4], floor)).reshape(2, *grid.shape)
    return regions, (permittivity.T, conductivity.T)


def _instrument(problem: Problem, noise: Levels) -> tuple[float, float]:
    """What an empty tank leaves open: a share of the liquid's ε, and a shift of all antennas."""
    setup = problem.setup
    if setup is None or (ports := setup.ports) is None:
        return 0.0, 0.0
    count, radius = (
        len(ports.stated),
        np.linalg.norm(ports.stated - ports.stated.mean(0), axis=1).mean(),
    )
    phase = abs(setup.data.background.wavenumber(problem.frequencies[-1])) * radius
    error = np.hypot(ports.error, np.nan_to_num(overall(noise)))
    moved = np.sqrt(np.mean((ports.positions - ports.stated) ** 2))
    return float(2 * error / phase / np.sqrt(count)), float(moved / np.sqrt(count))


def _simple(body: Body) -> list[curves.Curve]:
    """Under a corner a core's outline makes a loop, whose points move to the nearest other."""
    outlines = body.outlines()
    for index, (part, own) in enumerate(zip(body.parts, list(outlines), strict=True)):
        if part.is_core:
            gaps = np.abs(own[:, None] - outlines[index - 1])
            if len(kept := own[gaps.min(axis=1) > 0.9 * gaps.diagonal()]) > 2:
                outlines[index] = kept[np.abs(own[:, None] - kept).argmin(axis=1)]
    return outlines
