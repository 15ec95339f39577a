"""Host objects that ride in a pytree as keys, and calls from compiled code back to the host.

As a static field, an object would force a compilation per problem, and JAX's caches would keep it
alive for good. As a key it is ordinary data. Keys are random, so no two processes share one.
"""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from jaxccsi.core.errors import InputError

KEY_WORDS = 4
Keys = UInt32[Any, "*object 4"]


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


def call(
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
