"""An inversion and its three files: the result, its figure, and the checkpoint until then."""

import threading
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

import jaxccsi as cs
from jaxccsi.cli.output import note, say, summary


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

    def run(
        self, problem: "cs.Problem", source: str, truth: "cs.Phantom | None", **options: Any
    ) -> None:
        """Of several processes, only the first writes."""
        import jax

        writes, preview = jax.process_index() == 0, self.checkpoint.with_suffix(".png")
        # Matplotlib takes a second to load, which an interrupted run cannot spare.
        threading.Thread(target=import_module, args=["jaxccsi.results.figures"]).start()
        if writes and not self.resume:
            self.checkpoint.unlink(missing_ok=True)
        try:
            result = cs.invert(problem, checkpoint=self.checkpoint, resume=self.resume, **options)
        except cs.Interrupted as interruption:
            if writes and len(interruption.result.cost):
                note(f"{interruption} Repeat the command with --resume to go on.")
                interruption.result.plot(preview, overwrite=True)
                note(f"Wrote {preview}")
            raise typer.Exit(128 + interruption.signal) from None
        if not writes:
            return
        origin = {"input": source.encode(errors="replace").decode()}
        result = replace(result, settings=result.settings | origin)
        result.save(self.output, overwrite=self.overwrite)
        result.plot(self.figure, overwrite=self.overwrite)
        for leftover in (self.checkpoint, preview):
            leftover.unlink(missing_ok=True)
        summary(result)
        if truth is not None:
            say(f"Error against the true image: {result.error(truth):.3f}")
        say(f"Wrote {self.output} and {self.figure}")
