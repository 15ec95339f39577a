"""An inversion and its files, and the one rule for every file that a command writes or deletes.

An input is never replaced. Any other file is replaced only with ``--overwrite``, or if this very
run wrote it earlier and nobody has changed it since. A command claims its files once it has read
its options and inputs, and before it does any work.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

import jaxccsi as cs
from jaxccsi.base.files import by_suffix, is_input, not_as_input, require_writable
from jaxccsi.cli.output import note, say, summary

Test = Callable[[Path], bool]


SET_UP = 0.4  # seconds until a solver runs, and leaves the interpreter free for another thread


@dataclass(frozen=True)
class Outputs:
    overwrite: bool
    _own: set[Path] = field(default_factory=set)

    def claim(self, *paths: Path, is_own: Test | None = None) -> None:
        """Raise unless all of these may be written. ``is_own`` knows one that this run left."""
        for path in paths:
            self.reserve(path, is_own)
            require_writable(path, self.may_replace(path))

    def reserve(self, path: Path, is_own: Test | None = None) -> None:
        """The same for a file that the command can do without, so that it never raises."""
        if is_own and path.is_file() and is_own(path):
            self._own.add(path)

    def may_replace(self, path: Path) -> bool:
        return (self.overwrite or path in self._own) and not is_input(path)

    def remove(self, path: Path) -> None:
        """Delete a file that the new outputs have made stale, if the rule allows."""
        if path.is_file() and self.may_replace(path):
            path.unlink()


@dataclass(frozen=True)
class Job:
    output: Path
    outputs: Outputs
    resume: bool = False

    @property
    def figure(self) -> Path:
        return self.output.with_suffix(".png")

    @property
    def scene(self) -> Path:
        return self.output.with_suffix(".regions.toml")

    @property
    def checkpoint(self) -> Path:
        return self.output.with_suffix(".checkpoint.nc")

    @property
    def preview(self) -> Path:
        return self.checkpoint.with_suffix(".png")

    @property
    def is_new(self) -> bool:
        return not any(path.exists() for path in (self.output, self.figure, self.checkpoint))

    def claim(self, has_regions: bool = False, resumed: Path | None = None) -> None:
        """``resumed`` is the checkpoint of a run that goes on, and may replace what it left."""
        from jaxccsi.run.figure_files import is_figure_of
        from jaxccsi.run.storage import WRITERS

        is_own_result = is_own_figure = None
        if resumed and resumed.exists():
            with not_as_input():
                run = cs.load(resumed)
            is_own_result, is_own_figure = partial(_is_result_of, run), partial(is_figure_of, run)
        if self.checkpoint.exists() and not (resumed or self.outputs.overwrite):
            raise cs.InputError(
                f"{self.checkpoint} holds an unfinished run. "
                "Continue it with --resume, or discard it with --overwrite."
            )
        self.outputs.claim(self.output, is_own=is_own_result)
        by_suffix(WRITERS, self.output)
        self.outputs.claim(self.figure, is_own=is_own_figure)
        self.outputs.claim(self.checkpoint, is_own=lambda path: path == resumed)
        self.outputs.claim(*[self.scene] * has_regions)
        self.outputs.reserve(self.preview, is_own_figure)

    def invert(self, problem: "cs.Problem", **options: Any) -> "cs.Result | None":
        """Of several processes, only the first gets the result, and writes."""
        import jax

        from jaxccsi.base.parallel import on_another_thread, serial_blas

        writes = jax.process_index() == 0
        options |= {"checkpoint": self.checkpoint, "resume": self.resume}
        try:
            # Matplotlib takes a second to load, which an interrupted run cannot spare.
            with (
                serial_blas(),
                on_another_thread(lambda: import_module("jaxccsi.run.figures").warm_up(), SET_UP),
            ):
                result = cs.invert(problem, overwrite=self.outputs.overwrite, **options)
        except cs.Interrupted as interruption:
            if writes and len(interruption.result.cost):
                self._leave(interruption)
            raise typer.Exit(128 + interruption.signal) from None
        self.outputs.reserve(self.checkpoint, is_own=lambda path: True)
        return result if writes else None

    def write(self, result: "cs.Result", source: str, truth: "cs.Phantom | None" = None) -> None:
        """All files first, so that none depends on whether anybody reads what is printed."""
        result = replace(result, settings=result.settings | {"input": source})
        try:
            result.save(self.output, overwrite=self.outputs.may_replace(self.output))
        except (cs.InputError, OSError) as error:
            rescued = self._rescue(result)
            with suppress(OSError):
                summary(result)
            raise cs.InputError(f"{error} The result is in {rescued} instead.") from None
        written = [self.output, *[self.figure] * self._draw(result, self.figure)]
        if result.regions:
            result.regions.save(self.scene, overwrite=self.outputs.may_replace(self.scene))
            written.append(self.scene)
        else:
            self.outputs.remove(self.scene)
        self.outputs.remove(self.preview)
        if not _ran_out_of_time(result):
            self.outputs.remove(self.checkpoint)

        summary(result)
        if truth is not None:
            say(f"Error against the true image: {result.error(truth):.3f}")
        say(f"Wrote {' and '.join(map(str, written))}")
        if _ran_out_of_time(result) and self.checkpoint.exists():
            say(f"Kept {self.checkpoint}. To go on, add --resume and raise --time-limit.")

    def _leave(self, interruption: "cs.Interrupted") -> None:
        if not interruption.is_saved:
            note(f"{interruption} The image so far is in {self._rescue(interruption.result)}.")
            return
        note(f"{interruption} Repeat the command with --resume to go on.")
        if self._draw(interruption.result, self.preview):
            note(f"Wrote {self.preview}")

    def _draw(self, result: "cs.Result", path: Path) -> bool:
        try:
            result.plot(path, overwrite=self.outputs.may_replace(path))
        except (cs.InputError, OSError) as error:
            note(f"Warning: {error} Draw the figure later, with 'jaxccsi plot'.")
            return False
        return True

    def _rescue(self, result: "cs.Result") -> Path:
        """Save it wherever there is room, under a name of its own."""
        name = f"{self.output.stem[:100]}.rescued-{os.getpid()}.nc"
        for folder in (Path.cwd, tempfile.gettempdir, Path.home):
            with suppress(cs.InputError, OSError, RuntimeError):
                result.save(path := Path(folder(), name))
                return path
        raise cs.InputError(
            f"Cannot write {self.output}, nor anything in this, the temporary or the home folder. "
            "Free some space, and repeat the command with --resume."
        )


@dataclass(frozen=True)
class Overview:
    """The file and the figure of a whole series."""

    paths: tuple[Path, Path]
    outputs: Outputs

    @classmethod
    def beside(cls, jobs: list[Job]) -> "Overview":
        """Claim them, under a name that no frame has."""
        name, stems = "series", {job.output.stem.lower() for job in jobs}
        while name in stems:
            name += "_all"
        paths = jobs[0].output.with_name(f"{name}.nc"), jobs[0].output.with_name(f"{name}.png")
        jobs[0].outputs.claim(*paths)
        return cls(paths, jobs[0].outputs)

    def write(self, baseline: "cs.Result", frames: list["cs.Result"], names: list[str]) -> None:
        """Not for a run that is to be resumed, which could not know these files for its own."""
        if _ran_out_of_time(baseline):
            return
        series = cs.Series.of(baseline, frames, names)
        for store, path in zip((series.save, series.plot), self.paths, strict=True):
            store(path, overwrite=self.outputs.may_replace(path))
        say(f"Wrote {' and '.join(map(str, self.paths))}")


def _ran_out_of_time(result: "cs.Result") -> bool:
    return result.stop_cause is cs.Cause.RULE and "time limit" in result.stop_reason


def _is_result_of(run: "cs.Result", path: Path) -> bool:
    """Whether it is what that run wrote when its time was up."""
    with suppress(cs.InputError), not_as_input():
        earlier = cs.load(path)
        return earlier.run_name == run.run_name and _ran_out_of_time(earlier)
    return False
