"""Progress on standard error: a bar in a terminal or notebook, a line now and then in a log."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

SECONDS_BETWEEN_LINES = 5.0

Report = Callable[[int, float, float], None]  # iterations done, cost, seconds per iteration


@contextmanager
def reporting(label: str, total: int, enabled: bool) -> Iterator[Report]:
    console = Console(stderr=True, quiet=not enabled, markup=False, highlight=False, soft_wrap=True)
    live = enabled and (console.is_terminal or console.is_jupyter)
    columns = TextColumn(label, markup=False), BarColumn(20), TextColumn("{task.description}")
    last_line, unprinted = -SECONDS_BETWEEN_LINES + time.monotonic(), ""

    def report(done: int, cost: float, pace: float) -> None:
        nonlocal last_line, unprinted
        left = f", {timedelta(seconds=round((total - done) * pace))} left" if pace else ""
        text = f"iteration {done}/{total}, cost {cost:.4g}{left}"
        bar.update(task, completed=done, description=text)
        unprinted = f"{label}: {text}"
        if not live and time.monotonic() - last_line >= SECONDS_BETWEEN_LINES:
            console.print(unprinted)
            last_line, unprinted = time.monotonic(), ""

    bar = Progress(*columns, console=console, disable=not live, transient=True)
    task = bar.add_task("compiling", total=total)
    if live:
        bar.start()
    try:
        yield report
    finally:
        with suppress(OSError):  # after SIGHUP the terminal is gone, and the run has yet to save
            if live:
                bar.stop()
            if unprinted:
                console.print(re.sub(", [^,]* left$", "", unprinted))
