"""``reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

import jaxccsi as cs
from jaxccsi.base.files import replacing
from jaxccsi.cli import process
from jaxccsi.cli.job import Outputs
from jaxccsi.cli.options import Overwrite, argument, flag, option
from jaxccsi.cli.output import note, say


def reproduce(
    names: Annotated[
        list[str] | None, argument("[NAME]...", "The experiments to run; all by default.")
    ] = None,
    output: Annotated[
        Path,
        option("FOLDER", "For figures, tables and runs (default reproduction).", "--output", "-o"),
    ] = Path("reproduction"),
    fresnel: Annotated[
        Path | None,
        option(
            "FOLDER",
            "Where FoamTwinDielTM.exp and FoamTwinDielTE.exp are. Without it, twin uses synthetic "
            "data only.",
            "--fresnel",
        ),
    ] = None,
    quick: Annotated[
        bool, flag("Fewer cases, coarse grids and few iterations: a test, not a result.", "--quick")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's experiments.

    Each writes figures and a table. Runs are kept, so repeating the command resumes it. All of
    them take over an hour on two cores.

    \b
    austria1   CC-CSI, MR-CSI and auto on the Austria phantom of permittivity 3
    austria2   The same at permittivity 10
    landscape  The cost through the true, the CC-CSI and the MR-CSI solution
    stopping   Error and cost against iteration, and where the stop rules end
    twin       Fresnel's FoamTwinDiel target, measured and simulated
    easy       A faint target, on which MR-CSI should beat plain CSI
    mr-factor  MR-CSI with a weaker factor, where it does worse than in the paper
    """
    process.use_cores()
    from jaxccsi.cli.reproduce import experiments as experiments

    names, outputs = names or list(experiments.EXPERIMENTS), Outputs(overwrite)
    files, lab = experiments.files(names), experiments.prepare(output, quick=quick, fresnel=fresnel)

    def is_own(path: Path) -> bool:
        """An unchanged copy of what an earlier call left among the runs."""
        original = lab.runs / path.name
        return original.is_file() and original.read_bytes() == path.read_bytes()

    outputs.claim(*(lab.folder / name for name in files), is_own=is_own)
    try:
        for original in (path for name in names for path in experiments.EXPERIMENTS[name].run(lab)):
            path = lab.folder / original.name
            with replacing(path, outputs.may_replace(path)) as scratch:
                scratch.write_bytes(original.read_bytes())
            say(f"Wrote {path}")
            if path.suffix == ".md":
                for line in path.read_text(encoding="utf-8").splitlines():
                    say(line)
    except cs.Interrupted as interruption:
        note("Interrupted. Repeat the command to go on from here.")
        raise typer.Exit(128 + interruption.signal) from None
