"""Drive loops in chunks of about a second: report, check, stop and save between them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import PyTree

from jaxccsi.errors import InputError, Interrupted
from jaxccsi.geometry import Grid
from jaxccsi.phantoms import Image
from jaxccsi.problem import Problem
from jaxccsi.result import Result, Setting
from jaxccsi.solvers import assessment, prediction, sharding
from jaxccsi.solvers.leg import Leg
from jaxccsi.solvers.loops import Loop
from jaxccsi.solvers.progress import reporting
from jaxccsi.solvers.signals import Signals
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
    shard: str = "no"
    progress: bool = False
    monitor: Callable[[Image], float] | None = None
    write_checkpoint: Callable[[Result, list[Leg]], None] | None = None
    checkpoint_seconds: float = 60.0
    saved: list[Leg] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.legs: list[Leg] = []
        self.ended: str | None = None  # why a limit of the user's ended the whole run
        self.last: tuple[Loop, PyTree] | None = None
        self.signals = Signals()
        self._last_save = time.monotonic()
        self._estimates: dict[tuple[Grid, tuple[float, ...]], prediction.Levels] = {}

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def noise_levels(self, problem: Problem) -> prediction.Levels:
        if self.noise is not None:
            return np.full(len(problem.frequencies), self.noise)
        if (key := (problem.grid, problem.frequencies)) not in self._estimates:
            self._estimates[key] = assessment.estimate_noise(problem)
        return self._estimates[key]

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
        if self.iterations is not None:
            limit = min(limit, self.iterations - self._done)
        self.legs.append(leg)
        if leg.image is None:
            state = self._drive(loop, leg, limit, rules)
            leg.image, self.last = _image(loop, state), (loop, state)
        return leg

    def result(self, problem: Problem, image: Image, reason: str) -> Result:
        names = dict.fromkeys(name for leg in self.legs for name in leg.names)
        history = {name: np.concatenate([leg.column(name) for leg in self.legs]) for name in names}
        return Result(
            **vars(image),
            frequencies=np.array(problem.frequencies),
            background=np.asarray(problem.background, complex).T,
            cost=history.pop("cost"),
            history=history,
            stage=np.repeat(np.arange(len(self.legs)), [leg.done for leg in self.legs]),
            stages=tuple(leg.label for leg in self.legs),
            stop_reason=reason,
            seconds=self.seconds,
            settings=self.settings,
        )

    def save(self, loop: Loop, state: PyTree, reason: str) -> Result:
        """Write the checkpoint, with the last loop as still running."""
        result = self.result(loop.problem, _image(loop, state), reason)
        if self.write_checkpoint is not None:
            running = replace(self.legs[-1], image=None, reason="", state=loop.pack(state))
            if jax.process_index() == 0:
                self.write_checkpoint(result, [*self.legs[:-1], running])
        self._last_save = time.monotonic()
        return result

    @property
    def _done(self) -> int:
        return sum(leg.done for leg in self.legs)

    def _drive(self, loop: Loop, leg: Leg, limit: int, rules: Sequence[Rule]) -> PyTree:
        state, leg.state = loop.unpack(leg.state) if leg.state else loop.start(), []
        pace, compiled = 0.0, False  # seconds per iteration; the first chunk does not tell
        with reporting(leg.label, limit, self.progress and jax.process_index() == 0) as report:
            while not (reason := leg.done and self._reason_to_stop(loop, state, limit, rules)):
                self._save_if_due(loop, state)
                in_time = int(CHUNK_SECONDS / pace) + 1 if pace else 1
                count = min(in_time, limit - leg.done, loop.stride - leg.done % loop.stride)
                before = time.monotonic()
                state, records = loop.advance(state, count)
                pace, compiled = compiled * self._agree(time.monotonic() - before) / count, True
                leg.extend(records)
                if leg.done % loop.stride == 0:
                    self._observe(loop, state)
                report(leg.done, records[-1, 0], pace)
        leg.reason = str(reason)
        self._observe(loop, state)
        return state

    def _reason_to_stop(
        self, loop: Loop, state: PyTree, limit: int, rules: Sequence[Rule]
    ) -> str | None:
        leg = self.legs[-1]
        status = Status(
            leg.column("cost"),
            self._agree(self.seconds),
            misfit=lambda: prediction.overall_misfit(loop.problem, loop.contrast(state)),
            noise=lambda: prediction.overall(self.noise_levels(loop.problem)),
        )

        def first(rules: Sequence[Rule]) -> str | None:
            return next(filter(None, (rule(status) for rule in rules)), None)

        if self.iterations is not None and self._done >= self.iterations:
            self.ended = f"{self.iterations} iterations were asked for"
        else:
            self.ended = first([rule for rule in self.rules if isinstance(rule, TimeLimit)])
        if reason := self.ended or loop.finished(state):
            return reason
        if leg.done >= limit:
            return f"the stage's {limit} iterations were done"
        # Rules are asked at fixed iterations, so that the machine's speed changes no result.
        return None if leg.done % loop.stride else first([*self.rules, *rules])

    def _save_if_due(self, loop: Loop, state: PyTree) -> None:
        if not self.legs[-1].done:
            return
        if signal := int(self._agree(self.signals.received)):
            result = self.save(loop, state, "the run was interrupted")
            kept = " The checkpoint holds the image so far." if self.write_checkpoint else ""
            raise Interrupted(f"Interrupted after {self._done} iterations.{kept}", signal, result)
        unsaved = self._agree(time.monotonic() - self._last_save)
        if self.write_checkpoint and unsaved >= self.checkpoint_seconds:
            self.save(loop, state, "the run was still going")

    def _agree(self, value: float) -> float:
        return sharding.agree(value) if self.shard in sharding.AXES else value

    def _observe(self, loop: Loop, state: PyTree) -> None:
        records = self.legs[-1].records
        if self.monitor and np.isnan(records[-1, -1]):
            records[-1, -1] = self.monitor(_image(loop, state))


def _image(loop: Loop, state: PyTree) -> Image:
    return loop.problem.image(loop.contrast(state))
