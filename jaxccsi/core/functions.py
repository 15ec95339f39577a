"""Functions as members of a pytree, so that a method can be an argument of ``jax.jit``."""

import inspect
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxccsi.core.traced import Traced


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """The arrays in a ``Partial`` or an equinox module become leaves."""
    if isinstance(function, eqx.Module):
        arrays, rest = eqx.partition(function, eqx.is_array)
        return Partial(_Skeleton(rest), arrays)
    own = function if isinstance(function, Partial) else Partial(function)
    if is_built_in(own) or isinstance(own.func, _Code | _Skeleton):
        return own
    return Partial(_Code(own.func if own is function else function), *own.args, **own.keywords)


def is_built_in(function: Callable[..., Any]) -> bool:
    """Whether it is one of the package's own terms, which read nothing but their arguments."""
    return str(getattr(getattr(function, "func", None), "__module__", "")).startswith(
        "jaxccsi.cost"
    )


def traced(function: Callable[..., Any], *examples: PyTree, subject: str) -> Callable[..., Any]:
    """A user's function as it traces now. The package's own need no tracing."""
    return function if is_built_in(function) else Traced.of(function, *examples, subject=subject)


class _Code:
    """Under a user's own ``jax.jit`` it is the same function only while its variables are."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.variables: list[Any] = []
        with suppress(TypeError, ValueError):  # not a Python function, or a variable is unset
            seen = inspect.getclosurevars(getattr(function, "func", function))
            self.variables = [*seen.nonlocals.values(), *seen.globals.values()]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Code) or self.function != other.function:
            return False
        return all(map(operator.is_, self.variables, other.variables))

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Code, (self.function,)


@dataclass(frozen=True)
class _Skeleton:
    """An equinox module without its arrays."""

    rest: Any

    def __call__(self, arrays: PyTree, *arguments: Any) -> Any:
        return eqx.combine(arrays, self.rest)(*arguments)
