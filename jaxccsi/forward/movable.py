"""The antennas' fields as differentiable functions of where they stand and point.

JAX has no Hankel functions, so the host evaluates them. Each antenna's field depends on its own
coordinates alone, so one central difference in double precision per coordinate serves all of them.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxccsi.base import devices
from jaxccsi.base.arrays import Stack, expanded, real_dtype
from jaxccsi.base.devices import Keys, require_unforked
from jaxccsi.base.errors import InputError
from jaxccsi.forward.confined import nodes_of, support_of
from jaxccsi.forward.operators import Dense, Operator
from jaxccsi.forward.setup import Setup
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import vacuum_wavenumber

Pose = Float[Array, "antenna coordinate"]  # the position, then the direction
STEP = 1e-5  # of a cell, or of a unit direction
NO_INSTRUMENT = (
    "Only a problem made from measurements has an instrument, and not among known objects or with "
    "operators of your own. Build a new problem for the other antennas."
)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def antenna_fields(
    grid: Grid, like: jax.ShapeDtypeStruct, order: int | None, keys: Keys, placement: Pose
) -> Stack:
    """Of unit sources with the multipole ``order``; with None, the rows of Φ."""
    return devices.on_host(partial(_on_host, grid, order, None), like, keys, placement)


@antenna_fields.defjvp
def _derivative(
    grid: Grid,
    like: jax.ShapeDtypeStruct,
    order: int | None,
    point: tuple[Keys, Pose],
    change: tuple[Any, Pose],
) -> tuple[Stack, Stack]:
    fields = antenna_fields(grid, like, order, *point)
    slopes = (
        expanded(column[None], fields)
        * devices.on_host(partial(_on_host, grid, order, index), like, *point)
        for index, column in enumerate(change[1].T)
    )
    return fields, sum(slopes, next(slopes))


def _on_host(
    grid: Grid, order: int | None, coordinate: int | None, keys: Any, placement: Any
) -> np.ndarray:
    (setup,), placement = devices.fetch(keys), np.asarray(placement).astype(float)
    if setup.background.shapes:  # a traced problem could not tell before
        raise InputError(NO_INSTRUMENT)
    if coordinate is None:
        return _evaluate(setup, grid, order, placement).astype(setup.dtype)
    step = STEP * (grid.cell if coordinate < len(grid.shape) else 1)
    shift = step * np.eye(placement.shape[1])[coordinate]
    after, before = (_evaluate(setup, grid, order, placement + sign * shift) for sign in (1, -1))
    return ((after - before) / (2 * step)).astype(setup.dtype)


def _evaluate(setup: Setup, grid: Grid, order: int | None, placement: np.ndarray) -> np.ndarray:
    data, support = setup.data, support_of(grid, setup.physics)
    positions, directions = np.split(placement, 2, axis=1)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions / np.where(lengths > 0, lengths, 1)  # as Measurements does
    instrument = Instrument(positions, positions, directions, directions, None, None)
    fields = np.zeros((len(data.frequencies), len(placement), *support.shape), complex)
    weights = vacuum_wavenumber(data.frequencies) ** 2 * grid.cell**data.dimension
    for own, space, weight in zip(fields, Space.of(data), weights, strict=True):
        parts = [
            (
                weight * space.sensed(instrument, nodes)
                if order is None
                else space.emitted(instrument, nodes, order)
            )[index]
            for index, nodes in enumerate(nodes_of(grid, setup.physics, support))
        ]
        own[:, support] = np.hstack(parts)
    return fields


def in_precision(instrument: Instrument, grid: Grid, dtype: np.dtype) -> Instrument:
    """As JAX's arrays, beside fields of the complex ``dtype``."""
    require_unforked()
    real = real_dtype(dtype)
    if np.spacing(np.abs(grid.domain).max().astype(real)) > grid.cell / 100:
        raise InputError(
            "Single precision cannot hold antennas this far from the origin. "
            "Use double precision, or subtract the site's position from all coordinates."
        )
    return Instrument._make(map(jnp.asarray, instrument, [real] * 4 + [dtype] * 2))


def seen_through(
    instrument: Instrument,
    grid: Grid,
    keys: Keys,
    like: Stack,
    mask: Bool[Array, "frequency source receiver"],
) -> tuple[Stack, Operator]:
    """The incident field and Φ of an instrument."""
    (frequencies, sources, receivers), (dtype, shape) = mask.shape, (like.dtype, like.shape[2:])
    sending = jnp.hstack([instrument.transmitters, instrument.transmitter_directions])
    sensing = jnp.hstack([instrument.receivers, instrument.receiver_directions])
    if (len(sending), len(sensing)) != (sources, receivers):
        raise InputError(f"Give an instrument of {sources} sources and {receivers} receivers.")

    def fields(order: int | None, pose: Pose) -> Array:
        return antenna_fields(
            grid, jax.ShapeDtypeStruct((frequencies, len(pose), *shape), dtype), order, keys, pose
        )

    amplitudes = jnp.moveaxis(instrument.amplitudes.astype(dtype), -1, 0) * mask.any(axis=-1)[None]
    first, *others = (
        expanded(own, like) * fields(column - len(amplitudes) // 2, sending)
        for column, own in enumerate(amplitudes)
    )
    rows = instrument.gains[..., None].astype(dtype) * fields(None, sensing).reshape(
        frequencies, receivers, -1
    )
    return sum(others, first), Dense(rows, shape, (receivers,))
