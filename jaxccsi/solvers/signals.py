"""Let Ctrl-C and SIGTERM wait until the run can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Signals:
    received = 0  # the number of the last signal

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note them. A second Ctrl-C does not wait."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        previous = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, frame: object) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number
