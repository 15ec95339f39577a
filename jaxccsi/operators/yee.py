"""Where the field components live, and how a contrast on cells acts on them.

TM has Ez at the nx × ny cell centres. TE has (Ex, Ey) on the lower and the left edge of each of
(nx + 1) × (ny + 1) cells, which includes the domain's upper and right edges. Hz lives at the
centres of those cells and of one more row and column before them.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxccsi.geometry import Grid

Axes = tuple[Float[np.ndarray, " x"], Float[np.ndarray, " y"]]
Cells = Inexact[Array, "*batch x y"]
Components = Inexact[Array, "*batch component x y"]

# Each component's position relative to the cell centre, in cells.
OFFSETS = {"tm": ((0.0, 0.0),), "te": ((0.0, -0.5), (-0.5, 0.0))}


def field_shape(grid: Grid, polarization: str) -> tuple[int, int, int]:
    extra = int(polarization == "te")
    return len(OFFSETS[polarization]), grid.shape[0] + extra, grid.shape[1] + extra


def positions(grid: Grid, polarization: str) -> list[Axes]:
    """The x and y coordinates of each component."""
    _, nx, ny = field_shape(grid, polarization)
    return [
        (grid.x[0] + grid.cell * (np.arange(nx) + dx), grid.y[0] + grid.cell * (np.arange(ny) + dy))
        for dx, dy in OFFSETS[polarization]
    ]


def to_components(cells: Cells, polarization: str) -> Components:
    """Average a cell quantity onto the field components."""
    if polarization == "tm":
        return cells[..., None, :, :]
    padded = _pad(cells, (1, 1), (1, 1))
    own, below, left = padded[..., 1:, 1:], padded[..., 1:, :-1], padded[..., :-1, 1:]
    return jnp.stack([own + below, own + left], axis=-3) / 2


def to_cells(components: Components, polarization: str) -> Cells:
    """The transpose of :func:`to_components`."""
    if polarization == "tm":
        return components[..., 0, :, :]
    along_x, along_y = _at_centres(components)
    return along_x + along_y


def couple(coupling: Cells, field: Components) -> Components:
    """The off-diagonal part of a symmetric TE contrast tensor, which lives at cell centres."""
    along_x, along_y = _at_centres(field)
    to_x = to_components(coupling * along_y, "te")[..., 0, :, :]
    to_y = to_components(coupling * along_x, "te")[..., 1, :, :]
    return jnp.stack([to_x, to_y], axis=-3)


def curl_of_hz(hz: Inexact[Array, "*batch x+1 y+1"]) -> Components:
    own = hz[..., 1:, 1:]
    return jnp.stack([own - hz[..., 1:, :-1], hz[..., :-1, 1:] - own], axis=-3)


def curl_of_e(field: Components) -> Inexact[Array, "*batch x+1 y+1"]:
    """The transpose of :func:`curl_of_hz`."""
    ex, ey = field[..., 0, :, :], field[..., 1, :, :]
    return _pad(ex - ey, (1, 0), (1, 0)) - _pad(ex, (1, 0), (0, 1)) + _pad(ey, (0, 1), (1, 0))


def _at_centres(field: Components) -> tuple[Cells, Cells]:
    ex, ey = field[..., 0, :-1, :], field[..., 1, :, :-1]
    return (ex[..., 1:] + ex[..., :-1]) / 2, (ey[..., 1:, :] + ey[..., :-1, :]) / 2


def _pad(values: Array, x: tuple[int, int], y: tuple[int, int]) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [x, y])
