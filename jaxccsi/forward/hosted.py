"""Objects of the host, such as sparse factors, that compiled code can name by a key."""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from jaxccsi.base.errors import InputError

KEY_WORDS = 4
Keys = UInt32[Any, "*object 4"]


@dataclass(eq=False)
class _Entry:
    value: Any


_entries: weakref.WeakValueDictionary[bytes, _Entry] = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Hosted:
    """Host objects that ride in a pytree as an array of keys. Every copy keeps them alive.

    As a static field, the factors would force a compilation for each problem, and JAX's caches
    would keep them for good. Keys are random, so no two processes share one.
    """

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


def _concrete_rows(keys: Any) -> Iterable[np.ndarray]:
    """Transformations rebuild a pytree from tracers and from placeholders of every kind."""
    on_device = isinstance(keys, jax.Array) and not isinstance(keys, jax.core.Tracer)
    readable = isinstance(keys, np.ndarray) or (on_device and keys.is_fully_addressable)
    if not readable or keys.dtype != np.uint32 or keys.shape[-1:] != (KEY_WORDS,):
        return []
    return np.asarray(keys).reshape(-1, KEY_WORDS)
