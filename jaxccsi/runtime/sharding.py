"""Spread the stacked arrays over all devices, by sources or by frequencies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxccsi.core.processes import gathered
from jaxccsi.core.resources import require_memory
from jaxccsi.core.threads import cpu_devices_wanted, own_cpu_devices
from jaxccsi.model.listening import Listening
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.operators.limits import STACKS_AT_PEAK
from jaxccsi.operators.sharded import (
    AXES,
    Shard,
    local_operator,
    on_devices,
    padded,
    put,
    put_fields,
    stacks_over,
)

SMALLEST_SHARE = 50_000  # values of a stack per device, below which waiting costs what is gained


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
