"""One case of the suite, on one core. It uses released names only, so any commit can run it."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

LONGEST_SECONDS = 600


def prepare(package: Path, cache: Path, cores: Any) -> None:
    """Before jaxccsi is imported, from the folder ``package``."""
    if (core := cores.get()) is not None:
        os.sched_setaffinity(0, {core})
    sys.path.insert(0, str(package))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    warnings.simplefilter("ignore")


@contextmanager
def changed(changes: tuple[str, ...]) -> Iterator[None]:
    """With names of the package set anew, each as in "imaging.search.GROWTH = 2"."""
    with ExitStack() as stack:
        for change in changes:
            name, _, value = change.partition("=")
            module, _, name = f"jaxccsi.{name.strip()}".rpartition(".")
            owner = import_module(module)
            stack.enter_context(patch.object(owner, name, eval(value, dict(vars(owner)))))
        yield


def invert(
    source: Path, domain: tuple[float, ...] | None, target: Path, changes: tuple[str, ...]
) -> None:
    from dataclasses import replace

    import jax

    import jaxccsi as cs

    with changed(changes):
        started, data = time.perf_counter(), cs.read(source)
        grid = domain and cs.choose_grid(data, domain)
        problem = cs.Problem.from_measurements(data, grid) if grid else data
        options = {"adapt": "cell" if domain else None, "stop": cs.TimeLimit(LONGEST_SECONDS)}
        result = cs.invert(problem, progress=False, **options)
    replace(result, seconds=time.perf_counter() - started).save(target)
    jax.clear_caches()
