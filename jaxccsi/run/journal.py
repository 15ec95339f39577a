"""What a run has done so far, as a result and as a checkpoint."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.parallel import gathered
from jaxccsi.forward.problem import Problem
from jaxccsi.run import checkpoints
from jaxccsi.run.checkpoints import Checkpoint
from jaxccsi.run.loops import Loop
from jaxccsi.run.record import Cause, Segment, Setting, Stop
from jaxccsi.run.result import Result
from jaxccsi.run.resuming import VERSIONS, require_same_functions
from jaxccsi.scene.image import Image


class Live(NamedTuple):
    """The loop that ran last, with its latest state."""

    loop: Loop
    state: PyTree


class Diverged(InputError):
    """A resumed run has decided otherwise than the one that wrote its checkpoint."""


class Journal:
    """The segments of one run.

    A resumed run goes through its stages again from the start. Loops that had finished answer
    from the checkpoint, so every decision between them falls as it did before.
    """

    def __init__(
        self,
        problem: Problem,
        settings: dict[str, Setting],
        path: Path | None,
        saved: Checkpoint | None,
        notes: tuple[str, ...],
    ) -> None:
        self._notes = notes
        self.variables = dict(saved.record.variables) if saved else {}  # the latest of each term
        earlier = saved.segments if saved else []
        self.segments = [segment for segment in earlier if segment.inherited]
        self.live: Live | None = None
        self.path = path
        self.is_failing = False  # the last checkpoint could not be written
        self._problem, self._settings, self._replay = (
            problem,
            settings,
            earlier[len(self.segments) :],
        )
        self._written = saved and Result(**vars(saved.record))
        self._written_at = time.monotonic()
        self._started = time.monotonic()
        self._held = saved and (len(saved.record.cost), saved.record.seconds)

    @property
    def seconds(self) -> float:
        """A resumed run's clock stands until it has caught up, or short runs would get nowhere."""
        if self._held:
            done, seconds = self._held
            self._started = time.monotonic() - seconds
            self._held = None if self.done > done else self._held
            return seconds
        return time.monotonic() - self._started

    @property
    def unsaved_seconds(self) -> float:
        return time.monotonic() - self._written_at

    @property
    def done(self) -> int:
        return sum(segment.done for segment in self.segments)

    def open(self, loop: Loop, names: list[str]) -> Segment:
        """The next segment, which the checkpoint may have begun or finished."""
        self.live = None
        if self.path and not self._replay:
            self.latest(Stop(Cause.UNFINISHED, "the run was still going"))
        new = Segment(loop.solver, loop.problem.grid.shape, names, np.empty((0, len(names))))
        new.functions = {
            "digest": loop.problem.custom_operators + loop.functions,
            "traced_by": VERSIONS,
        }
        segment = self._replay.pop(0) if self._replay else new
        if (segment.label, segment.names) != (new.label, names):
            raise Diverged(
                f"The checkpoint went on with {segment.label}, and this run with {new.label}. "
                "Start it afresh."
            )
        require_same_functions(segment, new)
        segment.functions = new.functions
        self.segments.append(segment)
        self._problem = loop.problem if segment.image else self._problem
        return segment

    def close(self, stop: Stop) -> None:
        assert self.live
        loop, state = self.live
        self.segments[-1].stop, self.segments[-1].image = stop, loop.image(state)
        self._problem = loop.problem
        self.variables |= gathered(loop.variables(state))

    def latest(self, stop: Stop) -> Result:
        """The image so far. It is saved if it is ahead of the checkpoint."""
        is_due = self.is_failing and jax.process_count() == 1  # several processes save together
        if self._written and self.done <= len(self._written.cost) and not is_due:
            return replace(self._written, stop_cause=stop.cause, stop_reason=stop.reason)
        if self.done:
            return self.save(stop)
        return self.result(self._problem, self._problem.image(self._problem.model.zero), stop)

    def save(self, stop: Stop) -> Result:
        """Write the checkpoint. A loop that still has its state is stored as running."""
        segments = [segment for segment in self.segments if segment.image]
        if self.live and self.segments[-1].done:
            loop, state = self.live
            self.variables |= gathered(loop.variables(state))
            result = self.result(loop.problem, loop.image(state), stop)
            arrays = gathered(jax.tree.leaves(state)) if self.path else []
            segments = [
                *self.segments[:-1],
                replace(self.segments[-1], image=None, stop=None, state=arrays),
            ]
        else:
            result = self.result(self._problem, segments[-1].image, stop)  # type: ignore[arg-type]
        if self.path and jax.process_index() == 0:
            self._write(Checkpoint(result, segments), self.path)
        self._written, self._written_at = result, time.monotonic()
        return result

    def _write(self, checkpoint: Checkpoint, path: Path) -> None:
        """A run is worth more than its checkpoint, so a failure only warns, once in a row."""
        was_failing, self.is_failing = self.is_failing, False
        try:
            checkpoints.write(checkpoint, path)
        except (InputError, OSError) as error:
            self.is_failing = True
            if not was_failing:
                warnings.warn(
                    f"The checkpoint was not written. The run goes on, and will try again. {error}",
                    QualityWarning,
                    stacklevel=2,
                )

    def result(self, problem: Problem, image: Image, stop: Stop) -> Result:
        segments = [segment for segment in self.segments if segment.done]
        names = dict.fromkeys(["cost", *(name for segment in segments for name in segment.names)])
        history = {
            n: np.concatenate([[], *(segment.column(n) for segment in segments)]) for n in names
        }
        setup, band = problem.setup, problem.band
        reference = setup.spectrum.reference if setup else band[len(band) // 2]
        return Result(
            **vars(image),
            frequencies=np.array(problem.frequencies),
            background=np.asarray(problem.background, complex).T,
            cost=history.pop("cost"),
            history=history,
            stage=np.repeat(
                np.arange(len(segments)), np.array([segment.done for segment in segments], int)
            ),
            stages=tuple(segment.label for segment in segments),
            solvers=tuple(segment.solver for segment in segments),
            stop_reason=stop.reason,
            stop_cause=stop.cause,
            seconds=self.seconds,
            settings=self._settings,
            notes=self._notes,
            variables=jax.tree.map(np.array, self.variables),
            reference_frequency=float(reference),
            calibration=setup.ports if setup else None,
        )
