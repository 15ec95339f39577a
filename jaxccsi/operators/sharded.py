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

from jaxccsi.core.processes import gathered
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
        mixing, patterns = self.local.factors(shape)
        if patterns.shape[1] % self.stacks.mesh.size and self.stacks.spec[1]:
            return mixing, patterns
        return mixing, jax.lax.with_sharding_constraint(patterns, self.stacks)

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


def dividing_stacks(axis: Shard, shape: tuple[int, ...]) -> NamedSharding | None:
    """Over as many devices as divide the axis evenly, if that is several.

    They are those of all processes, unless their number does not divide it.
    """
    if axis not in AXES:
        return None
    length, processes = shape[AXES.index(axis)], range(jax.process_count())
    groups = [jax.local_devices(index) for index in processes]
    groups = [jax.local_devices()] if length % len(groups) else groups
    most = min(map(len, groups))
    count = max(count for count in range(1, most + 1) if length % (count * len(groups)) == 0)
    devices = [device for group in groups for device in group[:count]]
    return stacks_over(devices, axis) if len(devices) > 1 else None


def stacks_of(operator: Operator) -> NamedSharding | None:
    return operator.stacks if isinstance(operator, Sharded) else None


def put(values: Array | np.ndarray, sharding: NamedSharding | None) -> Array:
    """Each device gets only its share. What is in place already stays there."""
    if sharding is None:
        return jax.device_put(values)
    if isinstance(values, jax.Array) and values.sharding.is_equivalent_to(sharding, values.ndim):
        return values
    array = np.asarray(gathered(values))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def put_fields(fields: Patterns, stacks: NamedSharding | None) -> Patterns:
    """With empty fields added, so that each device gets as many."""
    return put(padded(fields, 1, stacks.mesh.size if stacks and stacks.spec[1] else 1), stacks)


def padded(values: Any, axis: int, multiple: int, mode: Any = "constant") -> Any:
    if not (missing := -values.shape[axis] % multiple):
        return values
    return np.pad(gathered(values), [(0, missing * (n == axis)) for n in range(values.ndim)], mode)


def on_devices(operator: Operator, stacks: NamedSharding | None) -> Operator:
    """The last frequency is repeated until each device has as many."""
    if stacks is None:
        return operator
    per_frequency = NamedSharding(stacks.mesh, PartitionSpec(stacks.spec[0]))
    multiple = stacks.mesh.size if stacks.spec[0] else 1
    local = jax.tree.map(
        lambda leaf: put(padded(leaf, 0, multiple, "edge"), per_frequency), operator
    )
    return Sharded(local, stacks)


def local_operator(operator: Operator) -> Operator:
    return operator.local if isinstance(operator, Sharded) else operator
