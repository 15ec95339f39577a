"""Check the shapes and dtypes in the package's annotations, on every call that the tests make.

jaxtyping does the matching. Other annotations are left to mypy. NumPy and JAX arrays count alike.
"""

import functools
import inspect
import types
import typing

import jaxtyping


def checked(function):
    signature = inspect.signature(function)

    @functools.cache
    def hints():
        found = {name: p.annotation for name, p in signature.parameters.items()}
        found["return"] = signature.return_annotation
        return {name: _resolved(hint, function.__globals__) for name, hint in found.items()}

    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            _check(name, value, hints()[name])
        result = function(*arguments, **keywords)
        _check("the result", result, hints()["return"])
        return result

    return wrapper


def _resolved(hint, namespace):
    try:
        return eval(hint, namespace) if isinstance(hint, str) else hint
    except NameError:  # imported for mypy only
        return None


def _check(name, value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is tuple and isinstance(value, tuple) and ... not in parts:
        for item, part in zip(value, parts, strict=False):
            _check(name, item, part)
    elif hasattr(value, "dtype"):
        options = parts if origin in (typing.Union, types.UnionType) else [hint]
        arrays = [_of_any_library(option) for option in options if hasattr(option, "dim_str")]
        if arrays and not any(isinstance(value, array) for array in arrays):
            raise TypeError(f"{name} is {value.dtype}{value.shape}, not {hint}")


@functools.cache
def _of_any_library(hint):
    return hint.dtype[typing.Any, hint.dim_str]


def install():
    jaxtyping.install_import_hook("jaxccsi", "tests.shape_checks.checked")
