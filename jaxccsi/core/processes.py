"""What several processes do together. All of them must call these functions, in the same order."""

import io
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxccsi.core.threads import on_all_cores


def gathered(tree: PyTree) -> PyTree:
    """``jax.device_get``, also for arrays of which other processes hold a part."""

    def joined(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return leaf
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.device_get(jax.tree.map(joined, tree))


def agree(value: float) -> float:
    """The largest over all processes, so that clocks and signals cannot part them."""
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.process_allgather(np.float32(value)).max())


def on_all_processes(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Each process does some of the jobs, and gets all results: arrays, or tuples of them."""
    jobs, count, index = list(jobs), jax.process_count(), jax.process_index()
    own = iter(on_all_cores(function, jobs[index::count]))
    results = [result for _ in range(0, len(jobs), count) for result in _exchanged(next(own, None))]
    return results[: len(jobs)]


def _exchanged(value: Any) -> list[Any]:
    """As bytes, since shapes differ and JAX would round doubles."""
    np.savez(stream := io.BytesIO(), *jax.tree.leaves(value))
    content = np.frombuffer(stream.getvalue(), np.uint8)
    lengths = multihost_utils.process_allgather(np.int32(len(content)))
    padded = multihost_utils.process_allgather(np.pad(content, (0, lengths.max() - len(content))))
    archives = (
        np.load(io.BytesIO(own[:n].tobytes())) for own, n in zip(padded, lengths, strict=True)
    )
    return [own["arr_0"] if len(own) == 1 else tuple(own.values()) for own in archives]
