"""Differences and averages on a staggered grid, for NumPy and JAX arrays alike.

Each component of E lives on the lowest of the cell's edges along its axis: in 2-D, Ex on the lower
and Ey on the left edge. The nodes reach one beyond the cells, to the domain's far sides.
H lives on the faces between those edges, and reaches one further, before them.
"""

import itertools
from collections.abc import Callable
from typing import Any

from jaxtyping import Inexact

Scalars = Inexact[Any, "..."]  # (*batch, *cell)
Components = Inexact[Any, "..."]  # (*batch, component, *node)


def to_edges(cells: Scalars, dimension: int) -> Components:
    """The mean of the cells around each edge."""
    return _stack([to_edge(cells, axis, dimension) for axis in range(dimension)], dimension)


def to_edge(cells: Scalars, component: int, dimension: int) -> Scalars:
    values = _pad(cells, *((int(axis != component), 1) for axis in range(dimension)))
    return _means_across(values, component, dimension)


def to_centres(field: Components, dimension: int) -> list[Scalars]:
    """Each component's mean over a cell's edges. Their sum is the transpose of ``to_edges``."""
    return [
        _means_across(_cut(part, axis - dimension, 0, -1), axis, dimension)
        for axis, part in enumerate(_unstack(field, dimension))
    ]


def pairs(dimension: int) -> list[tuple[int, int]]:
    """The off-diagonal entries of a symmetric tensor."""
    return list(itertools.combinations(range(dimension), 2))


def couple(coupling: Components, field: Components, dimension: int) -> Components:
    """Apply the off-diagonal part of a symmetric contrast tensor, which lives at cell centres."""
    centred, sums = to_centres(field, dimension), [0] * dimension
    for (a, b), entry in zip(pairs(dimension), _unstack(coupling, dimension), strict=True):
        sums[a], sums[b] = sums[a] + entry * centred[b], sums[b] + entry * centred[a]
    return _stack([to_edge(total, axis, dimension) for axis, total in enumerate(sums)], dimension)


def curl_of_hz(hz: Inexact[Any, "*batch p q"]) -> Components:
    centre = hz[..., 1:, 1:]
    return _stack([centre - hz[..., 1:, :-1], hz[..., :-1, 1:] - centre], 2)


def curl_to_hz(field: Inexact[Any, "*batch 2 u v"]) -> Inexact[Any, "*batch u+1 v+1"]:
    """The transpose of ``curl_of_hz``."""
    ex, ey = _unstack(field, 2)
    return _pad(ex - ey, (1, 0), (1, 0)) - _pad(ex, (1, 0), (0, 1)) + _pad(ey, (0, 1), (1, 0))


def curl_of_h(field: Inexact[Any, "*batch 3 p q r"]) -> Components:
    def slope(values: Scalars, axis: int) -> Scalars:
        before = (slice(0, -1) if index == axis else slice(1, None) for index in range(3))
        return values[..., 1:, 1:, 1:] - values[..., *before]

    return _curl(field, slope)


def curl_to_h(field: Inexact[Any, "*batch 3 u v w"]) -> Inexact[Any, "*batch 3 u+1 v+1 w+1"]:
    """The transpose of ``curl_of_h``."""

    def slope(values: Scalars, axis: int) -> Scalars:
        after = ((0, 1) if index == axis else (1, 0) for index in range(3))
        return _pad(values, *after) - _pad(values, *[(1, 0)] * 3)

    return _curl(field, slope)


def _curl(field: Components, slope: Callable[[Scalars, int], Scalars]) -> Components:
    parts = _unstack(field, 3)
    return _stack([slope(parts[b], a) - slope(parts[a], b) for a, b in ((1, 2), (2, 0), (0, 1))], 3)


def _means_across(values: Scalars, component: int, dimension: int) -> Scalars:
    for axis in (axis - dimension for axis in range(dimension) if axis != component):
        values = (_cut(values, axis, 1, None) + _cut(values, axis, 0, -1)) * 0.5
    return values


def _cut(values: Scalars, axis: int, start: int, stop: int | None) -> Scalars:
    return values[..., start:stop, *[slice(None)] * (-axis - 1)]


def _unstack(field: Components, dimension: int) -> list[Scalars]:
    count = field.shape[-dimension - 1]
    return [field[..., index, *[slice(None)] * dimension] for index in range(count)]


def _stack(components: list[Any], dimension: int) -> Components:
    return components[0].__array_namespace__().stack(components, axis=-dimension - 1)


def _pad(values: Any, *widths: tuple[int, int]) -> Any:
    return values.__array_namespace__().pad(
        values, [(0, 0)] * (values.ndim - len(widths)) + [*widths]
    )
