"""Answer a signal at once and leave within seconds, even while XLA compiles."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxccsi.core.signals import Signals, ending_signals

GRACE_SECONDS = 4.4  # for the run to save; after that the checkpoint on disk must do


@contextmanager
def prompt_exit(owns_process: bool) -> Iterator[None]:
    """Python's own handlers wait for the main thread, so another one watches the signals too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[int] = []
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(listener, heard, owns_process), daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(sender.fileno())
    try:
        with Signals().caught():
            yield
    finally:
        signal.set_wakeup_fd(previous)
        sender.close()
        watcher.join()
        if heard:
            sys.exit(128 + heard[0])


def _watch(listener: socket.socket, heard: list[int], owns_process: bool) -> None:
    ending = ending_signals()
    with listener:
        while received := listener.recv(1):
            if heard or received[0] not in ending:
                continue
            heard.append(received[0])
            if owns_process:
                deadline = threading.Timer(GRACE_SECONDS, _leave, (received[0],))
                deadline.daemon = True
                deadline.start()
            with suppress(OSError):  # past Python's buffer, whose lock the main thread may hold
                os.write(2, b"Stopping.\n")


def _leave(number: int) -> None:
    """A plain exit would wait for the main thread, which is stuck in a call to XLA."""
    with suppress(OSError):
        os.write(2, b"Stopped. If there is a checkpoint, --resume continues from it.\n")
    os._exit(128 + number)
