"""All that depends on the kind of device, so that no solver or operator has to ask."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial, update_wrapper
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, PyTree

from jaxccsi.base.arrays import is_traced
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import on_all_cores, on_another_thread
from jaxccsi.base.resources import usable_cores

REMEDY = "Use larger cells, fewer frequencies or single precision, or --shard over more devices."
MOST_CPU_DEVICES = 12
BATCH_SHARE = 0.8  # of a device's memory; the rest is for building the next batch
CACHED_VALUES = 40_000  # so many stay in a core's cache, with what a transform makes of them


_first_user: dict[str, int] = {}  # a fork inherits it, and a spawned process does not


class Program:
    """A jitted function of positional pytrees.

    On a CPU, most of a first run is compilation. So a program that runs briefly takes a lower
    ``level`` of optimization: 1 halves the time to compile, and 0 leaves a tenth of it.
    """

    def __init__(self, function: Callable[..., Any], level: int = 3, **options: Any) -> None:
        self._jit, self._level = partial(jax.jit, function, **options), level
        self.jitted = self._jit()
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: PyTree) -> Any:
        if is_traced(arguments):
            return self.jitted(*arguments)
        try:
            return self.tuned(*arguments)
        except ValueError as error:  # within another jit, that one's options hold
            if "compiler_options" not in str(error):
                raise
        return self.jitted(*arguments)

    @cached_property
    def tuned(self) -> Any:
        if self._level == 3 or jax.default_backend() != "cpu":
            return self.jitted
        options: dict[str, Any] = {"xla_backend_optimization_level": self._level}
        if jax.__version_info__ < (0, 11):  # the newer emitters take 15 ms for any kernel
            options["xla_cpu_use_fusion_emitters"] = False
        return self._jit(compiler_options=options)

    def compiler(self, *arguments: PyTree) -> Callable[[], Any]:
        """A job for another thread, ahead of the first call. Shapes may stand for arrays.

        A user's code is traced here and now, on the thread where they expect it to run.
        """
        return self.tuned.lower(*arguments).compile


ShortProgram = partial(Program, level=0)  # for one that runs for less time than it compiles


def device_memory() -> float | None:
    """The bytes that JAX may use on each device; None on a CPU."""
    device = jax.default_device.value or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return (device.memory_stats() or {}).get("bytes_limit")


def _bytes_needed(compiled: Any) -> float:
    """By the compiler's own count for one device, which includes any padding."""
    if not (analysis := getattr(compiled, "memory_analysis", lambda: None)()):
        return 0
    held = analysis.argument_size_in_bytes + analysis.output_size_in_bytes
    return held - analysis.alias_size_in_bytes + analysis.temp_size_in_bytes


def require_device_memory(compiled: Any, job: str) -> None:
    if (limit := device_memory()) and (needed := _bytes_needed(compiled)) > limit:
        raise InputError(
            f"{job} needs {needed / 1e9:.3g} GB on each device, which has {limit / 1e9:.3g} GB "
            f"for JAX. {REMEDY}"
        )


def compiling(compiler: Callable[[], Any], job: str) -> AbstractContextManager[None]:
    """Compile a program while the block runs. On an accelerator, first check that it fits."""
    if not device_memory():
        return on_another_thread(compiler)
    require_device_memory(compiler(), job)
    return nullcontext()


def is_in_host_memory(tree: PyTree) -> bool:
    """Whether NumPy and the host's threads can work on these arrays without a transfer."""
    if is_traced(tree):
        return False
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return all(device.platform == "cpu" for array in arrays for device in array.devices())


def core_devices() -> list[jax.Device]:
    """The devices that are only the cores of one CPU, so that sharing costs no transfer."""
    return jax.devices() if jax.default_backend() == "cpu" and jax.process_count() == 1 else []


def batch_size(most: int, compiled: Callable[[int], Any], job: str) -> int:
    """How many problems to solve at once under ``vmap``, given the program for any number.

    An accelerator takes as many as fit. A CPU takes one on each core: it then stays in the cache,
    and waits for no slower one.
    """
    if not (limit := device_memory()):
        return 1
    size, room = most, BATCH_SHARE * limit
    while (needed := _bytes_needed(program := compiled(size))) > room and size > 1:
        size = max(1, int(size * room / needed))
    require_device_memory(program, job)
    return size


