"""The machine's memory and cores. A job that cannot fit is refused before it allocates."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from jaxccsi.base.errors import InputError

LIMIT_VARIABLE = "JAXCCSI_MEMORY_GB"
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Bytes that one job may use: 80 % of the tightest limit on this process, unless set."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"Set {LIMIT_VARIABLE} to a number of GB, not {setting!r}.") from None
    return 0.8 * min([psutil.virtual_memory().total, *_group_limits(), *_left_by_ulimit()])


def _group_limits() -> Iterator[int]:
    """Those of a container or a Slurm job. Neither psutil nor joblib reads them for memory."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else []:
        _, controller, name = line.split(":", 2)
        group_path = Path(name.lstrip("/"))
        for group in (group_path, *group_path.parents):
            for file in ("memory.max", "memory.limit_in_bytes"):  # in versions 2 and 1
                with suppress(OSError, ValueError):  # there is none, or it is "max"
                    yield int((GROUPS / controller / group / file).read_text())


def _left_by_ulimit() -> Iterator[int]:
    """``ulimit -v`` and ``-d`` count what is only reserved too, and JAX reserves gigabytes."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - getattr(process.memory_info(), used), 1)


@cache
def usable_cores() -> int:
    """The cores that this process may run on, and that its container's quota pays for."""
    import joblib

    return joblib.cpu_count()


def release_free_memory() -> None:
    """glibc keeps what a compiler's threads have freed, where no other thread can use it."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed: float, job: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        size = format(needed / 1e9, ",.1f" if needed < 1e18 else ".2g")
        raise InputError(
            f"{job} needs about {size} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB. {remedy} {LIMIT_VARIABLE} changes the limit."
        )
