"""A user's functions as pytrees, so that a method can be an argument of ``jax.jit``.

``jax.jit`` takes a function that it has seen before for the same, though a global that it reads may
have changed. It takes a new one for another, though it may compute the same.
"""

from __future__ import annotations

import hashlib
import inspect
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxccsi.base.arrays import is_traced
from jaxccsi.base.errors import InputError, is_about_tracing
from jaxccsi.base.parallel import gathered

ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")  # in a repr, and different in every process
WITH_OWN_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclass(frozen=True, eq=False)
class Graph:
    """A traced program. Two are equal if they compute the same from the same constants."""

    jaxpr: Any = field(repr=False)
    takes: tuple[bool, ...] = field(repr=False)  # which leaves of the arguments are its inputs
    output: PyTree = field(repr=False)  # shapes in place of arrays
    digest: str  # the same in every process
    opaque: list[Any] = field(repr=False)  # what no trace looks into, such as calls to the host

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph) or (self.digest, self.takes) != (other.digest, other.takes):
            return False
        try:
            return self.opaque == other.opaque
        except (TypeError, ValueError):  # some hold arrays
            return False

    def __hash__(self) -> int:
        return hash(self.digest)


class Traced(eqx.Module):
    """A function as a pytree: the arrays that it closed over are leaves, and the rest is static."""

    constants: list[Array]
    graph: Graph = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: PyTree, subject: str) -> Traced:
        """Shapes may stand for the arrays in ``examples``. ``subject`` names it in errors."""
        try:
            closed, shapes, rest = eqx.filter_make_jaxpr(lambda *arguments: function(*arguments))(
                *examples
            )
        except Exception as error:
            if not is_about_tracing(error):
                raise
            raise InputError(
                f"{subject} cannot be traced. Write it with jax.numpy, and with jnp.where in place "
                "of if. Call NumPy or scikit-image through jax.pure_callback."
            ) from error
        takes = tuple(_is_shaped(leaf) for leaf in jax.tree.leaves(examples))
        output = eqx.combine(shapes, rest)
        parts = [*_contents(closed.jaxpr), *_within(jax.tree.flatten(output)[::-1])]
        if rules := [part for part in parts if isinstance(part, _Rule)]:
            parts = [part for part in parts if not isinstance(part, _Rule)]
            parts += _derivative(closed.jaxpr) or rules
        opaque = [part for part in parts if not isinstance(part, str)]
        return cls(list(closed.consts), Graph(closed.jaxpr, takes, output, _digest(parts), opaque))

    def __call__(self, *arguments: PyTree) -> PyTree:
        graph = self.graph
        leaves = zip(jax.tree.leaves(arguments), graph.takes, strict=True)
        inputs = (leaf for leaf, is_taken in leaves if is_taken)
        outputs = iter(jax.core.eval_jaxpr(graph.jaxpr, self.constants, *inputs))
        return jax.tree.map(lambda leaf: next(outputs) if _is_shaped(leaf) else leaf, graph.output)


def fingerprint(tree: PyTree) -> str:
    """Of the traced functions in a pytree, with their constants; empty if there are none."""
    found = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    parts = [(node.graph.digest, node.constants) for node in found if isinstance(node, Traced)]
    return _digest(list(_within(parts))) if parts else ""


def require_values(tree: PyTree) -> None:
    """Raise what NumPy would for a traced leaf, before anything is compiled for it."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            raise jax.errors.TracerArrayConversionError(leaf)


def concrete(tree: PyTree) -> PyTree | None:
    """Its values, which a plain ``jax.grad`` knows. None under ``jit`` or ``vmap``."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    is_known = all(value is not None for value in values) and not is_traced(_any_result(0))
    return jax.tree.unflatten(structure, values) if is_known else None


_any_result = jax.jit(lambda value: value + 1)  # it is traced within any jit


class _Rule:
    """Stands for a custom derivative, which a trace holds as code. It equals no other."""


def _contents(jaxpr: Any) -> Iterator[Any]:
    """All that decides what a jaxpr computes: as text, or as itself where text does not tell."""
    numbers: dict[Any, int] = {}

    def named(variables: list[Any]) -> Iterator[Any]:
        for variable in variables:
            yield (
                f"{variable.aval.dtype}{variable.aval.shape}"
                if hasattr(variable.aval, "dtype")
                else "token"
            )
            if isinstance(variable, Literal):
                yield from _within(np.asarray(variable.val))
            else:
                yield f"v{numbers.setdefault(variable, len(numbers))}"

    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        if equation.primitive.name in WITH_OWN_RULES:
            yield from (_Rule(), *_within(equation.params["call_jaxpr"]))
        else:
            yield from _within([item for item in equation.params.items() if item[0] != "name"])
    yield from named(jaxpr.outvars)


