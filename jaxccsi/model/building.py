"""From assembled operators and measurements to the fields of a ``Problem``, on their devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Inexact

from jaxccsi.core.arrays import Stack, root, squared
from jaxccsi.core.host import Hosted
from jaxccsi.core.processes import gathered
from jaxccsi.model.dispersive import Basis
from jaxccsi.model.strengths import Strengths
from jaxccsi.operators.assembly import Assembly, Setup
from jaxccsi.operators.sharded import dividing_stacks, on_devices
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements, Samples

Parts = dict[str, Any]  # by the names of the problem's fields


def parts_of_setup(setup: Setup, grid: Grid, assembly: Assembly) -> Parts:
    data, lowest = setup.data, setup.data.frequencies[0]
    is_shared = assembly.green.divisible and assembly.receivers.divisible
    stacks = dividing_stacks(setup.shard, data.mask.shape) if is_shared else None
    background = setup.background.image(grid, lowest).relative(lowest).T
    parts = plain_parts(assembly, data, grid, background, stacks, setup.weights)
    if setup.spectrum and not setup.spectrum.is_plain:
        parts["basis"] = Basis.of(setup.spectrum, setup.background, grid, setup.dtype)
    if setup.estimated and setup.direct is not None:
        direct = jax.device_put((setup.direct / assembly.scale).astype(setup.dtype))
        parts["strengths"] = Strengths(direct, setup.estimated.per_source)
    subcell = setup.subcell and setup.physics.is_vector
    return parts | {"setup_key": Hosted.of([setup]), "subcell": subcell}


def plain_parts(
    assembly: Assembly,
    data: Measurements,
    grid: Grid,
    background: Inexact[np.ndarray, "*cell"],
    stacks: NamedSharding | None = None,
    weights: Float[np.ndarray, "frequency source receiver"] | None = None,
) -> Parts:
    """Of a problem without a set-up, which cannot move to another grid."""
    incident, illumination = _incident_fields(assembly, data, grid, stacks)
    weights = None if weights is None else weights.astype(illumination.dtype)
    arrays = {
        "scattered": in_units(data, assembly.scale, weights).astype(incident.dtype),
        "mask": data.mask,
        "weights": weights,
        "illumination": illumination,
        "background": background.astype(incident.dtype),
        "inside": grid.inside if grid.region else None,
    }
    return jax.device_put(arrays) | {
        "green": on_devices(assembly.green, stacks),
        "receivers": on_devices(assembly.receivers, stacks),
        "incident": incident,
        "scale": assembly.scale,
        "setup_key": None,
        "grid": grid,
        "frequencies": tuple(data.frequencies.tolist()),
        "polarization": data.polarization,
    }


def illumination_of(incident: Stack) -> Float[Array, "frequency 1 component *node"]:
    return root(squared(incident).sum(axis=1, keepdims=True))


def in_units(data: Measurements, scale: float, weights: np.ndarray | None) -> Samples:
    return data.scattered / scale if weights is None else weights * data.scattered / scale


def _incident_fields(
    assembly: Assembly, data: Measurements, grid: Grid, stacks: NamedSharding | None
) -> tuple[Stack, Float[np.ndarray, "frequency 1 component *node"]]:
    """The incident field, of which each device's share is computed apart, and its illumination."""

    def share(index: Any) -> np.ndarray:
        fields = assembly.incident(index[:2])
        fields[~data.mask[index[:2]].any(axis=-1)] = 0  # without data they must not steer χ
        return fields

    if stacks is None:
        fields = share(np.s_[:, :])
        norms = [np.linalg.norm(field, axis=0, keepdims=True) for field in fields]
        return jax.device_put(fields), np.stack(norms)
    shape = *data.mask.shape[:2], *PHYSICS[data.polarization].field_shape(grid)
    incident = jax.make_array_from_callback(shape, stacks, share)
    return incident, gathered(illumination_of(incident))
