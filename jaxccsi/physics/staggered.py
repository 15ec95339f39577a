"""Differences and averages on a staggered grid, for NumPy and JAX arrays alike.

Ex lives on the lower and Ey on the left edge of each cell. The nodes reach one beyond the cells, to
the domain's upper and right edge.
Hz lives at the centres of the nodes' cells and of one more row and column before them.
"""

from typing import Any

from jaxtyping import Inexact

Planar = Inexact[Any, "*batch x y"]
Components = Inexact[Any, "*batch component u v"]


def to_edges(cells: Planar) -> Components:
    """The mean of the two cells beside each edge."""
    padded = _pad(cells, (1, 1), (1, 1))
    own, below, left = padded[..., 1:, 1:], padded[..., 1:, :-1], padded[..., :-1, 1:]
    return _stack([own + below, own + left]) / 2


def to_centres(field: Components) -> tuple[Planar, Planar]:
    """Each component's mean over a cell's two edges. Their sum is the transpose of ``to_edges``."""
    ex, ey = field[..., 0, :-1, :], field[..., 1, :, :-1]
    return (ex[..., 1:] + ex[..., :-1]) / 2, (ey[..., 1:, :] + ey[..., :-1, :]) / 2


def couple(coupling: Inexact[Any, "... x y"], field: Components) -> Components:
    """The off-diagonal part of a symmetric contrast tensor, which lives at cell centres."""
    along_x, along_y = to_centres(field)
    to_x, to_y = to_edges(coupling * along_y), to_edges(coupling * along_x)
    return _stack([to_x[..., 0, :, :], to_y[..., 1, :, :]])


def curl_of_hz(hz: Inexact[Any, "*batch p q"]) -> Components:
    own = hz[..., 1:, 1:]
    return _stack([own - hz[..., 1:, :-1], hz[..., :-1, 1:] - own])


def curl_of_e(field: Components) -> Inexact[Any, "*batch u+1 v+1"]:
    """The transpose of :func:`curl_of_hz`."""
    ex, ey = field[..., 0, :, :], field[..., 1, :, :]
    return _pad(ex - ey, (1, 0), (1, 0)) - _pad(ex, (1, 0), (0, 1)) + _pad(ey, (0, 1), (1, 0))


def _stack(components: list[Any]) -> Any:
    return components[0].__array_namespace__().stack(components, axis=-3)


def _pad(values: Any, x: tuple[int, int], y: tuple[int, int]) -> Any:
    return values.__array_namespace__().pad(values, [(0, 0)] * (values.ndim - 2) + [x, y])
