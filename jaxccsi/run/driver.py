"""Drive loops in chunks of a second or two: report, check, stop and save between them."""

from __future__ import annotations

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from jaxccsi.base.parallel import agree
from jaxccsi.base.progress import doing
from jaxccsi.base.signals import Signalled, Signals
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.sharding import AXES, Shard
from jaxccsi.forward.simulation import Levels, overall
from jaxccsi.run.journal import Journal, Live
from jaxccsi.run.loops import Loop
from jaxccsi.run.record import Cause, Segment, Stop
from jaxccsi.run.stop import Rule, Status, period
from jaxccsi.scene.image import Image

CHUNK_SECONDS, LONGEST_SECONDS = 1.0, 2.0
FEW = 8  # iterations; a chunk of a large problem allocates anew, which costs half of one


def chunk_length(pace: float) -> int:
    """The iterations between two looks at the clock and the signals, at ``pace`` seconds each."""
    return max(int(CHUNK_SECONDS / pace) + 1, min(FEW, int(LONGEST_SECONDS / pace)))


@dataclass(frozen=True)
class Options:
    """What the user asked of the whole run."""

    iterations: int | None  # over all loops
    rules: Sequence[Rule]
    noise: float | None
    shard: Shard
    monitor: Callable[[Image], float] | None
    checkpoint_seconds: float
    monitor_every: int | None = None


class Driver(ABC):
    """Runs one loop after another, within the limits that the user set for all of them."""

    def __init__(self, options: Options, journal: Journal, signals: Signals) -> None:
        self._options, self._journal, self._signals = options, journal, signals
        self._ended: Stop | None = None

    @abstractmethod
    def noise_levels(self, problem: Problem) -> Levels: ...

    @abstractmethod
    def _misfit(self, loop: Loop, state: PyTree, segment: Segment) -> float: ...

    @property
    def ended(self) -> Stop | None:
        """Set once a limit of the user's has ended the run. A stage should then return."""
        return self._ended

    @property
    def shard(self) -> Shard:
        return self._options.shard

    def has_run_out(self) -> bool:
        """Ask the rules that end a whole run, such as a time limit, from a stage without a loop."""
        if jax.process_count() > 1 and threading.current_thread() is not threading.main_thread():
            return False  # processes must ask together, which their threads cannot
        cost = self._journal.segments[-1].column("cost") if self._journal.segments else np.zeros(0)
        status = Status(cost, self._agree(self._journal.seconds), lambda: np.nan, lambda: np.nan)
        for rule in self._options.rules:
            is_by_the_clock = getattr(rule, "ends_run", False) and period(rule) is None
            if is_by_the_clock and (reason := rule(status)):
                self._ended = Stop(Cause.RULE, str(reason))
                return True
        return False

    def iterate(self, loop: Loop, limit: int, rules: Sequence[Rule] = ()) -> Segment:
        """Run a loop for at most ``limit`` iterations."""
        options, journal = self._options, self._journal
        if options.iterations is not None:
            limit = min(limit, options.iterations - journal.done)
        names = (f"{name}_term" if name in ("cost", "monitor") else name for name in loop.names)
        segment = journal.open(loop, ["cost", *names, *(["monitor"] if options.monitor else [])])
        if segment.image is None:
            with doing(f"Starting {segment.label}"):
                state = loop.restored(segment.state) if segment.state else loop.init()
            journal.live = Live(loop, state)
            del state  # the loop's first step frees it
            segment.state = []
            stop = self._drive(segment, limit, [*options.rules, *rules])
            self._observe(segment)
            journal.close(stop)
        return segment

    @property
    def _live(self) -> Live:
        assert self._journal.live
        return self._journal.live

    def _drive(self, segment: Segment, limit: int, rules: Sequence[Rule]) -> Stop:
        loop = self._live.loop
        # Rules are asked at fixed iterations, so that the machine's speed changes no result.
        watched = self._options.monitor_every or loop.stride
        periods = [loop.longest_chunk, *filter(None, map(period, rules))]
        periods += [watched] * bool(self._options.monitor)
        pace, compiled = 0.0, False  # seconds per iteration; the first chunk does not tell
        with doing(segment.label, limit) as report:
            while not (segment.done and (stop := self._stop(segment, limit, rules))):
                self._pause(segment)
                in_time = chunk_length(pace) if pace else 1
                count = min(in_time, limit - segment.done, *(n - segment.done % n for n in periods))
                before, done = time.monotonic(), segment.done
                self._advance(segment, count)
                count = segment.done - done
                pace, compiled = compiled * self._agree(time.monotonic() - before) / count, True
                if segment.done % watched == 0:
                    self._observe(segment)
                report(segment.done, segment.records[-1, 0])
        return stop

    def _advance(self, segment: Segment, count: int) -> None:
        loop, state = self._live
        # An interruption must find a state, and the records that belong to it.
        with self._signals.held() if loop.holds_signals else nullcontext():
            state, records = loop.advance(state, count)
            with self._signals.held():
                segment.extend(records)
                self._journal.live = Live(loop, state)

    def _stop(self, segment: Segment, limit: int, rules: Sequence[Rule]) -> Stop | None:
        (loop, state), asked = self._live, self._options.iterations
        status = Status(
            segment.column("cost"),
            self._agree(self._journal.seconds),
            misfit=lambda: self._misfit(loop, state, segment),
            noise=lambda: overall(self.noise_levels(loop.problem)),
        )

        def by_rule(ends_run: bool) -> Stop | None:
            matching = (rule for rule in rules if getattr(rule, "ends_run", False) == ends_run)
            reasons = (rule(status) for rule in matching if segment.done % (period(rule) or 1) == 0)
            return next((Stop(Cause.RULE, str(reason)) for reason in reasons if reason), None)

        if asked is not None and self._journal.done >= asked:
            self._ended = Stop(Cause.ITERATIONS, f"{asked} iterations were asked for")
        self._ended = self._ended or by_rule(ends_run=True)
        if self._ended:
            return self._ended
        if stop := loop.finished(state):
            return stop
        if segment.done >= limit:
            return Stop(Cause.STAGE_LIMIT, f"the stage's {limit} iterations were done")
        return by_rule(ends_run=False)

    def _pause(self, segment: Segment) -> None:
        """Several processes hold their signals until here, where all of them can save."""
        signal, unsaved = map(self._agree, (self._signals.received, self._journal.unsaved_seconds))
        if signal:
            raise Signalled(int(signal))
        if segment.done and self._journal.path and unsaved >= self._options.checkpoint_seconds:
            self._journal.save(Stop(Cause.UNFINISHED, "the run was still going"))

    def _agree(self, value: float) -> float:
        return agree(value) if self.shard in AXES else value

    def _observe(self, segment: Segment) -> None:
        loop, state = self._live
        if self._options.monitor and np.isnan(segment.records[-1, -1]):
            segment.records[-1, -1] = self._options.monitor(loop.image(state))
