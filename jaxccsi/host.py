"""Host objects that ride in a pytree as integer keys.

As a static field, an object would force a compilation per problem, and JAX's caches would keep it
alive for good. As a key it is ordinary data, and it is freed with the array that holds the key.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxccsi.errors import InputError

_objects: dict[int, Any] = {}
_counter = itertools.count()


def keep(objects: Sequence[Any]) -> Int[np.ndarray, " object"]:
    """Keys to ``objects``, which live as long as the returned array."""
    keys = np.array([next(_counter) for _ in objects], np.int32)
    for key, value in zip(keys.tolist(), objects, strict=True):
        _objects[key] = value
        weakref.finalize(keys, _objects.pop, key)
    return keys


def fetch(key: Any) -> Any:
    try:
        return _objects[int(key)]
    except KeyError:
        raise InputError(
            "This problem is a copy whose original has been deleted, together with its host data. "
            "Keep the original Problem alive, or build it again."
        ) from None
