"""One case of the suite, on one core. It uses released names only, so any commit can run it."""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

LONGEST_SECONDS = 600


def prepare(package: Path, cache: Path, cores: Any) -> None:
    """Before jaxccsi is imported, from the folder ``package``."""
    if (core := cores.get()) is not None:
        os.sched_setaffinity(0, {core})
    sys.path.insert(0, str(package))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    warnings.simplefilter("ignore")


def invert(source: Path, domain: tuple[float, ...] | None, target: Path) -> None:
    from dataclasses import replace

    import jax

    import jaxccsi as cs

    started, data = time.perf_counter(), cs.read(source)
    problem = cs.Problem.from_measurements(data, cs.choose_grid(data, domain)) if domain else data
    options = {"adapt": "cell" if domain else None, "stop": cs.TimeLimit(LONGEST_SECONDS)}
    result = cs.invert(problem, progress=False, **options)
    replace(result, seconds=time.perf_counter() - started).save(target)
    jax.clear_caches()
