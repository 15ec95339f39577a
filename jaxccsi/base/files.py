"""Writing that loses nothing, and reading whose failures name the file."""

import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

import psutil

from jaxccsi.base.errors import InputError
from jaxccsi.base.resources import require_memory

Writer = TypeVar("Writer")


_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def recorded_inputs() -> Iterator[None]:
    """Within this block, a file that has been read is never replaced."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


@contextmanager
def not_as_input() -> Iterator[None]:
    """For a look at an earlier output, which may still be replaced afterwards."""
    with recorded_inputs():
        yield


def is_input(path: Path) -> bool:
    """By any of its names, such as a link."""
    return path.exists() and any(
        read.exists() and path.samefile(read) for read in _inputs.get() or ()
    )


def require_writable(path: Path, overwrite: bool) -> None:
    """Find out before a long run what would keep its output from being written."""
    try:
        if os.path.lexists(path):
            if is_input(path):
                raise InputError(f"{path} is an input. Choose another name for the output.")
            if not path.is_file():
                raise InputError(f"{path} is not a regular file. Give the output a file name.")
            if not overwrite:
                raise InputError(
                    f"{path} exists. "
                    "Choose another name, or replace it with --overwrite (overwrite=True)."
                )
        with tempfile.TemporaryFile(dir=path.resolve().parent) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Create its folder, or choose another."
        ) from None


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, whose contents replace ``path`` in one step once they are whole.

    A link keeps pointing to the file, and the file keeps its permissions and its group.
    """
    require_writable(path, overwrite)
    path = path.resolve() if path.is_symlink() else path
    prefix = f".{path.name[-100:]}.partial-"
    for stale in path.parent.glob(glob.escape(prefix) + "*"):
        owner = stale.name.removeprefix(prefix)
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            stale.unlink(missing_ok=True)
    scratch = path.with_name(f"{prefix}{os.getpid()}")
    try:
        scratch.touch(0o600 if (is_old := path.exists()) else 0o666)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if is_old:
            _inherit_access(path, scratch)
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error}. Free some space, close any program that holds it, "
            "or choose another folder."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def _inherit_access(old: Path, new: Path) -> None:
    status = old.stat()
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with suppress(PermissionError):  # only root may give a file away
            os.chown(new, owner, status.st_gid)
    shutil.copymode(old, new)


def storable(text: str) -> str:
    """With escapes for what no file's text can hold: a NUL, and half of a surrogate pair."""
    return text.replace("\0", r"\x00").encode(errors="backslashreplace").decode()


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Every reader's frame: it notes the input, and gives one message for a damaged file."""
    with about(path):
        if not path.exists():
            raise InputError("There is no such file. Check the name and the folder.")
        if (inputs := _inputs.get()) is not None:
            inputs.add(path.absolute())
        try:
            yield
        except (InputError, Warning):
            raise
        except PermissionError as error:
            raise InputError(
                f"It cannot be opened: {error.strerror}. Check its permissions, and close any "
                "program that holds it."
            ) from error
        except Exception as error:
            if re.search("unable to lock|already open", str(error), re.IGNORECASE):
                raise InputError(
                    "Another program holds it open, and HDF5 has locked it. Close it there, as in "
                    "MATLAB, a viewer or a notebook, or read a copy."
                ) from error
            raise InputError(
                f"This is not a readable {kind} ({type(error).__name__}: {error}). "
                "It may be damaged or cut short; save or copy it again."
            ) from error


def require_room(size: float) -> None:
    require_memory(size, "Reading it", "Split the file by frequency, or keep fewer pairs.")


def by_suffix(writers: Mapping[str, Writer], path: Path) -> Writer:
    if path.suffix.lower() not in writers:
        raise InputError(
            f"{path} has no suffix that tells the format. End it in {', '.join(writers)}."
        )
    return writers[path.suffix.lower()]
