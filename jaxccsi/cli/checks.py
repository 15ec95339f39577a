"""``check-gradients`` and ``check-device``."""

import itertools
from typing import Annotated

from jaxccsi.base.errors import InputError, SolverError, require_choice
from jaxccsi.cli import process
from jaxccsi.cli.options import flag, option
from jaxccsi.cli.output import note, say, table

MODELS = ("paper", "subcell", "tank", "total")


def check_gradients(
    polarization: Annotated[str | None, option("tm|te|3d", "Check only this one.")] = None,
    solver: Annotated[str | None, option("fft|fdfd", "Check only this one.")] = None,
    seed: Annotated[int, option("N", "Of the random state (default 0).")] = 0,
    model: Annotated[
        str,
        option(
            "NAME",
            "paper (default); subcell; tank, which is round and dispersive, with a wall; total, "
            "with sources of unknown strength; or all.",
        ),
    ] = "paper",
    solutions: Annotated[
        bool,
        flag(
            "Also check the derivatives of solve, in TM; it takes a minute.",
            "--solutions/--no-solutions",
        ),
    ] = True,
) -> None:
    """Check the hand-derived gradients and steps.

    On a small random problem in double precision, they are compared with autodiff, finite
    differences and SciPy. The command fails if a check does.
    """
    from jaxccsi.cli import self_checks

    if seed < 0:
        raise InputError(f"Give a seed of at least 0, not {seed}.")
    process.use_double_precision()
    polarizations = [polarization] if polarization else ["tm", "te", "3d"]
    require_choice("model", model, (*MODELS, "all"))
    cases = itertools.product(
        polarizations,
        [solver] if solver else ["fft", "fdfd"],
        MODELS if model == "all" else [model],
    )
    if not (usable := [case for case in cases if _exists(*case)]):
        raise InputError(
            "The solver fdfd is 2-D, and subcell needs fft and TE or 3-D. Leave one out."
        )
    rows, failures = [], 0
    for case in usable:
        checks = self_checks.run_checks(*self_checks.random_state(*case[:2], seed, case[2]))
        if solutions and case == ("tm", "fft", "paper"):
            checks = itertools.chain(checks, self_checks.check_solutions(seed))
        for check in checks:
            figures = f"{check.error:.1e}", f"{check.tolerance:.0e}"
            verdict = "ok" if check else f"FAILED. {check.diagnosis}"
            rows.append((case[0].upper(), *case[1:], check.name, *figures, verdict))
            failures += not check
    table([("", "solver", "model", "check", "error", "at most", ""), *rows])
    if failures:
        raise SolverError(
            f"{failures} of {len(rows)} checks did not pass. "
            "Do not rely on this installation's results."
        )
    say(f"All {len(rows)} checks passed.")


def check_device(
    polarization: Annotated[str | None, option("tm|te|3d", "Check only this one.")] = None,
    cells: Annotated[int, option("N", "Along a side (default 96); a quarter of that in 3-D.")] = 96,
) -> None:
    """Check that a GPU agrees with the CPU, and time both.

    The forward solve, CC-CSI and Gauss-Newton run on each, in single precision. The command fails
    if their results differ by more than rounding explains.
    """
    import jax

    from jaxccsi.cli.self_checks import compare

    require_choice("polarization", polarization or "tm", ("tm", "te", "3d"))
    pair = [jax.devices()[0], jax.devices("cpu")[0]]
    if pair[0].platform == "cpu":
        note("Warning: JAX sees no GPU, so the CPU meets itself. Install the extra cuda or cuda12.")
    rows, failures = [], 0
    for name in [polarization] if polarization else ["tm", "te", "3d"]:
        note(f"Running {name.upper()} on both")
        for check, seconds in compare(name, cells, pair):
            figures = f"{check.error:.1e}", f"{check.tolerance:.0e}", *(f"{s:.3g}" for s in seconds)
            rows.append((name.upper(), check.name, *figures, "ok" if check else "FAILED"))
            failures += not check
    table(
        [("", "job", "difference", "at most", f"{pair[0].device_kind} (s)", "CPU (s)", ""), *rows]
    )
    if failures:
        raise SolverError(f"{failures} of {len(rows)} jobs differ. Set JAX_PLATFORMS=cpu for now.")
    say(f"All {len(rows)} jobs agree.")


def _exists(polarization: str, solver: str, model: str) -> bool:
    if solver == "fdfd":
        return polarization != "3d" and model != "subcell"
    return polarization != "tm" or model != "subcell"
