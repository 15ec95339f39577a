"""An inversion and its three files: the result, its figure, and the checkpoint until then."""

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

    @property
    def figure(self) -> Path:
        return self.output.with_suffix(".png")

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
        if self.checkpoint.exists() and not (self.resume or self.overwrite):
            raise cs.InputError(
                f"{self.checkpoint} holds an unfinished run. "
                "Continue it with --resume, or discard it with --overwrite."
            )
        require_writable(self.checkpoint, True, inputs)

    def invert(self, problem: "cs.Problem", **options: Any) -> "cs.Result | None":
        """Of several processes, only the first gets the result, and writes."""
        import jax

        from jaxccsi.core.threads import meanwhile, serial_blas

        writes = jax.process_index() == 0
        if writes and not self.resume:
            self.checkpoint.unlink(missing_ok=True)
        try:
            options |= {"checkpoint": self.checkpoint, "resume": self.resume}
            # Matplotlib takes a second to load, which an interrupted run cannot spare.
            with (
                serial_blas(),
                meanwhile(lambda: import_module("jaxccsi.results.figures").warm_up(), SET_UP),
            ):
                result = cs.invert(problem, **options)
        except cs.Interrupted as interruption:
            if writes and len(interruption.result.cost):
                note(f"{interruption} Repeat the command with --resume to go on.")
                interruption.result.plot(self.preview, overwrite=True)
                note(f"Wrote {self.preview}")
            raise typer.Exit(128 + interruption.signal) from None
        return result if writes else None

    def write(self, result: "cs.Result", source: str, truth: "cs.Phantom | None" = None) -> None:
        origin = {"input": source.encode(errors="replace").decode()}
        result = replace(result, settings=result.settings | origin)
        result.save(self.output, overwrite=self.overwrite)
        result.plot(self.figure, overwrite=self.overwrite)
        for leftover in (self.checkpoint, self.preview):
            leftover.unlink(missing_ok=True)
        summary(result)
        if truth is not None:
            say(f"Error against the true image: {result.error(truth):.3f}")
        say(f"Wrote {self.output} and {self.figure}")
