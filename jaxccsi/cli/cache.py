"""Keep compiled programs between runs, where no fault of the cache can reach a result.

An entry appears by an atomic rename and is used only if its checksum holds, so a damaged,
read-only or shared folder costs time and nothing else.
"""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from jaxccsi.core.errors import InputError

SIZE_VARIABLE, DEFAULT_MEGABYTES = "JAXCCSI_CACHE_MB", 100
CHECKSUM_BYTES = 32


@dataclass(frozen=True)
class Folder:
    path: Path
    limit: float  # bytes, together with the folders of other kinds beside it

    def get(self, name: str) -> bytes | None:
        with suppress(OSError):
            stored = self._entry(name).read_bytes()
            if stored[:CHECKSUM_BYTES] == _checksum(name, content := stored[CHECKSUM_BYTES:]):
                with suppress(OSError):
                    os.utime(self._entry(name))
                return content
        return None

    def put(self, name: str, content: bytes) -> None:
        with suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            scratch = self._entry(name).with_suffix(f".{os.getpid()}.partial")
            scratch.write_bytes(_checksum(name, content) + content)
            scratch.replace(self._entry(name))

    def trim(self) -> None:
        """Drop the entries that were used longest ago, down to the limit."""
        room = self.limit
        with suppress(OSError):
            entries = [(entry.stat(), entry) for entry in self.path.parent.glob("*/*-cache*")]
            for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
                if (room := room - status.st_size) < 0:
                    entry.unlink(missing_ok=True)

    def _entry(self, name: str) -> Path:
        return self.path / f"{name}-cache"


def location() -> Path:
    """One for each kind of processor and version of JAX, since a cluster shares its homes."""
    import jaxlib.version

    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = base if base.is_absolute() else Path.home() / ".cache"
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.platform() + platform.processor()
    kind = hashlib.sha256((features + jaxlib.version.__version__).encode()).hexdigest()[:12]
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
    """A cache that the user has given to JAX is left alone, and so are several processes."""
    import jax

    from jaxccsi.core.programs import kept_in

    is_ours = not (jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1)
    with ExitStack() as stack:
        if enabled and size_limit() and is_ours:
            with suppress(RuntimeError):  # no home
                stack.enter_context(kept_in(folder := Folder(location(), size_limit())))
                stack.callback(folder.trim)
        yield


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
