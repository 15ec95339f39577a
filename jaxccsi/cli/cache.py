"""JAX's persistent cache of compiled programs, in a folder that only the user can write to."""

import hashlib
import os
import platform
import stat
import warnings
from pathlib import Path

from jaxccsi.cli.output import note
from jaxccsi.core.errors import InputError

SIZE_VARIABLE, DEFAULT_MEGABYTES = "JAXCCSI_CACHE_MB", 100


def keep_compiled_programs() -> None:
    """A cache that the user has given to JAX is left alone."""
    import jax

    if not (size := _size_limit()) or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        (folder := _location()).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    except (OSError, RuntimeError):  # there is no home, or it is read-only
        return
    if not is_private(folder := folder.resolve()):
        note(f"Compiled programs are not kept, since others can write to {folder} or above it.")
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", size)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX compiles a damaged entry anew, and goes on if it cannot store one.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent|Cache value for key")


def is_private(folder: Path) -> bool:
    """Whether nobody else can put a program there, or put another folder in its place."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's profile private by other means
        return True
    import grp
    import pwd

    for path in (folder, *folder.parents):
        status = path.stat()
        is_shared = status.st_mode & stat.S_IWOTH
        if status.st_mode & stat.S_IWGRP:  # many systems give each user a group of their own name
            try:
                is_shared |= grp.getgrgid(status.st_gid)[0] != pwd.getpwuid(status.st_uid)[0]
            except KeyError:
                return False
        is_guarded = path != folder and status.st_mode & stat.S_ISVTX  # as /tmp is
        if status.st_uid not in (0, os.getuid()) or (is_shared and not is_guarded):
            return False
    return True


def _location() -> Path:
    """One for each kind of processor, since the machines of a cluster share their homes."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = base if base.is_absolute() else Path.home() / ".cache"
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.platform() + platform.processor()
    return base / "jaxccsi" / f"jax-{hashlib.sha256(features.encode()).hexdigest()[:12]}"


def _size_limit() -> int:
    text = os.environ.get(SIZE_VARIABLE) or str(DEFAULT_MEGABYTES)
    if not text.replace(".", "", 1).isdigit():
        raise InputError(
            f"Set {SIZE_VARIABLE} to a number of MB, or to 0 for no cache, not {text!r}."
        )
    return int(1e6 * float(text))
