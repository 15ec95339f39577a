"""Operators and stacks that are spread over devices, by sources or by frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxccsi.operators.coarse import Coarse
from jaxccsi.operators.interface import Mixing, Operator, Patterns


class Shard(StrEnum):
    AUTO = "auto"
    NO = "no"
    FREQUENCIES = "frequencies"
    SOURCES = "sources"


AXES = (Shard.FREQUENCIES, Shard.SOURCES)  # in the order of a stack's


class Sharded(Operator):
    """Each device applies the operator to its own share, with no communication."""

    local: Operator
    stacks: NamedSharding = eqx.field(static=True)

    def __call__(self, values: Array) -> Array:
        return self._map(lambda local, share: local(share), values)

    def adjoint(self, values: Array) -> Array:
        return self._map(lambda local, share: local.adjoint(share), values)

    @property
    def coarse(self) -> Coarse | None:
        return self.local.coarse

    def factors(self, shape: tuple[int, ...]) -> tuple[Mixing, Patterns]:
        return self.local.factors(shape)

    def _map(self, function: Any, values: Array) -> Array:
        spec = self.stacks.spec
        mapped = jax.shard_map(
            function,
            mesh=self.stacks.mesh,
            in_specs=(PartitionSpec(spec[0]), spec),
            out_specs=spec,
            check_vma=False,
        )
        # Stacks of other fields than the sources' need not divide evenly.
        count = values.shape[1]
        padding = -count % self.stacks.mesh.size if spec[1] else 0
        widths = [(0, padding * (axis == 1)) for axis in range(values.ndim)]
        return mapped(self.local, jnp.pad(values, widths))[:, :count]


def stacks_over(devices: Sequence[jax.Device], axis: Shard) -> NamedSharding:
    spec = ("devices", None) if axis is Shard.FREQUENCIES else (None, "devices")
    return NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec(*spec))


def local_stacks(axis: Shard, shape: tuple[int, ...]) -> NamedSharding | None:
    """Over as many of this process's devices as divide the axis evenly, if that is several."""
    if axis not in AXES:
        return None
    devices, length = jax.local_devices(), shape[AXES.index(axis)]
    count = max(count for count in range(1, len(devices) + 1) if length % count == 0)
    return stacks_over(devices[:count], axis) if count > 1 else None


def spread(operator: Operator, stacks: NamedSharding | None) -> Operator:
    if stacks is None:
        return operator
    per_frequency = NamedSharding(stacks.mesh, PartitionSpec(stacks.spec[0]))
    return Sharded(jax.device_put(operator, per_frequency), stacks)


def unspread(operator: Operator) -> Operator:
    return operator.local if isinstance(operator, Sharded) else operator
