"""What the command sets for its own process: JAX's devices and cache, and a prompt exit."""

import atexit
import hashlib
import os
import platform
import signal
import socket
import stat
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxccsi.base.errors import InputError
from jaxccsi.base.signals import Signals, ending_signals
from jaxccsi.cli.output import note

Cluster = tuple[str, int, int]  # the coordinator's address, the number of processes, this one's


SIZE_VARIABLE, DEFAULT_MEGABYTES = "JAXCCSI_CACHE_MB", 100


GRACE_SECONDS = 4.4  # for the run to save; after that the checkpoint on disk must do


def use_cores() -> None:
    """One CPU device per core: XLA's own threads share out too little work at a time to gain."""
    import jax

    from jaxccsi.base.devices import cpu_devices_wanted

    if count := cpu_devices_wanted():
        with suppress(RuntimeError):  # a program that calls main() may have started JAX already
            jax.config.update("jax_num_cpu_devices", count)


def use_double_precision() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def join(cluster: Cluster, shard: str) -> None:
    import jax

    address, count, index = cluster
    if shard not in ("sources", "frequencies") or ":" not in address or not 0 <= index < count:
        raise InputError(
            "Join processes as in --shard sources --cluster node1:7000 2 0, "
            "with an index below the count."
        )
    # JAX would take SIGTERM for itself, and the run needs it to write a checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        *cluster, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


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
        note(f"The compilation cache is off, since others can write to {folder} or above it.")
        return
    # A killed process can leave an entry without its time of use, and JAX then stores no other.
    with suppress(OSError):
        for entry in folder.glob("*-cache"):
            entry.with_name(entry.name.removesuffix("cache") + "atime").touch()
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


@contextmanager
def prompt_exit(owns_process: bool) -> Iterator[None]:
    """Python's own handlers wait for the main thread, so another one watches the signals too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    signals: list[int] = []
    if owns_process:
        atexit.register(_skip_teardown, signals)
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(listener, signals, owns_process), daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(sender.fileno())
    try:
        with Signals().caught():
            yield
    finally:
        signal.set_wakeup_fd(previous)
        sender.close()
        watcher.join()
        if signals:
            sys.exit(128 + signals[0])


def _skip_teardown(signals: list[int]) -> None:
    """An interrupted call can leave XLA's threads at work, and Python's teardown then aborts."""
    if signals:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(128 + signals[0])


def _watch(listener: socket.socket, signals: list[int], owns_process: bool) -> None:
    ending = ending_signals()
    with listener:
        while received := listener.recv(1):
            if signals or received[0] not in ending:
                continue
            signals.append(received[0])
            if owns_process:
                deadline = threading.Timer(GRACE_SECONDS, _leave, (received[0],))
                deadline.daemon = True
                deadline.start()
            with suppress(OSError):  # past Python's buffer, whose lock the main thread may hold
                os.write(2, b"Stopping.\n")


def _leave(number: int) -> None:
    """A plain exit would wait for the main thread, which is stuck in a call to XLA."""
    with suppress(OSError):
        os.write(2, b"Stopped. If there is a checkpoint, --resume continues from it.\n")
    os._exit(128 + number)
