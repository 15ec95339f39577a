"""Progress on standard error, by rich: a bar in a terminal or a notebook, and lines in a log."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

SECONDS_BETWEEN_LINES = 4.0

Report = Callable[[int, float | None], None]  # takes the count done, and an iteration's cost

_is_shown: ContextVar[bool] = ContextVar("is_shown", default=False)


@contextmanager
def shown(enabled: bool) -> Iterator[None]:
    token = _is_shown.set(enabled)
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def doing(what: str, iterations: int | None = None) -> Iterator[Report]:
    """Show a step for as long as it lasts. Steps within it stay silent. Also a decorator."""
    if not _is_shown.get():
        yield lambda done, cost: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    console.on_broken_pipe = lambda: None  # type: ignore[method-assign]  # rich would exit
    is_live = console.is_terminal or console.is_jupyter
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        *[progress.BarColumn(20)] * is_live,
        progress.TimeRemainingColumn() if iterations else progress.TimeElapsedColumn(),
        console=console,
        transient=True,
    )
    task, ended = bar.add_task(what, total=iterations), threading.Event()

    def report(done: int, cost: float | None) -> None:
        count = f"{done}/{iterations}"
        text = f"{what}: {count}" if cost is None else f"{what}: iteration {count}, cost {cost:.4g}"
        bar.update(task, completed=done, description=text)

    def log() -> None:
        while not ended.wait(SECONDS_BETWEEN_LINES):
            with suppress(OSError, ValueError):
                console.print(bar)

    if is_live:
        bar.start()
    else:
        threading.Thread(target=log, daemon=True).start()
    try:
        with shown(False):
            yield report
    finally:
        ended.set()
        with suppress(OSError):  # after SIGHUP the terminal is gone, and the run has yet to save
            if is_live:
                bar.stop()
            elif bar.tasks[0].completed:
                console.print(bar.tasks[0].description, markup=False, soft_wrap=True)
