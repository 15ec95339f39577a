"""What the package raises and warns with. Every message names a cause and a remedy."""

import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import StrEnum
from typing import TypeVar

Choice = TypeVar("Choice", bound=StrEnum)


class InputError(ValueError):
    """A file, an argument or a setting cannot be used as given."""


class SolverError(RuntimeError):
    """A computation met a non-finite value or did not converge."""


class QualityWarning(UserWarning):
    """The computation ran, but its result deserves doubt."""


_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def warn_about_data(message: str) -> None:
    """Warn of what was made of the data. Within ``collected_notes`` the message is kept too."""
    if (notes := _notes.get()) is not None:
        notes.append(message)
    warnings.warn(message, QualityWarning, stacklevel=2)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """The messages of ``warn_about_data`` within this block, so that a result can store them."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def is_out_of_memory(error: BaseException) -> bool:
    """By XLA's words, or Python's for a thread whose stack no longer fits under ulimit -v."""
    words = "RESOURCE_EXHAUSTED|Out of memory|can't start new thread"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error)))


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def choice(name: str, value: str, choices: type[Choice]) -> Choice:
    require_choice(name, value, list(choices))
    return choices(value)


def is_about_tracing(error: BaseException) -> bool:
    """Whether JAX raised it because a traced value was needed as a number."""
    jax = sys.modules.get("jax")  # reading a file must not wait for its import
    return jax is not None and isinstance(error, jax.errors.JAXTypeError)


@contextmanager
def untraceable(subject: str, remedy: str) -> Iterator[None]:
    """For what needs its values on the host: tell that, in place of an error from deep inside."""
    try:
        yield
    except TypeError as error:
        if not is_about_tracing(error):
            raise
        raise InputError(
            f"{subject} cannot be traced by jax.jit, jax.grad or jax.vmap. {remedy}"
        ) from error
