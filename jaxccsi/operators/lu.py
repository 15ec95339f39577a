"""A sparse LU factorization that any thread may drop."""

import atexit
import queue
import threading
import weakref
from concurrent.futures import Future
from typing import Any

import numpy as np
from jaxtyping import Complex
from scipy import sparse
from scipy.sparse.linalg import splu

# Of all queues and events, only this kind is safe to use from the garbage collector.
_owners: dict[threading.Thread, queue.SimpleQueue[None]] = {}


class LU:
    """SuperLU leaks factors unless the thread that made them frees them, so each has its own."""

    def __init__(self, matrix: sparse.csc_array, order: str = "MMD_AT_PLUS_A") -> None:
        self._factors: list[Any] = []
        made: Future[None] = Future()
        job = [matrix], order, self._factors, made
        owner = threading.Thread(target=_own, args=job, daemon=True)
        _owners[owner] = queue.SimpleQueue()
        weakref.finalize(self, _owners[owner].put, None)
        owner.start()
        made.result()

    def solve(self, right: Complex[np.ndarray, "row column"]) -> Complex[np.ndarray, "row column"]:
        return self._factors[0].solve(right)


def _own(matrices: list[Any], order: str, factors: list[Any], made: Future) -> None:
    try:
        options = {"SymmetricMode": True}
        factors.append(splu(matrices.pop(), order, 0.01, options=options))
        made.set_result(None)
        _owners[threading.current_thread()].get()
    except BaseException as error:  # or the maker would wait for ever
        made.set_exception(error)
    finally:
        factors.clear()
        del _owners[threading.current_thread()]


@atexit.register
def _release_all() -> None:
    """SciPy fails if the interpreter ends a thread that still holds factors."""
    for owner, dropped in _owners.copy().items():
        dropped.put(None)
        owner.join()
