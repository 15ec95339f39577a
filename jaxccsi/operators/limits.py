"""Refuse a grid that cannot work, before anything is built on it."""

import math

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.core.resources import memory_limit, require_memory
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.measurements import Measurements, gigahertz

# Arrays of the size (frequency, source, component, *node) that an inversion holds at its peak.
STACKS_AT_PEAK = 18


def require_usable(grid: Grid, data: Measurements, dtype: np.dtype) -> None:
    if len(grid.shape) != data.dimension:
        raise InputError(
            f"The data are {data.dimension}-D, but the domain is {len(grid.shape)}-D. "
            f"Give it with {2 * data.dimension} numbers."
        )
    require_room(grid, data, dtype)
    if not grid.inside.any():
        raise InputError(f"No cell lies in the domain ({grid}). Use smaller cells.")
    # The components of a vector field reach half a cell beyond the far sides.
    if (inside := grid.contains(data.antennas, margin=grid.cell / 2)).any():
        position = ", ".join(f"{value:.6g}" for value in data.antennas[inside][0])
        raise InputError(
            f"The antenna at ({position}) m lies inside the domain ({grid}). Choose a smaller "
            "domain or a round one, or check the units of the domain and the antennas."
        )
    if not is_within_wall(grid, data):
        raise InputError(
            f"The domain ({grid}) reaches beyond the wall. Choose a smaller domain or a round one."
        )
    wavelength = data.background.wavelength(data.frequencies[-1])
    if grid.cell > wavelength / 2:
        raise InputError(
            f"Cells of {1e3 * grid.cell:.4g} mm cannot carry the wavelength of "
            f"{1e3 * wavelength:.4g} mm at {gigahertz(data.frequencies[-1])}. "
            f"Use cells of about {1e3 * wavelength / 15:.2g} mm, or check the units."
        )


def is_within_wall(grid: Grid, data: Measurements) -> bool:
    if data.enclosure is None:
        return True
    return bool(np.linalg.norm(mesh(*grid.axes)[grid.inside], axis=-1).max() < data.enclosure)


def require_room(grid: Grid, data: Measurements, dtype: np.dtype) -> None:
    frequencies, sources, _ = data.mask.shape
    nodes = math.prod(PHYSICS[data.polarization].field_shape(grid))
    needed = STACKS_AT_PEAK * frequencies * sources * nodes * dtype.itemsize
    fitting = 1.1 * grid.cell * (needed / memory_limit()) ** (1 / data.dimension)
    require_memory(
        needed,
        f"A grid of {grid}, with {frequencies} frequencies and {sources} sources,",
        f"Check the unit of the cell size: cells of {1e3 * fitting:.3g} mm would fit. "
        "A smaller domain or fewer frequencies help too.",
    )