def side_by_side(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Jobs of that size: one on each core of a CPU, and in turn on an accelerator."""
    return [function(*job) for job in jobs] if device_memory() else on_all_cores(function, jobs)


def batched_in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under ``vmap``, a CPU then runs the members one after another, for the same reasons.

    The function must have no derivative.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def batched(size: int, is_batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        members, shared = eqx.partition(list(arguments), is_batched)

        def one(member: PyTree) -> PyTree:
            return function(*eqx.combine(member, shared))

        results = lax.platform_dependent(members, cpu=partial(lax.map, one), default=jax.vmap(one))
        return results, jax.tree.map(lambda _: True, results)

    return single


def map_fields(function: Callable[..., Array], stack: Array, *per_frequency: PyTree) -> Array:
    """Apply ``function(fields, *arguments)`` at each frequency of a stack, and keep its shape.

    A CPU takes a few fields at a time, which stay in its cache. An accelerator takes all at once.
    """
    frequencies, sources, *shape = stack.shape
    most = max(1, CACHED_VALUES // math.prod(shape))
    size = max(size for size in range(1, most + 1) if sources % size == 0)

    def in_pieces(stack: Array, *per_frequency: PyTree) -> Array:
        def apply(piece: tuple[Array, Array]) -> Array:
            fields, frequency = piece
            return function(fields, *jax.tree.map(lambda leaf: leaf[frequency], per_frequency))

        indices = np.arange(frequencies, dtype=np.int32).repeat(sources // size)
        return lax.map(apply, (stack.reshape(-1, size, *shape), indices)).reshape(stack.shape)

    at_once = jax.vmap(function)
    if stack.size <= CACHED_VALUES:
        return at_once(stack, *per_frequency)
    return lax.platform_dependent(stack, *per_frequency, cpu=in_pieces, default=at_once)


def map_volumes(function: Callable[[Array], Array], volumes: Array) -> Array:
    """Apply a function that takes any leading axes; on a CPU, to one volume at a time."""
    flat = volumes.reshape(-1, *volumes.shape[-3:])
    results = lax.platform_dependent(flat, cpu=partial(lax.map, function), default=function)
    return results.reshape(volumes.shape)


def map_matrices(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Linear algebra on a stack of matrices; on a CPU, on one at a time.

    Given a batch, jaxlib's LAPACK waits for its own thread pool, and hangs if that is full.
    """
    in_turn, at_once = jax.vmap(sequential_vmap(function)), jax.vmap(function)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    results = lax.platform_dependent(flat, cpu=in_turn, default=at_once)
    return results.reshape(*matrices.shape[:-2], *results.shape[1:])


def on_host(
    function: Callable[..., np.ndarray], like: Array | jax.ShapeDtypeStruct, *arguments: PyTree
) -> Array:
    """``function(*arguments)`` from compiled code. It may use NumPy and SciPy, but never JAX."""

    def into(context: Any, result: Any, *arguments: Any) -> None:
        np.asarray(result)[...] = function(*arguments)

    result = jax.ShapeDtypeStruct(like.shape, like.dtype)

    def copied(*arguments: Any) -> np.ndarray:
        return function(*arguments).astype(like.dtype)

    by_copy = partial(jax.pure_callback, copied, result, vmap_method="sequential")
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # it is experimental
        return by_copy(*arguments)
    # pure_callback copies large arguments on a thread of XLA's CPU pool, and hangs if none is free.
    in_place = buffer_callback(into, result, vmap_method="sequential")
    return lax.platform_dependent(*arguments, cpu=in_place, default=by_copy)


def require_unforked() -> None:
    """Call it before any work in JAX."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise InputError(
            "This process was forked from one that had used JAX, so it would hang. Start workers "
            "with 'spawn', as in multiprocessing.get_context('spawn').Pool()."
        )


def cpu_devices_wanted() -> int | None:
    """One per core, unless JAX has been given a number of them."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if chosen or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return None
    return min(usable_cores(), MOST_CPU_DEVICES)
