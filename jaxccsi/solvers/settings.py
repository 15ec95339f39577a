"""Every setting of a run as plain values, for the result file and to recognize a checkpoint."""

import hashlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxccsi.errors import InputError
from jaxccsi.problem import Problem
from jaxccsi.result import Setting
from jaxccsi.solvers.method import Method

# These may change when a run is resumed, since they do not alter the path that it has taken.
FREE = {"iterations", "stop", "shard", "input"}


def describe(value: Any) -> str:
    """A text that is the same in every process; arrays appear as a digest."""
    if hasattr(value, "shape"):
        array = np.asarray(value)
        return (
            repr(array.item())
            if array.ndim == 0
            else hashlib.sha256(array.tobytes()).hexdigest()[:16]
        )
    if isinstance(value, Method):
        terms = (
            f"{term.name}({describe(term.weight)}{_parameters(term.function)})"
            for term in value.terms
        )
        return f"{value.name}[{', '.join(terms)}; {describe(value.bounds)}; {value.gradients}]"
    if is_dataclass(value):
        members = (
            f"{field.name}={describe(getattr(value, field.name))}" for field in fields(value)
        )
        return f"{type(value).__name__}({', '.join(members)})"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(describe, value))})"
    if isinstance(value, dict):
        return describe(list(value.items()))
    return _function_name(value) if callable(value) else str(value)


def of_problem(problem: Problem) -> dict[str, Setting]:
    settings: dict[str, Setting] = {
        "polarization": problem.polarization,
        "frequencies": ",".join(f"{frequency:.10g}" for frequency in problem.frequencies),
        "precision": "single" if problem.incident.dtype == np.complex64 else "double",
        "initial_grid": str(problem.grid),
    }
    if problem.setup_key is None or (setup := problem.setup) is None:
        operators = [
            getattr(operator, "matrices", None) for operator in (problem.green, problem.receivers)
        ]
        return settings | {
            "solver": "dense",
            "data_digest": describe([problem.scattered, problem.incident, *operators]),
        }
    data = setup.data
    return settings | {
        "solver": setup.solver,
        "phi_tolerance": setup.tolerance,
        "calibration": describe(setup.calibration),
        "background_permittivity": float(data.background.permittivity),
        "background_conductivity": float(data.background.conductivity),
        "known_objects": describe(setup.background.shapes),
        "source_type": data.source_type,
        "data_digest": hashlib.sha256(describe(data).encode()).hexdigest()[:32],
    }


def require_same(saved: dict[str, Setting], present: dict[str, Setting]) -> None:
    for name in (name for name in present if name not in FREE and saved.get(name) != present[name]):
        difference = f"other settings: {name} was {saved.get(name)}, and is now {present[name]}"
        raise InputError(
            f"This checkpoint is from {'other data' if name == 'data_digest' else difference}. "
            "Resume with the original data and settings, or start afresh under another name."
        )


def _parameters(function: Callable[..., Any]) -> str:
    return "".join(f", {describe(argument)}" for argument in getattr(function, "args", ()))


def _function_name(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return _function_name(function.func) + _parameters(function)
    return getattr(function, "__name__", type(function).__name__)
