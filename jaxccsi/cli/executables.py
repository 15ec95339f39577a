"""The solvers' programs as executables in a folder, known by the source and the arguments' types.

JAX's own cache is keyed on the traced program. With this one a later run does not even trace, and
takes a quarter less time.
"""

import hashlib
import io
import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import jax
import numpy
from jax.experimental import serialize_executable

from jaxccsi.cli.folder import Folder
from jaxccsi.core import IMPORTED_AT
from jaxccsi.core.programs import Arguments, Program
from jaxccsi.core.resources import release_free_memory

PACKAGE = Path(__file__).parents[1]
# Any other package's classes and functions may be a user's, whose edits no key would notice.
KNOWN_PACKAGES = ("jaxccsi", "jax", "jaxlib", "equinox", "numpy", "builtins", "functools")


class Executables:
    """A compiler for ``compiled_by``."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._ready: dict[Any, Callable[..., Any]] = {}
        self._locks: dict[Program, threading.Lock] = {}

    def __call__(self, program: Program, arguments: Arguments) -> Callable[..., Any]:
        leaves, tree = jax.tree.flatten(arguments)
        signature = tree, tuple(map(_type_of, leaves)), jax.enable_x64.value
        with self._locks.setdefault(program, threading.Lock()):
            if (program, signature) not in self._ready:
                self._ready[program, signature] = self._fetch(program, signature, arguments)
        return self._ready[program, signature]

    def _fetch(self, program: Program, signature: Any, arguments: Arguments) -> Callable[..., Any]:
        if _is_edited():
            return program.tuned
        try:
            name = (
                f"{program.name}-{_digest((program.__module__, signature, _code(), _settings()))}"
            )
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a user's function
            return program.tuned
        if content := self._folder.get(name):
            with suppress(Exception):  # whatever is wrong with it, compiling is the remedy
                payload, outputs, ids = pickle.loads(content)
                return serialize_executable.deserialize_and_load(
                    payload,
                    jax.tree.structure((arguments, {})),
                    jax.tree.structure(outputs),
                    execution_devices=[device for device in jax.devices() if device.id in ids],
                )
        lowered = program.tuned.lower(*arguments)
        release_free_memory()
        compiled = lowered.compile()
        if "custom_call" in lowered.as_text():  # its target lives in this process only
            return compiled
        with suppress(Exception):  # not every backend can
            payload, _, tree = serialize_executable.serialize(compiled)
            outputs = tree.unflatten([0] * tree.num_leaves)  # a module's tree does not pickle
            devices = jax.tree.leaves(compiled.output_shardings)[0].device_set
            self._folder.put(
                name, pickle.dumps((payload, outputs, [device.id for device in devices]))
            )
        return compiled


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """All that a compiled program assumes about an argument."""
    own = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    sharding, place = getattr(leaf, "sharding", None), None
    if sharding and sharding.device_set != {jax.devices()[0]}:
        place = sharding.shard_shape(own.shape), *sorted(d.id for d in sharding.device_set)
    return own.shape, own.dtype.name, own.weak_type, place


class _Describer(pickle.Pickler):
    def persistent_id(self, part: Any) -> Any:
        if isinstance(part, FunctionType | type) and (
            part.__module__.partition(".")[0] not in KNOWN_PACKAGES
        ):
            raise pickle.PicklingError(f"{part} may have changed since it was compiled.")
        return part.id if isinstance(part, jax.Device) else None


def _digest(value: Any) -> str:
    describer = _Describer(stream := io.BytesIO())
    describer.fast = True  # so that equal values give equal bytes, whichever objects they share
    describer.dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()[:32]


@cache
def _code() -> str:
    sources = sorted(PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _is_edited() -> bool:
    """Then the source on disk may not be the code that was imported."""
    return any(path.stat().st_ctime > IMPORTED_AT for path in PACKAGE.rglob("*.py"))


def _settings() -> list[str]:
    device = jax.devices()[0]
    variables = (f"{n}={v}" for n, v in os.environ.items() if n.startswith(("JAX_", "XLA_")))
    versions = (package.__version__ for package in (jax, equinox, numpy))
    return [*versions, device.device_kind, device.client.platform_version, *sorted(variables)]
