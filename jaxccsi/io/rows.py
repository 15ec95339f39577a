"""From one row per datum to stacked arrays, whatever the order of the rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import require_room
from jaxccsi.scene.measurements import Measurements, Samples

Indices = Int[np.ndarray, " row"]
FAR = 1e3  # times the size of the array, or metres


def distinct(
    columns: Float[np.ndarray, "column row"], size: float | None = None
) -> tuple[Float[np.ndarray, "item column"], Indices]:
    """The items that differ by more than rounding, and each row's item. ``size`` is their scale."""
    tolerance = 1e-7 * (np.abs(columns).max() if size is None else size)
    snapped = []
    for column in columns:
        values, inverse = np.unique(column + 0.0, return_inverse=True)
        starts = np.append(True, np.diff(values) > tolerance)
        snapped.append(values[starts][np.cumsum(starts) - 1][inverse])
    items, inverse = np.unique(np.column_stack(snapped), axis=0, return_inverse=True)
    return items, inverse.ravel()


def antennas(
    columns: Float[np.ndarray, "column row"],
) -> tuple[Float[np.ndarray, "antenna column"], Indices]:
    """Distinct antennas, counter-clockwise from the x axis."""
    # Map coordinates have their origin so far off that it says nothing of the array.
    is_far = np.abs(columns).max() > FAR * max(np.ptp(columns, axis=1).max(), 1)
    centre = (columns.min(axis=1) + columns.max(axis=1)) / 2 * is_far
    items, inverse = distinct(columns, max(np.abs(columns.T - centre).max(), is_far))
    x, y = (items - centre).T[:2]
    order = np.argsort(np.degrees(np.arctan2(y, x)).round(3 if is_far else 5) % 360, kind="stable")
    return items[order], np.argsort(order)[inverse]


def stack(
    indices: Sequence[Indices],
    fields: Complex[np.ndarray, "field row"],
    lines: Sequence[int],
    shape: tuple[int, ...],
) -> tuple[list[Samples], np.ndarray]:
    """Each field as a (frequency, source, receiver) array, and the mask of the rows."""
    require_room(200 * np.prod(shape, dtype=float))
    flat = np.ravel_multi_index(tuple(indices), shape)
    _, first, inverse = np.unique(flat, return_index=True, return_inverse=True)
    if len(conflicts := np.flatnonzero((fields != fields[:, first[inverse]]).any(axis=0))):
        row = conflicts[0]
        raise InputError(
            f"Lines {lines[first[inverse[row]]]} and {lines[row]} give different fields for the "
            "same frequency, source and receiver. Delete one, or average them; or, if they are of "
            "crossed antennas, add the columns tx_direction_x, rx_direction_x and so on."
        )
    stacks, mask = np.zeros((len(fields), np.prod(shape)), complex), np.zeros(shape, bool)
    stacks[:, flat], mask.flat[flat] = fields, True
    return list(stacks.reshape(-1, *shape)), mask


def without_unmeasured(data: Measurements) -> Measurements:
    """Set the reflections aside, and mask the pairs that were written as zeros."""
    if data.incident is not None and not data.incident.any():
        data = replace(data, incident=None)
    measured = data.scattered != 0
    if data.incident is not None:
        # Crossed dipoles may hear nothing of each other directly, and yet hear the target.
        measured = (data.total != 0) & ((data.incident != 0) | (data.dimension == 3))
    if (measured := measured & data.mask).any() and not (measured & ~data.coincident).any():
        return replace(data, mask=measured)  # they are all that there is, and can be focused
    reflections = data.reflections
    if data.incident is not None and np.all(
        (itself := measured & data.coincident).sum(axis=-1) == 1
    ):
        reflections = np.sum(np.array([data.total, data.incident]) * itself, axis=-1)
    return replace(data, mask=measured & ~data.coincident, reflections=reflections)


def with_reflections(data: Measurements) -> Measurements:
    """The reflections back among the pairs, as files hold them."""
    if data.reflections is None:
        return data
    total, incident = data.reflections[..., None] * data.coincident
    return replace(
        data,
        scattered=data.scattered + total - incident,
        incident=data.incident + incident,
        mask=data.mask | data.coincident,
    )