def _within(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _contents(getattr(value, "jaxpr", value))
        yield from _within(getattr(value, "consts", ()))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _within(item)
        yield ";"
    elif isinstance(value, jax.core.Tracer):
        yield object()  # its value is unknown, so it equals no other
    elif eqx.is_array(value):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        values = np.asarray(gathered(jax.random.key_data(value) if is_key else value))
        yield hashlib.sha256(values.tobytes()).hexdigest()
    else:
        yield value if callable(value) else repr(value)


def _derivative(jaxpr: Any) -> list[Any]:
    """The contents of the reverse pass, in which custom rules show; none if it has none."""

    def pulled_back(constants: list[Array], inputs: list[Array]) -> PyTree:
        def run(constants: list[Array], inputs: list[Array]) -> list[Array]:
            return eqx.filter(jax.core.eval_jaxpr(jaxpr, constants, *inputs), eqx.is_inexact_array)

        outputs, pull_back = jax.vjp(run, constants, inputs)
        return eqx.filter(pull_back(outputs), eqx.is_inexact_array)

    shapes = (
        [_shape(variable.aval) for variable in side] for side in (jaxpr.constvars, jaxpr.invars)
    )
    try:
        closed = jax.make_jaxpr(pulled_back)(*shapes)
    except (TypeError, ValueError, NotImplementedError):  # a prox need not be differentiable
        return []
    return [part for part in _within(closed) if not isinstance(part, _Rule)]


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype, weak_type=value.weak_type)


def _is_shaped(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _digest(parts: list[Any]) -> str:
    text = ADDRESS.sub("", " ".join(map(str, parts)))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """The arrays in a ``Partial`` or an equinox module become leaves."""
    if isinstance(function, eqx.Module):
        arrays, rest = eqx.partition(function, eqx.is_array)
        return Partial(_Skeleton(rest), arrays)
    wrapped = function if isinstance(function, Partial) else Partial(function)
    if is_built_in(wrapped) or isinstance(wrapped.func, _Code | _Skeleton):
        return wrapped
    return Partial(
        _Code(wrapped.func if wrapped is function else function), *wrapped.args, **wrapped.keywords
    )


class Stepped(eqx.Module):
    """A user's function with a parameter ``step``, and the count of steps that it is given."""

    function: Callable[..., Any]  # it takes the count last
    step: Any = 0

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, jnp.asarray(self.step, jnp.int32))


def with_step(function: Callable[..., Any], given: int) -> Callable[..., Any]:
    """``as_pytree``, for a function that may ask for the step beyond its ``given`` arguments.

    A ``step`` with a default of its own, such as 0.1, is a setting and no count.
    """
    if isinstance(function, Stepped):
        return function
    with suppress(TypeError, ValueError):  # it has no signature
        parameters = inspect.signature(function).parameters
        default = parameters["step"].default if "step" in list(parameters)[given:] else "none"
        if default is inspect.Parameter.empty or default is None or repr(default) == "0":
            return Stepped(Partial(_step_by_name, as_pytree(function)))
    return as_pytree(function)


def _step_by_name(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments[:-1], step=arguments[-1])


def at_step(tree: PyTree, step: Any) -> PyTree:
    """With this count for every function that asks for it."""

    def told(node: Any) -> Any:
        return Stepped(node.function, step) if _is_stepped(node) else node

    return jax.tree.map(told, tree, is_leaf=_is_stepped)


def asks_for_step(tree: PyTree) -> bool:
    return any(map(_is_stepped, jax.tree.leaves(tree, is_leaf=_is_stepped)))


def _is_stepped(node: Any) -> bool:
    return isinstance(node, Stepped)


def is_built_in(function: Callable[..., Any]) -> bool:
    """Whether it is one of the package's own terms, which read nothing but their arguments."""
    return str(getattr(getattr(function, "func", None), "__module__", "")).startswith(
        "jaxccsi.cost"
    )


def traced(function: Callable[..., Any], *examples: PyTree, subject: str) -> Callable[..., Any]:
    """A user's function as it traces now. The package's own need no tracing."""
    if isinstance(function, Stepped):
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return Stepped(Traced.of(function.function, *examples, count, subject=subject))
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

    def __call__(self, arrays: PyTree, *arguments: Any, **keywords: Any) -> Any:
        return eqx.combine(arrays, self.rest)(*arguments, **keywords)


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], state: PyTree) -> PyTree:
    """``lax.while_loop``. Outside of any trace it is Python's, so the body may use the host."""
    if is_traced(state):
        return lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def select(condition: Any, first: PyTree, second: PyTree) -> PyTree:
    """One of two pytrees, by a condition that may be traced."""
    if is_traced(condition):
        return jax.tree.map(partial(jnp.where, condition), first, second)
    return first if condition else second
