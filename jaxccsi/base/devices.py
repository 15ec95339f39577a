"""All that depends on the kind of device. It uses JAX's public interface only.

As a static field, an object would force a compilation per problem, and JAX's caches would keep it
alive for good. As a key it is ordinary data. Keys are random, so no two processes share one.
"""

from __future__ import annotations

import os
import secrets
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, update_wrapper
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from jaxccsi.base.errors import InputError

REMEDY = "Use larger cells, fewer frequencies or single precision, or --shard over more devices."


KEY_WORDS = 4
Keys = UInt32[Any, "*object 4"]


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
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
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


Brief = partial(Program, level=0)


def device_memory() -> float | None:
    """The bytes that JAX may use on each device; None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def require_device_memory(compiled: Any, job: str) -> None:
    """By the compiler's own count for one device, which includes any padding."""
    limit, analysis = device_memory(), getattr(compiled, "memory_analysis", lambda: None)()
    if not (limit and analysis):
        return
    held = analysis.argument_size_in_bytes + analysis.output_size_in_bytes
    if (needed := held - analysis.alias_size_in_bytes + analysis.temp_size_in_bytes) > limit:
        raise InputError(
            f"{job} needs {needed / 1e9:.3g} GB on each device, which has {limit / 1e9:.3g} GB "
            f"for JAX. {REMEDY}"
        )


@dataclass(eq=False)
class _Entry:
    value: Any


_entries: weakref.WeakValueDictionary[bytes, _Entry] = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Hosted:
    """Objects along the first axis of one array of keys. Every copy keeps them alive."""

    def __init__(self, keys: Any) -> None:
        self.keys = keys
        self._held = [_entries.get(key.tobytes()) for key in _concrete_rows(keys)]

    @classmethod
    def of(cls, objects: Sequence[Any]) -> Hosted:
        random = secrets.token_bytes(4 * KEY_WORDS * len(objects))
        keys = np.frombuffer(random, np.uint32).reshape(-1, KEY_WORDS)
        entries = [_Entry(value) for value in objects]
        _entries.update(zip((key.tobytes() for key in keys), entries, strict=True))
        weakref.finalize(keys, entries.clear)  # the bare leaf keeps them alive too
        return cls(keys)

    @property
    def objects(self) -> list[Any]:
        return fetch(self.keys)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.keys,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Hosted:
        return cls(*leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return Hosted.of, (self.objects,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Hosted:
        return self  # the objects never change


def fetch(keys: Keys) -> list[Any]:
    try:
        return [_entries[key.tobytes()].value for key in np.asarray(keys)]
    except KeyError:
        raise InputError(
            "This problem was put together from bare arrays, without its host data. "
            "Pickle or copy the Problem as a whole, or build it again."
        ) from None


def on_host(
    function: Callable[..., np.ndarray], like: Array | jax.ShapeDtypeStruct, *arguments: PyTree
) -> Array:
    """``function(*arguments)`` from compiled code. It may use NumPy and SciPy, but never JAX."""

    def into(context: Any, result: Any, *arguments: Any) -> None:
        np.asarray(result)[...] = function(*arguments)

    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    by_copy = partial(jax.pure_callback, function, result, vmap_method="sequential")
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # it is experimental
        return by_copy(*arguments)
    # pure_callback copies large arguments on a thread of XLA's CPU pool, and hangs if none is free.
    in_place = buffer_callback(into, result, vmap_method="sequential")
    return lax.platform_dependent(*arguments, cpu=in_place, default=by_copy)


def _concrete_rows(keys: Any) -> Iterable[np.ndarray]:
    """Transformations rebuild a pytree from tracers and from placeholders of every kind."""
    on_device = isinstance(keys, jax.Array) and not isinstance(keys, jax.core.Tracer)
    readable = isinstance(keys, np.ndarray) or (on_device and keys.is_fully_addressable)
    if not readable or keys.dtype != np.uint32 or keys.shape[-1:] != (KEY_WORDS,):
        return []
    return np.asarray(keys).reshape(-1, KEY_WORDS)


def require_unforked() -> None:
    """Call it before any work in JAX."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise InputError(
            "This process was forked from one that had used JAX, so it would hang. Start workers "
            "with 'spawn', as in multiprocessing.get_context('spawn').Pool()."
        )
