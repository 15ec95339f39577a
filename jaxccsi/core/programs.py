"""``jax.jit`` for the solvers' own functions, whose compiled programs the command can keep.

JAX's cache is keyed on the traced program, and tracing costs seconds. This one is keyed on the
package's source and the arguments' types, so a later run neither traces nor compiles.
"""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, Protocol

import equinox
import jax
import numpy
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxccsi.core import IMPORTED_AT
from jaxccsi.core.resources import release_free_memory

PACKAGE = Path(__file__).parents[1]
# Any other package's classes and functions may be a user's, whose edits no key would notice.
KNOWN_PACKAGES = ("jaxccsi", "jax", "jaxlib", "equinox", "numpy", "builtins", "functools")


class Store(Protocol):
    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, content: bytes) -> None: ...


_store: ContextVar[Store | None] = ContextVar("store", default=None)


@contextmanager
def kept_in(store: Store) -> Iterator[None]:
    """For this thread, and those that work for it."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


class Program:
    """A jitted function of positional pytrees.

    On a CPU, most of a first run is compilation. So a program that runs briefly takes a lower
    ``level`` of optimization: 1 halves the time to compile, and 0 leaves a tenth of it.
    """

    def __init__(self, function: Callable[..., Any], level: int = 3, **options: Any) -> None:
        self._jit, self._level = partial(jax.jit, function, **options), level
        self.jitted, self.name = self._jit(), function.__name__.strip("_")
        self._ready: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: PyTree) -> Any:
        try:
            return self._kept(arguments)(*arguments)
        except ValueError as error:  # within another jit, that one's options hold
            if "compiler_options" not in str(error):
                raise
        return self.jitted(*arguments)

    @cached_property
    def _tuned(self) -> Any:
        if self._level == 3 or jax.default_backend() != "cpu":
            return self.jitted
        options: dict[str, Any] = {"xla_backend_optimization_level": self._level}
        if jax.__version_info__ < (0, 11):  # the newer emitters take 15 ms for any kernel
            options["xla_cpu_use_fusion_emitters"] = False
        return self._jit(compiler_options=options)

    def compiler(self, *arguments: PyTree) -> Callable[[], Any]:
        """A job for another thread, ahead of the first call. Shapes may stand for arrays.

        A user's code is traced here and now, on the thread where they expect it to run.
        """
        return (
            partial(self._kept, arguments)
            if _store.get()
            else self._tuned.lower(*arguments).compile
        )

    def _kept(self, arguments: tuple[PyTree, ...]) -> Callable[..., Any]:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.jitted
        if not (store := _store.get()):
            return self._tuned
        signature = tree, tuple(map(_type_of, leaves)), jax.enable_x64.value
        with self._lock:
            if signature not in self._ready:
                self._ready[signature] = self._fetch(store, signature, arguments)
        return self._ready[signature]

    def _fetch(self, store: Store, signature: Any, arguments: PyTree) -> Callable[..., Any]:
        if _is_edited():
            return self._tuned
        try:
            name = f"{self.name}-{_digest((self.__module__, signature, _code(), _settings()))}"
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a user's function
            return self._tuned
        if content := store.get(name):
            with suppress(Exception):  # whatever is wrong with it, compiling is the remedy
                payload, outputs, ids = pickle.loads(content)
                return serialize_executable.deserialize_and_load(
                    payload,
                    jax.tree.structure((arguments, {})),
                    jax.tree.structure(outputs),
                    execution_devices=[device for device in jax.devices() if device.id in ids],
                )
        lowered = self._tuned.lower(*arguments)
        release_free_memory()
        compiled = lowered.compile()
        if "custom_call" in lowered.as_text():  # its target lives in this process only
            return compiled
        with suppress(Exception):  # not every backend can
            payload, _, tree = serialize_executable.serialize(compiled)
            outputs = tree.unflatten([0] * tree.num_leaves)  # a module's tree does not pickle
            devices = jax.tree.leaves(compiled.output_shardings)[0].device_set
            store.put(name, pickle.dumps((payload, outputs, [device.id for device in devices])))
        return compiled


Brief = partial(Program, level=0)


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
