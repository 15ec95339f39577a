"""The antennas' fields as differentiable functions of where they stand and point.

JAX has no Hankel functions, so the host evaluates them. Each antenna's field depends on its own
coordinates alone, so one central difference in double precision per coordinate serves all of them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxccsi.base.arrays import Stack, expanded, real_dtype
from jaxccsi.base.devices import on_host, require_unforked
from jaxccsi.base.errors import InputError
from jaxccsi.forward.confined import nodes_of, support_of
from jaxccsi.forward.operators import Dense, Operator
from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.physics.spreading import wave_medium
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

Pose = Float[Array, "antenna coordinate"]  # the position, then the direction
STEP = 1e-5  # of a cell, or of a unit direction
NO_INSTRUMENT = (
    "Only a problem made from measurements has an instrument, and not among known objects or with "
    "operators of your own. Build a new problem for the other antennas."
)


class AntennaArray(eqx.Module):
    """A problem's instrument and the space around it: all that is needed to move the antennas."""

    instrument: Instrument
    wavenumbers: Complex[Any, " frequency"]  # as the waves in the plane feel the background
    weights: Float[Any, " frequency"]  # k₀² times a cell's volume
    wall: Any  # its radius, or None
    polarization: str = eqx.field(static=True)
    source_type: str = eqx.field(static=True)
    spreads: bool = eqx.field(static=True)
    can_move: bool = eqx.field(static=True)  # not among known objects
    has_moved: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(
        cls, data: Measurements, instrument: Instrument, grid: Grid, can_move: bool
    ) -> AntennaArray:
        return cls(
            instrument,
            wave_medium(data).wavenumber(data.frequencies),
            vacuum_wavenumber(data.frequencies) ** 2 * grid.cell**data.dimension,
            data.enclosure and np.float64(data.enclosure),
            data.polarization,
            data.source_type,
            data.spreads,
            can_move,
        )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def antenna_fields(
    grid: Grid, like: jax.ShapeDtypeStruct, order: int | None, antennas: AntennaArray, pose: Pose
) -> Stack:
    """Of unit sources with the multipole ``order``; with None, the rows of Φ."""
    return on_host(partial(_evaluated, grid, order), like, antennas, pose)


@antenna_fields.defjvp
def _derivative(
    grid: Grid,
    like: jax.ShapeDtypeStruct,
    order: int | None,
    point: tuple[AntennaArray, Pose],
    change: tuple[Any, Pose],
) -> tuple[Stack, Stack]:
    fields = antenna_fields(grid, like, order, *point)
    slopes = (
        expanded(column[None], fields) * _slope(grid, like, order, coordinate, *point)
        for coordinate, column in enumerate(change[1].T)
    )
    return fields, sum(slopes, next(slopes))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _slope(
    grid: Grid,
    like: jax.ShapeDtypeStruct,
    order: int | None,
    coordinate: int,
    antennas: AntennaArray,
    pose: Pose,
) -> Stack:
    step = STEP * (grid.cell if coordinate < len(grid.shape) else 1)
    shift = step * np.eye(pose.shape[1])[coordinate]

    def difference(antennas: AntennaArray, pose: Any) -> np.ndarray:
        after, before = (
            _evaluated(grid, order, antennas, np.asarray(pose) + sign * shift) for sign in (1, -1)
        )
        return (after - before) / (2 * step)

    return on_host(difference, like, antennas, pose)


@_slope.defjvp
def _second_derivative(*_: Any) -> Any:
    raise InputError(
        "There is no second derivative in an antenna's position or direction. Take finite "
        "differences of jax.grad, or use JᵀJ from jax.jacfwd of the data."
    )


def _evaluated(grid: Grid, order: int | None, antennas: AntennaArray, pose: Any) -> np.ndarray:
    physics = PHYSICS[antennas.polarization]
    support = support_of(grid, physics)
    positions, directions = np.split(np.asarray(pose).astype(float), 2, axis=1)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions / np.where(lengths > 0, lengths, 1)  # as Measurements does
    instrument = Instrument(positions, positions, directions, directions, None, None)
    wavenumbers, weights = np.asarray(antennas.wavenumbers), np.asarray(antennas.weights)
    wall = None if antennas.wall is None else float(np.asarray(antennas.wall))
    fields = np.zeros((len(weights), len(positions), *support.shape), complex)
    for field, wavenumber, weight in zip(fields, wavenumbers.tolist(), weights, strict=True):
        space = Space(physics, wavenumber, antennas.source_type, wall)
        for component, nodes in enumerate(nodes_of(grid, physics, support)):
            if order is None:
                values = weight * space.sensed(instrument, nodes)
            else:
                values = space.emitted(instrument, nodes, order)
            field[:, component][:, support[component]] = values[component]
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
    antennas: AntennaArray,
    grid: Grid,
    like: Stack,
    mask: Bool[Array, "frequency source receiver"],
) -> tuple[Stack, Operator]:
    """The incident field and Φ of these antennas."""
    frequencies, sources, receivers = mask.shape
    instrument, dtype, shape = antennas.instrument, like.dtype, like.shape[2:]
    space = replace(antennas, instrument=None)  # type: ignore[arg-type]
    sending = jnp.hstack([instrument.transmitters, instrument.transmitter_directions])
    sensing = jnp.hstack([instrument.receivers, instrument.receiver_directions])
    if (len(sending), len(sensing)) != (sources, receivers):
        raise InputError(f"Give an instrument of {sources} sources and {receivers} receivers.")

    def fields(order: int | None, pose: Pose) -> Array:
        return antenna_fields(
            grid, jax.ShapeDtypeStruct((frequencies, len(pose), *shape), dtype), order, space, pose
        )

    amplitudes = jnp.moveaxis(instrument.amplitudes.astype(dtype), -1, 0) * mask.any(axis=-1)[None]
    first, *others = (
        expanded(amplitude, like) * fields(column - len(amplitudes) // 2, sending)
        for column, amplitude in enumerate(amplitudes)
    )
    rows = instrument.gains[..., None].astype(dtype) * fields(None, sensing).reshape(
        frequencies, receivers, -1
    )
    return sum(others, first), Dense(rows, shape, (receivers,))
