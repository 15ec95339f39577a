"""Spread the stacked arrays over all devices, by sources or by frequencies."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxccsi.errors import require_choice
from jaxccsi.operators.interface import Operator
from jaxccsi.problem import Problem

AXES = ("frequencies", "sources")


class Sharded(Operator):
    """Each device applies the operator to its own share, with no communication."""

    local: Operator
    stacks: NamedSharding = eqx.field(static=True)

    def __call__(self, values: Array) -> Array:
        return self._map(lambda local, share: local(share), values)

    def adjoint(self, values: Array) -> Array:
        return self._map(lambda local, share: local.adjoint(share), values)

    def _map(self, function: Any, values: Array) -> Array:
        spec = self.stacks.spec
        mapped = jax.shard_map(
            function,
            mesh=self.stacks.mesh,
            in_specs=(PartitionSpec(spec[0]), spec),
            out_specs=spec,
            check_vma=False,
        )
        return mapped(self.local, values)


class Placement:
    """Moves arrays between one device and all. Counts that do not divide evenly are padded with
    sources or frequencies that have no data, which add nothing to any of the paper's terms.
    """

    def __init__(self, problem: Problem, axis: str) -> None:
        require_choice("axis to shard", axis, AXES)
        self.original, self.axis = problem, AXES.index(axis)
        self.count = problem.mask.shape[self.axis]
        self.padding = -self.count % jax.device_count()
        mesh = Mesh(np.array(jax.devices()), ("devices",))
        spec = ("devices", None) if axis == "frequencies" else (None, "devices")
        self.stacks = NamedSharding(mesh, PartitionSpec(*spec))
        self.replicated = NamedSharding(mesh, PartitionSpec())

    def problem(self) -> Problem:
        problem, by_frequency = self.original, self.axis == 0

        def per_frequency(leaf: Array) -> Array:
            return self._shard(leaf, "edge") if by_frequency else _put(leaf, self.replicated)

        return replace(
            problem,
            green=Sharded(jax.tree.map(per_frequency, problem.green), self.stacks),
            receivers=Sharded(jax.tree.map(per_frequency, problem.receivers), self.stacks),
            illumination=self._shard(problem.illumination)
            if by_frequency
            else per_frequency(problem.illumination),
            frequencies=problem.frequencies
            + problem.frequencies[-1:] * (self.padding * by_frequency),
            **self.scatter(
                {
                    name: getattr(problem, name)
                    for name in ("incident", "scattered", "mask", "background")
                }
            ),
        )

    def scatter(self, tree: PyTree) -> PyTree:
        """Shard the stacks and the data, which have three axes or more, and replicate the rest."""
        return jax.tree.map(
            lambda leaf: self._shard(leaf) if leaf.ndim > 2 else _put(leaf, self.replicated), tree
        )

    def constrain(self, tree: PyTree) -> PyTree:
        """Lay out padded arrays as :meth:`scatter` does, where the compiler chose otherwise."""
        layout = jax.tree.map(lambda leaf: self.stacks if leaf.ndim > 2 else self.replicated, tree)
        return jax.device_put(tree, layout)

    def gather(self, tree: PyTree) -> PyTree:
        def whole(leaf: Array) -> np.ndarray:
            values = (
                np.asarray(leaf)
                if leaf.is_fully_addressable
                else multihost_utils.process_allgather(leaf, tiled=True)
            )
            return values.take(range(self.count), self.axis) if leaf.ndim > 2 else values

        return jax.tree.map(whole, tree)

    def _shard(self, values: Array, mode: Any = "constant") -> Array:
        widths = [(0, self.padding * (axis == self.axis)) for axis in range(values.ndim)]
        return _put(np.pad(values, widths, mode), self.stacks)


def agree(*values: float) -> list[float]:
    """The largest of each value over all processes, so that clocks and signals cannot part them."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(axis=0).tolist()


def _put(values: Any, sharding: NamedSharding) -> Array:
    whole = np.asarray(values)
    return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])
