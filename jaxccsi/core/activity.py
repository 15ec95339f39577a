"""Name a step on standard error for as long as it lasts, if it has no iterations to count."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

FIRST_SECONDS, LATER_SECONDS = 3.0, 5.0

_is_shown: ContextVar[bool] = ContextVar("is_shown", default=False)


@contextmanager
def shown(enabled: bool) -> Iterator[None]:
    token = _is_shown.set(enabled)
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def doing(what: str) -> Iterator[None]:
    """Also a decorator. Steps within it stay silent."""
    if not _is_shown.get():
        yield
        return
    started, ended = time.monotonic(), threading.Event()

    def remind() -> None:
        pause = FIRST_SECONDS
        while not ended.wait(pause):
            with suppress(OSError, ValueError):  # the terminal may be gone
                print(f"{what}: {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)
            pause = LATER_SECONDS

    threading.Thread(target=remind, daemon=True).start()
    try:
        with shown(False):
            yield
    finally:
        ended.set()
