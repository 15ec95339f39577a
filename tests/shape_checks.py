"""Check the shapes and dtypes in the package's annotations, on every call that the tests make.

jaxtyping does the matching. Other annotations are left to mypy. NumPy and JAX arrays count alike.
"""

import collections
import functools
import inspect
import types
import typing

import jaxtyping

_Form = collections.namedtuple("_Form", "dtype shape")


def checked(function):
    signature = inspect.signature(function)
    positional = [name for name, p in signature.parameters.items() if p.kind < p.VAR_POSITIONAL]

    @functools.cache
    def hints():
        found = {name: p.annotation for name, p in signature.parameters.items()}
        found["return"] = signature.return_annotation
        return {name: _resolved(hint, function.__globals__) for name, hint in found.items()}

    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        for name, value in (*zip(positional, arguments, strict=False), *keywords.items()):
            _check(name, value, hints().get(name))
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
    if isinstance(value, tuple):
        if typing.get_origin(hint) is tuple and ... not in (parts := typing.get_args(hint)):
            for item, part in zip(value, parts, strict=False):
                _check(name, item, part)
    elif hasattr(value, "dtype"):
        arrays = _arrays_in(hint)
        if arrays and not _matches(arrays, _Form(value.dtype, value.shape)):
            raise TypeError(f"{name} is {value.dtype}{value.shape}, not {hint}")


@functools.cache
def _arrays_in(hint):
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options = typing.get_args(hint) if is_union else [hint]
    return tuple(own.dtype[typing.Any, own.dim_str] for own in options if hasattr(own, "dim_str"))


@functools.cache
def _matches(arrays, form):
    return isinstance(form, arrays)


def install():
    jaxtyping.install_import_hook("jaxccsi", "tests.shape_checks.checked")
