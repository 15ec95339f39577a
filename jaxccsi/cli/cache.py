"""Whether and where the command keeps compiled programs between runs."""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxccsi.cli.folder import Folder
from jaxccsi.core.errors import InputError

SIZE_VARIABLE, DEFAULT_MEGABYTES = "JAXCCSI_CACHE_MB", 100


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

    from jaxccsi.cli.executables import Executables
    from jaxccsi.core.programs import compiled_by

    is_ours = not (jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1)
    with ExitStack() as stack:
        if enabled and size_limit() and is_ours:
            with suppress(RuntimeError):  # no home
                folder = Folder(location(), size_limit())
                stack.enter_context(compiled_by(Executables(folder)))
                stack.callback(folder.trim)
        yield
