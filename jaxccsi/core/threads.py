"""A machine's other cores, as threads and as CPU devices."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from jaxccsi.core.resources import release_free_memory, usable_cores

Workers = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], list[Any]]  # as on_all_cores

MOST_CPU_DEVICES = 12
_lock = threading.Lock()
_limits: list[Any] = []


def cpu_devices_wanted() -> int | None:
    """One per core, unless JAX has been given a number of them."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if chosen or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return None
    return min(usable_cores(), MOST_CPU_DEVICES)


@cache
def own_cpu_devices(count: int) -> list[jax.Device]:
    """Devices that JAX does not list, so that the rest of the user's program sees no change."""
    try:
        from jaxlib.xla_client import make_cpu_client

        return make_cpu_client(num_devices=count).devices()  # type: ignore[attr-defined]
    except (ImportError, TypeError):  # jaxlib does not promise to keep it
        return jax.devices()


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
    x64, context = jax.enable_x64.value, copy_context()

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return context.copy().run(function, *arguments)

    return run
