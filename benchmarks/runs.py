"""Runs that are kept on disk, so that a benchmark resumes, and the unit in which they are timed."""

import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxccsi as cs


def yardstick() -> float:
    """Seconds for the linear algebra of one textbook CC-CSI iteration on the paper's case, now."""
    return float(np.median([_textbook_iteration()() for _ in range(3)]))


@cache
def _textbook_iteration() -> Callable[[], float]:
    """At each of 4 frequencies, two solves with a factorized 110² FDFD matrix and seven products
    with a dense Φ of 360 receivers, for 18 sources in double precision."""
    rng, second = np.random.default_rng(0), sparse.diags([1.0, -2, 1], [-1, 0, 1], (110, 110))
    systems = []
    for phase in 2 * np.pi * np.arange(7, 11) * 1e9 / 299792458 * 1.5e-3:
        matrix = sparse.kronsum(second, second) / -(phase**2) - (1 - 0.01j) * sparse.eye(110**2)
        phi, fields = (np.exp(1j * rng.normal(size=size)) for size in ((360, 110**2), (18, 110**2)))
        systems.append((splu(matrix.tocsc()), phi, phi.conj().T, fields.T))

    def once() -> float:
        start = time.perf_counter()
        for factors, phi, adjoint, fields in systems:
            factors.solve(fields), factors.solve(fields, "H")
            data = [phi @ fields for _ in range(4)]
            [adjoint @ own for own in data[:3]]
        return time.perf_counter() - start

    return once


def kept(folder: Path, name: str, invert: Callable[[], cs.Result]) -> cs.Result:
    if not (path := folder / "runs" / f"{name}.nc").exists():
        with warnings.catch_warnings(action="ignore", category=cs.QualityWarning):
            invert().save(path)
    return cs.load(path)


def command(
    folder: Path,
    name: str,
    *arguments: object,
    cache: str = "",
    digits: int = 0,
) -> tuple[cs.Result, str, str]:
    """The result of a command, its yardsticks from start to exit, and its peak memory in GB.

    Runs that name the same ``cache`` share their compiled programs. Others start without any.
    """
    path, record = (folder / "runs" / f"{name}{suffix}" for suffix in (".nc", ".json"))
    if not record.exists():
        unit, options = (
            yardstick(),
            ["-o", path, "--overwrite", "--quiet", *["--no-cache"] * (not cache)],
        )
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = str(folder.absolute() / "runs" / f"cache-{cache}")
        environment["JAX_LOG_COMPILES"] = "1"
        line = [sys.executable, "-m", "jaxccsi", *map(str, (*arguments, *options))]
        start, peak = time.perf_counter(), 0
        with (
            path.with_suffix(".log").open("w") as log,
            psutil.Popen(line, env=environment, stdout=subprocess.DEVNULL, stderr=log) as process,
        ):
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, process.memory_info().rss)
                time.sleep(0.05)
        if process.returncode:
            sys.exit(f"{name} failed; see {log.name}.")
        elapsed, unit = time.perf_counter() - start, (unit + yardstick()) / 2
        record.write_text(json.dumps([elapsed / unit, peak / 1e9, elapsed]))
    yardsticks, gigabytes, _ = json.loads(record.read_text())
    return cs.load(path), f"{yardsticks:.{digits}f}", f"{gigabytes:.1f}"


def seconds_of(folder: Path, name: str) -> float:
    return json.loads((folder / "runs" / f"{name}.json").read_text())[-1]


def compilations(folder: Path, name: str) -> tuple[int, int]:
    """Of a command that has run: of the solvers' loops, one for each shape, and of all programs."""
    names = re.findall(
        r"Finished XLA compilation of jit\((\w+)", (folder / "runs" / f"{name}.log").read_text()
    )
    return sum(name in ("propose", "advance", "_advance") for name in names), len(names)


def verdict(result: cs.Result) -> str:
    words = {
        "edge": "edge",
        "coarse": "coarse grid",
        "converge": "unconverged",
        "not explain": "poor frequency",
    }
    found = [
        label for key, label in words.items() if any(key in w for w in result.assessment.warnings)
    ]
    return ", ".join([result.assessment.verdict.value, *found])
