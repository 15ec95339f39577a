"""Drive loops in chunks of about a second: report, check, stop and save between them."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxccsi.errors import InputError, Interrupted, SolverError
from jaxccsi.io import checkpoints
from jaxccsi.io.checkpoints import Leg
from jaxccsi.phantoms import Image
from jaxccsi.problem import Problem
from jaxccsi.result import Result, Setting
from jaxccsi.solvers import assessment, prediction
from jaxccsi.solvers.loops import Loop
from jaxccsi.solvers.progress import reporting
from jaxccsi.solvers.sharding import agree
from jaxccsi.solvers.stop import Rule, Status, TimeLimit

CHUNK_SECONDS = 1.0


@dataclass
class Run:
    """One inversion, through all its stages.

    A resumed run goes through its stages again from the start. Loops that had finished answer
    from the checkpoint, so every decision between them falls as it did before.
    """

    settings: dict[str, Setting]
    iterations: int | None = None  # over all loops
    rules: Sequence[Rule] = ()
    noise: float | None = None
    shard: str | None = None
    progress: bool = False
    monitor: Callable[[Image], float] | None = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0
    saved: list[Leg] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.legs: list[Leg] = []
        self.ended: str | None = None  # why a limit of the user's ended the whole run
        self.last: tuple[Loop, PyTree] | None = None
        self._last_save, self._signal = time.monotonic(), 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def noise_levels(self, problem: Problem) -> prediction.Levels:
        if self.noise is None:
            return assessment.estimate_noise(problem)
        return np.full(len(problem.frequencies), self.noise)

    def iterate(self, loop: Loop, limit: int, rules: Sequence[Rule] = ()) -> Leg:
        """Run a loop for at most ``limit`` iterations."""
        label = f"{loop.label} on {' × '.join(map(str, loop.problem.grid.shape))}"
        names = ["cost", *loop.names, *(["monitor"] if self.monitor else [])]
        self.last = None
        leg = self.saved.pop(0) if self.saved else Leg(label, names, np.empty((0, len(names))))
        if (leg.label, leg.names) != (label, names):
            raise InputError(
                f"The checkpoint went on with {leg.label}, and this run with {label}. "
                "Start it afresh."
            )
        self.legs.append(leg)
        if leg.image is None:
            state = self._drive(loop, leg, limit, rules)
            leg.image, self.last = loop.problem.image(loop.contrast(state)), (loop, state)
        return leg

    def result(self, problem: Problem, image: Image, reason: str) -> Result:
        names = dict.fromkeys(name for leg in self.legs for name in leg.names)
        history = {
            name: np.concatenate([_column(leg, name) for leg in self.legs]) for name in names
        }
        return Result(
            **vars(image),
            frequencies=np.array(problem.frequencies),
            background=np.asarray(problem.background, complex).T,
            cost=history.pop("cost"),
            history=history,
            stage=np.repeat(np.arange(len(self.legs)), [len(leg.records) for leg in self.legs]),
            stages=tuple(leg.label for leg in self.legs),
            stop_reason=reason,
            seconds=self.seconds,
            settings=self.settings,
        )

    def save(self, loop: Loop, state: PyTree, reason: str) -> Result:
        """Write the checkpoint, with the last loop as still running."""
        result = self.result(loop.problem, loop.problem.image(loop.contrast(state)), reason)
        if self.checkpoint is not None:
            running = replace(self.legs[-1], image=None, reason="", state=loop.pack(state))
            if jax.process_index() == 0:
                checkpoints.write(result, [*self.legs[:-1], running], self.checkpoint)
        self._last_save = time.monotonic()
        return result

    def _drive(self, loop: Loop, leg: Leg, limit: int, rules: Sequence[Rule]) -> PyTree:
        state, leg.state = loop.unpack(leg.state) if leg.state else loop.start(), []
        earlier = sum(len(other.records) for other in self.legs[:-1])
        allowed = np.inf if self.iterations is None else self.iterations - earlier
        total, pace, compiled = int(min(limit, allowed)), 0.0, False
        noise = cache(lambda: prediction.overall(self.noise_levels(loop.problem)))
        with reporting(leg.label, total, self.progress and jax.process_index() == 0) as report:
            while True:
                done = len(leg.records)
                seconds, pace, signalled, unsaved = self._agree(
                    self.seconds, pace, self._signal, time.monotonic() - self._last_save
                )
                if done:
                    status = Status(
                        leg.records[:, 0], seconds, partial(_misfit, loop, state), noise
                    )
                    if reason := self._reason(loop, state, status, total, done >= allowed, rules):
                        leg.reason = reason
                        self._observe(loop, state, leg)
                        return state
                    if signalled:
                        self._interrupt(loop, state, int(signalled))
                    if unsaved >= self.checkpoint_seconds and self.checkpoint:
                        self.save(loop, state, "the run was still going")

                count = min(
                    total - done,
                    loop.stride - done % loop.stride,
                    int(CHUNK_SECONDS / pace) + 1 if pace else 1,
                )
                before = time.monotonic()
                state, records = loop.advance(state, count)
                pace, compiled = compiled * (time.monotonic() - before) / count, True
                self._require_finite(leg, records)
                padding = np.full((count, len(leg.names) - records.shape[1]), np.nan)
                leg.records = np.concatenate([leg.records, np.hstack([records, padding])])
                if len(leg.records) % loop.stride == 0:
                    self._observe(loop, state, leg)
                report(len(leg.records), records[-1, 0], pace)

    def _reason(
        self,
        loop: Loop,
        state: PyTree,
        status: Status,
        total: int,
        exhausted: bool,
        rules: Sequence[Rule],
    ) -> str | None:
        done = len(status.cost)

        def first(rules: Sequence[Rule]) -> str | None:
            return next(filter(None, (rule(status) for rule in rules)), None)

        clocks = [rule for rule in self.rules if isinstance(rule, TimeLimit)]
        self.ended = f"{self.iterations} iterations were asked for" if exhausted else first(clocks)
        if reason := self.ended or loop.finished(state):
            return reason
        if done >= total:
            return f"the stage's {total} iterations were done"
        # Rules are asked at fixed iterations, so that the machine's speed changes no result.
        return None if done % loop.stride else first([*self.rules, *rules])

    def _agree(self, *values: float) -> list[float]:
        return agree(*values) if self.shard else list(values)

    def _observe(self, loop: Loop, state: PyTree, leg: Leg) -> None:
        if self.monitor and np.isnan(leg.records[-1, -1]):
            leg.records[-1, -1] = self.monitor(loop.problem.image(loop.contrast(state)))

    def _require_finite(self, leg: Leg, records: np.ndarray) -> None:
        for row in np.flatnonzero(~np.isfinite(records).all(axis=1))[:1]:
            names = [
                name
                for name, value in zip(leg.names, records[row], strict=False)
                if not np.isfinite(value)
            ]
            raise SolverError(
                f"A non-finite value appeared at iteration {len(leg.records) + row + 1}, in: "
                f"{', '.join(names)}. If you added a term, check that it and its gradient are "
                "finite, also where the contrast is zero. Otherwise bound the contrast, lower the "
                "learning rate, or use double precision."
            )

    def _interrupt(self, loop: Loop, state: PyTree, number: int) -> None:
        result = self.save(loop, state, "the run was interrupted")
        where = (
            f" {self.checkpoint} holds the image so far, and can be resumed."
            if self.checkpoint
            else ""
        )
        raise Interrupted(
            f"Interrupted after {len(result.cost)} iterations.{where}", number, result
        )

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM wait for the end of the chunk. A second Ctrl-C does not wait."""

        def note(number: int, frame: object) -> None:
            if self._signal == number == signal.SIGINT:
                raise KeyboardInterrupt
            self._signal = number

        numbers = (
            (signal.SIGINT, signal.SIGTERM)
            if threading.current_thread() is threading.main_thread()
            else ()
        )
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)


def _misfit(loop: Loop, state: PyTree) -> float:
    return prediction.overall_misfit(loop.problem, loop.contrast(state))


def _column(leg: Leg, name: str) -> np.ndarray:
    return (
        leg.records[:, leg.names.index(name)]
        if name in leg.names
        else np.full(len(leg.records), np.nan)
    )
