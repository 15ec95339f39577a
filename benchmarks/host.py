"""The share of a warm ``auto`` run that is not XLA's, and would stay on the host beside a GPU."""

import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import jax

import jaxccsi as cs
from benchmarks import scenes
from benchmarks.cases import TWIN_BAND
from benchmarks.report import header, row
from benchmarks.speed import isolated

PARTS = {
    "XLA": "jaxccsi.base.devices.Program.__call__",
    "Locating": "jaxccsi.imaging.grids.locate",
    "Set-up": "jaxccsi.forward.problem.Problem.from_setup",
    "Noise": "jaxccsi.imaging.estimate.Run.error_levels",
    "Receivers' fields": "jaxccsi.forward.jacobian.ReceiverFields.of",
    "Faults": "jaxccsi.imaging.repair._examined",
    "Verdict": "jaxccsi.imaging.inversion.conclude",
}


def shares(data: Path) -> None:
    header("Case", *PARTS, "The rest")
    for name, measured in {
        "FoamTwinDielTM, 7 to 10 GHz": cs.read(data / "fresnel/FoamTwinDielTM.exp").select(
            TWIN_BAND
        ),
        "Three cylinders, TE": scenes.three_cylinders("te")[1],
        "Pair, 3-D": cs.add_noise(cs.read(data / "exact3d/pair.csv"), 30),
    }.items():
        row(name, *(f"{100 * share:.0f} %" for share in isolated(_measure, measured)))


def _measure(data: cs.Measurements) -> list[float]:
    """On one core, so that no two parts overlap. A part's time leaves out the parts within it."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    cs.invert(data, progress=False)
    seconds, within = Counter[str](), ["outside"]

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def run(*arguments: Any, **options: Any) -> Any:
            start = time.process_time()
            within.append(name)
            value = function(*arguments, **options)
            jax.block_until_ready(value if name == "XLA" else None)
            within.pop()
            seconds.update({name: (spent := time.process_time() - start), within[-1]: -spent})
            return value

        return run

    with ExitStack() as patches:
        for name, target in PARTS.items():
            patches.enter_context(patch(target, timed(name, resolve_name(target))))
        timed("The rest", cs.invert)(data, progress=False)
    return [seconds[name] / -seconds["outside"] for name in (*PARTS, "The rest")]
