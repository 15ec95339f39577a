"""Keep compiled programs between runs, where no fault of the cache can reach a result.

JAX works on a private copy. Entries enter it only if their checksum holds, and leave it by an
atomic rename, so a damaged, read-only or shared folder costs time and nothing else.
"""

import hashlib
import os
import platform
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from jaxccsi.core.errors import InputError

SIZE_VARIABLE, DEFAULT_MEGABYTES = "JAXCCSI_CACHE_MB", 100


def folder() -> Path:
    """One for each kind of processor and version of JAX, since a cluster shares its homes."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = base if base.is_absolute() else Path.home() / ".cache"
    features = platform.platform() + platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    kind = hashlib.sha256((features + version("jaxlib")).encode()).hexdigest()[:12]
    return base / "jaxccsi" / kind


def size_limit() -> float:
    text = os.environ.get(SIZE_VARIABLE) or str(DEFAULT_MEGABYTES)
    if not text.replace(".", "", 1).isdigit():
        raise InputError(
            f"Set {SIZE_VARIABLE} to a number of MB, or to 0 for no cache, not {text!r}."
        )
    return 1e6 * float(text)


@contextmanager
def compiled_programs(enabled: bool = True) -> Iterator[None]:
    """A cache that the user has given to JAX is left alone."""
    import jax

    with ExitStack() as stack:
        if enabled and size_limit() and not jax.config.values["jax_compilation_cache_dir"]:
            with suppress(OSError, RuntimeError):  # no home, or no temporary folder
                shared = folder()
                private = Path(
                    stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
                )
                stack.callback(publish, private, shared, borrow(shared, private), size_limit())
                jax.config.update("jax_compilation_cache_dir", str(private))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
                # Or the private folder's name would enter every key.
                jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
                stack.callback(jax.config.update, "jax_compilation_cache_dir", None)
        yield


def borrow(shared: Path, private: Path) -> set[str]:
    """Copy the sound entries, and return their names."""
    for entry in _entries(shared):
        with suppress(OSError):
            content = entry.read_bytes()
            if entry.suffix == _checksum(content):
                (private / entry.stem).write_bytes(content)
            elif entry.suffix != ".partial":
                entry.unlink()
    return {entry.name for entry in private.iterdir()}


def publish(private: Path, shared: Path, borrowed: set[str], limit: float) -> None:
    """Add the new entries, and drop the oldest of any kind beyond the limit."""
    with suppress(OSError):
        shared.mkdir(mode=0o700, parents=True, exist_ok=True)
        for entry in (entry for entry in private.iterdir() if entry.name not in borrowed):
            content, scratch = entry.read_bytes(), shared / f"{entry.name}-{os.getpid()}.partial"
            scratch.write_bytes(content)
            scratch.replace(shared / (entry.name + _checksum(content)))
        entries = [(e.stat(), e) for kind in shared.parent.iterdir() for e in _entries(kind)]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            if (limit := limit - status.st_size) < 0:
                entry.unlink(missing_ok=True)


def _entries(shared: Path) -> list[Path]:
    with suppress(OSError):
        return list(shared.glob("*-cache*"))
    return []


def _checksum(content: bytes) -> str:
    return f".{zlib.crc32(content):08x}"
