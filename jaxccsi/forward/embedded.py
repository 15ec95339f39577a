"""Antennas among known objects: Φ and the incident field, from the factors of the FDFD solve."""

from __future__ import annotations

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxccsi.forward.fdfd import SparseSolve
from jaxccsi.forward.helmholtz import Factors
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements, Samples

AntennaFields = Complex[np.ndarray, "frequency _antenna component x y"]


def embedded_antennas(
    green: SparseSolve, data: Measurements, grid: Grid
) -> tuple[AntennaFields, Samples, AntennaFields]:
    """Unit sources in the domain and at the receivers, and the rows of Φ."""
    factors: list[Factors] = green.factorized.objects
    physics = PHYSICS[data.polarization]
    outer = factors[0].system.grid
    sense = _dipoles(outer, physics, data.receivers, data.directions if physics.is_vector else None)
    shape = (-1, *physics.field_shape(grid))
    in_domain, at_receivers, rows = [], [], []
    for factor in factors:
        # These scales give the analytic sources' amplitude in a homogeneous medium.
        if data.source_type == "dipole":
            emit = _dipoles(outer, physics, data.transmitters, data.transmitter_directions)
            scalar = factor.scalar_field((emit @ factor.to_field).T) / factor.phase**2
        else:
            emit = _interpolation(outer, outer.x, outer.y, data.transmitters)
            index = np.sqrt(data.background.relative(factor.system.frequency))
            scalar = (
                factor.scalar_field(emit.T) * 4j / factor.phase * (index if factor.is_te else 1)
            )
        receive = sense @ factor.to_field
        in_domain.append((factor.to_window @ scalar).T.reshape(shape))
        at_receivers.append((receive @ scalar).T)
        rows.append((factor.to_window @ factor.scalar_field(receive.T)).T.reshape(shape))
    return np.stack(in_domain), np.stack(at_receivers), np.stack(rows)


def _dipoles(
    grid: Grid, physics: Physics, points: Points, directions: Points | None
) -> sparse.csr_array:
    """From the field on the grid to its component along each direction."""
    parts = [_interpolation(grid, x, y, points) for x, y in physics.positions(grid)]
    if directions is not None:
        parts = [sparse.diags_array(d) @ part for d, part in zip(directions.T, parts, strict=True)]
    return sparse.hstack(parts, format="csr")


def _interpolation(
    grid: Grid, x: Float[np.ndarray, " x"], y: Float[np.ndarray, " y"], points: Points
) -> sparse.csr_array:
    """Bicubic interpolation from one component's nodes to ``points``."""
    stencil = np.arange(-1, 3)
    start, fraction = np.divmod((points - (x[0], y[0])) / grid.cell, 1)
    powers = np.arange(4)
    weights = fraction[..., None] ** powers @ np.linalg.inv(stencil[:, None] ** powers)
    nodes = start.astype(int)[..., None] + stencil
    columns = nodes[:, 0, :, None] * grid.shape[1] + nodes[:, 1, None, :]
    values = weights[:, 0, :, None] * weights[:, 1, None, :]
    indices = np.repeat(np.arange(len(points)), 16), columns.ravel()
    return sparse.csr_array((values.ravel(), indices), (len(points), grid.shape[0] * grid.shape[1]))
