"""Spread operators and stacks over devices, by sources or by frequencies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxccsi.base.parallel import cpu_devices_wanted, gathered, own_cpu_devices
from jaxccsi.base.resources import require_memory
from jaxccsi.forward.coarse import Coarse
from jaxccsi.forward.jacobian import Listening
from jaxccsi.forward.operators import Mixing, Operator, Patterns
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.setup import STACKS_AT_PEAK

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


class Placement:
    """Moves arrays between one device and all. Counts that do not divide evenly are padded with
    sources or frequencies that have no data, which add nothing to any of the paper's terms.
    """

    def __init__(self, problem: Problem, axis: Shard, devices: Sequence[jax.Device]) -> None:
        self.original, self.axis = problem, AXES.index(axis)
        self.count = problem.mask.shape[self.axis]
        self.padding = -self.count % len(devices)
        if self.padding:
            require_memory(
                STACKS_AT_PEAK * problem.incident.nbytes * (1 + self.padding / self.count),
                f"Padded to {self.count + self.padding} {axis.value}, the run",
                "Shard the other axis, or use a count of devices that divides this one.",
            )
        self.stacks = stacks_over(devices, axis)
        self.replicated = NamedSharding(self.stacks.mesh, PartitionSpec())

    def problem(self) -> Problem:
        problem, by_frequency = self.original, self.axis == 0
        operators: dict[str, Any] = {
            name: on_devices(local_operator(getattr(problem, name)), self.stacks)
            for name in ("green", "receivers")
        }
        stacks = ("incident", "scattered", "mask")
        arrays: dict[str, Any] = {name: self.shard(getattr(problem, name)) for name in stacks}
        arrays["weights"] = jax.tree.map(lambda own: self.shard(own, "edge"), problem.weights)
        arrays["strengths"] = jax.tree.map(self.shard, problem.strengths)
        for name in ("background", "inside", "basis", "antennas"):
            arrays[name] = jax.tree.map(self.replicate, getattr(problem, name))
        arrays["illumination"] = (self.shard if by_frequency else self.replicate)(
            problem.illumination
        )
        padding = problem.frequencies[-1:] * (self.padding * by_frequency)
        return replace(problem, frequencies=problem.frequencies + padding, **operators, **arrays)

    def scatter(self, tree: PyTree) -> PyTree:
        """Shard the stacks and the data of a solver's state, and replicate its contrasts."""
        return self._each(self.shard, self.replicate, tree)

    def layout(self, tree: PyTree) -> PyTree:
        """The shardings that ``scatter`` gives."""
        return self._each(lambda _: self.stacks, lambda _: self.replicated, tree)

    def gather(self, tree: PyTree) -> PyTree:
        return self._each(self.unpadded, gathered, tree)

    def unpadded(self, stack: Array) -> np.ndarray:
        return gathered(stack).take(range(self.count), self.axis)

    def replicate(self, values: Array | np.ndarray) -> Array:
        return put(values, self.replicated)

    def listening(self, listening: Listening) -> Listening:
        """The receivers' excitations are shared out as the sources are."""
        if self.axis == 0:
            return jax.tree.map(self.shard, listening)
        mixing = padded(listening.mixing, 2, self.stacks.mesh.size)
        excitations = jax.tree.map(lambda own: put_fields(own, self.stacks), listening.excitations)
        return Listening(self.replicate(mixing), excitations)

    def _each(self, stacked: Callable, contrast: Callable, tree: PyTree) -> PyTree:
        """One function for the stacks and data of ``Fields`` or a state, another for the rest."""
        if isinstance(tree, Fields):
            return Fields._make([*map(stacked, tree[:3]), contrast(tree.contrast)])
        rest = map(jax.tree.map, (stacked, contrast, contrast), tree[1:])
        return type(tree)(self._each(stacked, contrast, tree.fields), *rest)

    def shard(self, values: Any, mode: Any = "constant") -> Array:
        return put(padded(values, self.axis, self.stacks.mesh.size, mode), self.stacks)


def place(problem: Problem, shard: Shard, is_built_in: bool = False) -> Placement | None:
    """``"auto"`` takes as many of one process's CPU devices as divide an axis evenly.

    If JAX has only its default one, code that ``is_built_in`` gets devices of its own.
    """
    if shard in AXES:
        return Placement(problem, shard, jax.devices())
    if shard is not Shard.AUTO or jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    if not (problem.green.divisible and problem.receivers.divisible):
        return None
    devices, most = jax.devices(), problem.incident.size // SMALLEST_SHARE
    if is_built_in and most > 1 and (wanted := cpu_devices_wanted() or 1) > 1:
        devices = own_cpu_devices(wanted)
    for count in range(min(len(devices), most), 1, -1):
        for axis, length in zip(AXES, problem.mask.shape, strict=False):
            if length % count == 0:
                return Placement(problem, axis, devices[:count])
    return None
