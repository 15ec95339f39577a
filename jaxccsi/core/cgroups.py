"""The limits of this process's Linux control groups, in version 1 or 2, as Slurm sets them."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limits() -> Iterator[int]:
    """In bytes."""
    for folder in _folders("memory"):
        yield from _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")


def core_limits() -> Iterator[int]:
    for folder in _folders("cpu"):
        share = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(share) == 2:  # else the quota is "max" or -1
            yield share[0] // share[1]


def _folders(controller: str) -> Iterator[Path]:
    """The process's own group and every one above it, since each of their limits binds."""
    groups = [line.split(":", 2)[1:] for line in _text(PROCESS / "cgroup").splitlines()]
    for line in _text(PROCESS / "mountinfo").splitlines():
        words = line.split()
        root, mount, kind, options = words[3], words[4], words[-3], words[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            wanted = "" if kind == "cgroup2" else controller
            for own in (
                PurePosixPath(path) for names, path in groups if wanted in names.split(",")
            ):
                # A container may see only its own part of the tree.
                below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from (Path(mount, part) for part in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
