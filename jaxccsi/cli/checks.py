"""``check-gradients`` and ``reproduce``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from jaxccsi.cli.output import say, table
from jaxccsi.cli.reading import option
from jaxccsi.errors import SolverError


def check_gradients(
    polarization: Annotated[str | None, option("tm|te", "Check only this one.")] = None,
    solver: Annotated[str | None, option("fft|fdfd", "Check only this one.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the random state.")] = 0,
) -> None:
    """Check the paper's gradients and steps against autodiff, in double precision."""
    import jax

    from jaxccsi.checks import suite

    jax.config.update("jax_enable_x64", True)
    rows, failures = [("", "solver", "check", "error", "at most", "")], 0
    for case in itertools.product(
        [polarization] if polarization else ["tm", "te"], [solver] if solver else ["fft", "fdfd"]
    ):
        for check in suite.run_checks(*suite.random_state(*case, seed)):
            verdict = "ok" if check else f"FAILED. {check.diagnosis}"
            rows.append(
                (
                    case[0].upper(),
                    case[1],
                    check.name,
                    f"{check.error:.1e}",
                    f"{check.tolerance:.0e}",
                    verdict,
                )
            )
            failures += not check
    table(rows)
    if failures:
        raise SolverError(
            f"{failures} of {len(rows) - 1} checks did not pass. "
            "Do not rely on this installation's results."
        )
    say(f"All {len(rows) - 1} checks passed.")


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="austria1, austria2, landscape, stopping, twin or easy; all by default.",
        ),
    ] = None,
    output: Annotated[
        Path,
        option("FOLDER", "For figures, table and runs (default reproduction).", "--output", "-o"),
    ] = Path("reproduction"),
    fresnel: Annotated[
        Path | None,
        option(
            "FOLDER", "Where FoamTwinDielTM.exp and FoamTwinDielTE.exp are.", "--fresnel", "--data"
        ),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option(
            "--quick", help="Fewer cases, coarse grids and few iterations: a test, not a result."
        ),
    ] = False,
) -> None:
    """Run the paper's experiments and draw their figures. Repeat the command to resume."""
    from jaxccsi import reproduce as experiments

    for path in experiments.run(names or [], output, quick=quick, fresnel=fresnel):
        say(f"Wrote {path}")
