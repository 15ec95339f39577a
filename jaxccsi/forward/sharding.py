"""Spread operators and stacks over devices, by sources or by frequencies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxccsi.base.devices import core_devices
from jaxccsi.base.parallel import gathered
from jaxccsi.forward.coarse import Coarse
from jaxccsi.forward.operators import Mixing, Operator, Patterns

SMALLEST_SHARE = 50_000  # values of a stack per device, below which waiting costs what is gained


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


def local_operator(operator: Operator) -> Operator:
    return operator.local if isinstance(operator, Sharded) else operator


@dataclass(frozen=True)
class Placement:
    """How stacks lie on several devices.

    A count that does not divide evenly is padded with sources or frequencies that have no data.
    They add nothing to any of the paper's terms.
    """

    stacks: NamedSharding

    @classmethod
    def over(cls, devices: Sequence[jax.Device], axis: Shard) -> Placement:
        spec = ("devices", None) if axis is Shard.FREQUENCIES else (None, "devices")
        return cls(NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec(*spec)))

    @classmethod
    def dividing(cls, axis: Shard, shape: tuple[int, ...]) -> Placement | None:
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
        return cls.over(devices, axis) if len(devices) > 1 else None

    @classmethod
    def for_loop(cls, shard: Shard, stack: tuple[int, ...]) -> Placement | None:
        """Over all devices; for ``"auto"``, over as many cores as divide an axis and pay."""
        if shard in AXES:
            return cls.over(jax.devices(), shard)
        cores = core_devices() if shard is Shard.AUTO else []
        for count in range(min(len(cores), math.prod(stack) // SMALLEST_SHARE), 1, -1):
            for axis, length in zip(AXES, stack, strict=False):
                if length % count == 0:
                    return cls.over(cores[:count], axis)
        return None

    @classmethod
    def of(cls, operator: Operator) -> Placement | None:
        return cls(operator.stacks) if isinstance(operator, Sharded) else None

    @property
    def axis(self) -> int:
        return 0 if self.stacks.spec[0] else 1

    @property
    def replicated(self) -> NamedSharding:
        return NamedSharding(self.stacks.mesh, PartitionSpec())

    def padded(self, values: Any, axis: int, mode: Any = "constant") -> Any:
        """Along an axis that counts what is shared out."""
        if not (missing := -values.shape[axis] % self.stacks.mesh.size):
            return values
        widths = [(0, missing if index == axis else 0) for index in range(values.ndim)]
        return np.pad(gathered(values), widths, mode)

    def shard(self, tree: PyTree, mode: Any = "constant") -> PyTree:
        """For arrays that start with the axes (frequency, source)."""
        return jax.tree.map(lambda x: put(self.padded(x, self.axis, mode), self.stacks), tree)

    def replicate(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: put(leaf, self.replicated), tree)

    def repeat_last_frequency(self, values: Any, axis: int = 0) -> Any:
        """For an array without a source axis, until it matches the padded stacks."""
        return self.padded(values, axis, "edge") if self.axis == 0 else values

    def operator(self, operator: Operator) -> Operator:
        per_frequency = NamedSharding(self.stacks.mesh, PartitionSpec(self.stacks.spec[0]))
        local = jax.tree.map(
            lambda leaf: put(self.repeat_last_frequency(leaf), per_frequency),
            local_operator(operator),
        )
        return Sharded(local, self.stacks)


def put(values: Array | np.ndarray, sharding: jax.sharding.Sharding) -> Array:
    """Each device gets only its share. What is in place already stays there."""
    if isinstance(values, jax.Array) and values.sharding.is_equivalent_to(sharding, values.ndim):
        return values
    array = np.asarray(gathered(values))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
