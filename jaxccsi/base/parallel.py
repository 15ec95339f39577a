"""Work on several threads, and in several processes."""

import io
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from jaxccsi.base.resources import release_free_memory, usable_cores

Workers = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], list[Any]]  # as on_all_cores

_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def on_another_thread(job: Callable[[], Any], after: float = 0.0) -> Iterator[None]:
    """For work that only saves time later, such as a compilation. Its errors are dropped.

    It starts ``after`` so many seconds, unless the block has ended by then.
    """
    ended = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_inheriting(lambda: ended.wait(after) or job()))
        try:
            yield
        finally:
            ended.set()
    release_free_memory()


def on_all_cores(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    with serial_blas(), ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(_inheriting(lambda job: function(*job)), jobs))


def at_once(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Several processes must make their calls in one order, so they take them in turn."""
    return (
        [job() for job in jobs]
        if jax.process_count() > 1
        else on_all_cores(operator.call, zip(jobs))
    )


@contextmanager
def serial_blas() -> Iterator[None]:
    """Threads of BLAS slow small products down, and then spin on the cores that XLA needs."""
    with _lock:  # the limit is the whole process's, so the last to leave restores it
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)

    return ThreadpoolController().select(user_api="blas")


def _inheriting(function: Callable[..., Any]) -> Callable[..., Any]:
    x64, device, context = jax.enable_x64.value, jax.default_device.value, copy_context()

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return run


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
    computed = iter(on_all_cores(function, jobs[index::count]))
    results = [
        result for _ in range(0, len(jobs), count) for result in _exchanged(next(computed, None))
    ]
    return results[: len(jobs)]


def _exchanged(value: Any) -> list[Any]:
    """As bytes, since shapes differ and JAX would round doubles."""
    np.savez(stream := io.BytesIO(), *jax.tree.leaves(value))
    content = np.frombuffer(stream.getvalue(), np.uint8)
    lengths = multihost_utils.process_allgather(np.int32(len(content)))
    padded = multihost_utils.process_allgather(np.pad(content, (0, lengths.max() - len(content))))
    archives = (
        np.load(io.BytesIO(received[:n].tobytes()))
        for received, n in zip(padded, lengths, strict=True)
    )
    return [
        archive["arr_0"] if len(archive) == 1 else tuple(archive.values()) for archive in archives
    ]
