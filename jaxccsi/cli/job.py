"""An inversion and its three files: the result, its figure, and the checkpoint until then."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

import jaxccsi as cs
from jaxccsi.cli.output import note, say, summary

SET_UP = 0.4  # seconds until a solver runs, and leaves the interpreter free for another thread


@dataclass(frozen=True)
class Job:
    output: Path
    overwrite: bool = False
    resume: bool = False
    has_regions: bool = False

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

    def require_writable(self, *inputs: Path | str | None) -> None:
        from jaxccsi.core.files import by_suffix, require_writable
        from jaxccsi.results.storage import WRITERS

        require_writable(self.output, self.overwrite, inputs)
        by_suffix(WRITERS, self.output)
        require_writable(self.figure, self.overwrite, inputs)
        if self.has_regions:
            require_writable(self.scene, self.overwrite, inputs)
        if self.checkpoint.exists() and not (self.resume or self.overwrite):
            raise cs.InputError(
                f"{self.checkpoint} holds an unfinished run. "
                "Continue it with --resume, or discard it with --overwrite."
            )
        require_writable(self.checkpoint, True, inputs)

    def invert(self, problem: "cs.Problem", **options: Any) -> "cs.Result | None":
        """Of several processes, only the first gets the result, and writes."""
        import jax

        from jaxccsi.core.threads import on_another_thread, serial_blas

        writes = jax.process_index() == 0
        if writes and not self.resume:
            self.checkpoint.unlink(missing_ok=True)
        try:
            options |= {"checkpoint": self.checkpoint, "resume": self.resume}
            # Matplotlib takes a second to load, which an interrupted run cannot spare.
            with (
                serial_blas(),
                on_another_thread(
                    lambda: import_module("jaxccsi.results.figures").warm_up(), SET_UP
                ),
            ):
                result = cs.invert(problem, **options)
        except cs.Interrupted as interruption:
            if writes and len(interruption.result.cost):
                self._leave(interruption)
            raise typer.Exit(128 + interruption.signal) from None
        return result if writes else None

    def write(self, result: "cs.Result", source: str, truth: "cs.Phantom | None" = None) -> None:
        origin = {"input": source.encode(errors="replace").decode()}
        result = replace(result, settings=result.settings | origin)
        failure, figure = None, self.figure
        try:
            result.save(self.output, overwrite=self.overwrite)
        except (cs.InputError, OSError) as error:
            failure = cs.InputError(f"{error} The result is in {self._rescue(result)} instead.")
        else:
            for leftover in (self.checkpoint, self.preview):
                leftover.unlink(missing_ok=True)
        is_drawn = not failure and _draw(result, figure, self.overwrite)
        summary(result)
        if truth is not None:
            say(f"Error against the true image: {result.error(truth):.3f}")
        if failure:
            raise failure
        say(f"Wrote {self.output}{f' and {figure}' * is_drawn}")
        if result.regions:
            result.regions.save(self.scene, overwrite=self.overwrite)
            say(f"Wrote {self.scene}")
        elif self.has_regions:  # that of the result which this one replaced
            self.scene.unlink(missing_ok=True)

    def _leave(self, interruption: "cs.Interrupted") -> None:
        if not interruption.is_saved:
            note(f"{interruption} The image so far is in {self._rescue(interruption.result)}.")
            return
        note(f"{interruption} Repeat the command with --resume to go on.")
        if _draw(interruption.result, self.preview, overwrite=True):
            note(f"Wrote {self.preview}")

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


def _draw(result: "cs.Result", path: Path, overwrite: bool) -> bool:
    try:
        result.plot(path, overwrite=overwrite)
    except (cs.InputError, OSError) as error:
        note(f"Warning: {error} Draw the figure later, with 'jaxccsi plot'.")
        return False
    return True
