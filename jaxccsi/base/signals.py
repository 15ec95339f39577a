"""Ctrl-C, SIGTERM and SIGHUP as one exception, which waits for the steps that must stay whole."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

RETRY_SECONDS = 0.02


class Signalled(KeyboardInterrupt):
    """A signal asked the process to end."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.signal = number


def ending_signals() -> list[int]:
    """SIGHUP counts unless it is being ignored, as under nohup."""
    hangup = getattr(signal, "SIGHUP", None)
    heeded = [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []
    return [signal.SIGINT, signal.SIGTERM, *heeded]


class Signals:
    """While ``caught``, the first signal raises ``Signalled``, unless it is being ``held``."""

    def __init__(self) -> None:
        self.received = 0  # the signal's number
        self._holds = 0
        self._swallowed = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield  # signals reach the main thread only
            return
        previous = {number: signal.signal(number, self._handle) for number in ending_signals()}
        report, sys.unraisablehook = sys.unraisablehook, lambda event: self._retry(event, report)
        try:
            yield
            self.check()
        except Exception:
            self.check()  # an interrupted import, for one, ends in an error of its own
            raise
        finally:
            sys.unraisablehook = report
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """A signal waits until the end of this block. A second Ctrl-C does not."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
        if not self._holds:
            self.check()

    def check(self) -> None:
        if self.received:
            self._swallowed = False
            raise Signalled(self.received)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        is_new, self._swallowed = not self.received or self._swallowed, False
        self.received = self.received or number
        if not is_new and number == signal.SIGINT:
            raise KeyboardInterrupt
        if is_new and not self._holds:
            self.check()

    def _retry(self, event: Any, report: Callable[[Any], object]) -> None:
        """Python drops an exception inside a destructor or a callback of the garbage collector."""
        if not isinstance(event.exc_value, Signalled):
            report(event)
            return

        def again() -> None:
            time.sleep(RETRY_SECONDS)
            if self._swallowed and signal.getsignal(self.received) == self._handle:
                _thread.interrupt_main(signal.Signals(self.received))

        self._swallowed = True
        _thread.start_new_thread(again, ())  # threading takes locks that may be held right now
