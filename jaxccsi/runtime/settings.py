"""Every setting of a run as plain values, for the result file and to recognize a checkpoint.

The texts are part of the file format. They spell out the names of classes and fields, which
``tests/stored_settings.txt`` therefore pins.
"""

import hashlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxccsi.core.processes import gathered
from jaxccsi.core.traced import ADDRESS
from jaxccsi.cost.method import Method
from jaxccsi.model.problem import Problem
from jaxccsi.results.record import Setting

# How many of their fields these classes had in 0.1. Later ones show only where they are set.
FIRST_FIELDS = {
    "ContrastSource": 3,
    "FirstToFit": 2,
    "FrequencyContinuation": 6,
    "GaussNewton": 6,
    "Grid": 4,
    "Image": 3,
    "Measurements": 10,
    "Refine": 4,
}


def describe(value: Any) -> str:
    """A text that is the same in every process; arrays appear as a digest."""
    if hasattr(value, "dtype"):
        array = np.asarray(gathered(value))
        return (
            repr(array.item())
            if array.ndim == 0
            else hashlib.sha256(array.tobytes()).hexdigest()[:16]
        )
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:16]
    if isinstance(value, Method):
        terms = (
            f"{term.name}({describe(term.weight)}{_parameters(term.function)})"
            for term in value.terms
        )
        parts = [
            ", ".join(terms),
            describe(value.bounds),
            value.gradients,
            *["prox"] * len(value.proxes),
        ]
        if value.parametrization:
            parts.append(f"contrast{describe(jax.tree.leaves(value.parametrization.start))}")
        return f"{value.name}[{'; '.join(parts)}]"
    if is_dataclass(value):
        return _members(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(describe, value))})"
    if isinstance(value, dict):
        return describe(list(value.items()))
    return _function_name(value) if callable(value) else str(value)


def keywords(value: Any) -> str:
    """Those of each ``functools.partial`` in a stage or a calibration; ``describe`` omits them."""
    if isinstance(value, partial):
        own = describe(dict(sorted(value.keywords.items())))
        return ADDRESS.sub("", own) + keywords(value.func)
    if is_dataclass(value) and not isinstance(value, Method | type):
        value = [getattr(value, own.name) for own in fields(value) if own.name != "stop"]
    return "".join(map(keywords, value)) if isinstance(value, tuple | list) else ""


def of_problem(problem: Problem) -> dict[str, Setting]:
    settings: dict[str, Setting] = {
        "polarization": problem.polarization,
        "frequencies": ",".join(f"{frequency:.10g}" for frequency in problem.frequencies),
        "precision": "single" if problem.incident.dtype == np.complex64 else "double",
        "initial_grid": str(problem.grid),
    }
    if (setup := problem.setup) is None or problem.setup_key is None:
        leaves = jax.tree.leaves((problem.green, problem.receivers))
        operators = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
        return settings | {
            "solver": "dense",
            "data_digest": describe([problem.scattered, problem.incident, *operators]),
        }
    data, spectrum = setup.data, setup.spectrum
    assert spectrum
    liquid = data.background.at(spectrum.reference)
    optional = {
        "enclosure_m": data.enclosure,
        "antenna_model": data.spreads and (setup.ports or data).antenna_model,
        "material": "subcell" * problem.subcell,
        "basis": "" if spectrum.is_plain else describe(spectrum.curves.round(4) + 0),
    }
    # A fit's last digits depend on the machine, so a checkpoint goes by what went into it.
    if setup.ports and setup.ports.data and setup is problem.setup_key.objects[0]:
        data = setup.ports.data
    return (
        settings
        | {name: value for name, value in optional.items() if value}
        | {
            "solver": setup.solver,
            "phi_tolerance": setup.tolerance,
            "calibration": "ports: " + "; ".join(setup.ports.findings)
            if setup.ports
            else describe(setup.estimated or setup.calibration),
            "background_permittivity": float(liquid.permittivity),
            "background_conductivity": float(liquid.conductivity),
            "known_objects": describe(setup.background.shapes),
            "source_type": data.source_type,
            "data_digest": hashlib.sha256(describe(data).encode()).hexdigest()[:32],
        }
    )


def _members(value: Any) -> str:
    """A subclass goes by its most general class of ours, as a result does by ``Image``."""
    ours = (kind for kind in type(value).__mro__[::-1] if kind.__module__.startswith("jaxccsi."))
    owner = next((kind for kind in ours if is_dataclass(kind) and fields(kind)), None)
    members = [(field, describe(getattr(value, field.name))) for field in fields(owner or value)]
    count = FIRST_FIELDS.get(owner.__name__, len(members)) if owner else len(members)
    first = ", ".join(f"{field.name}={text}" for field, text in members[:count])
    later = (
        f"+{place}:{text}"
        for place, (field, text) in enumerate(members[count:], count)
        if field.compare and text != describe(field.default)
    )
    return f"{(owner or type(value)).__name__}({first}){''.join(later)}"


def _parameters(function: Callable[..., Any]) -> str:
    return "".join(f", {describe(argument)}" for argument in getattr(function, "args", ()))


def _function_name(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return _function_name(function.func) + _parameters(function)
    return getattr(function, "__name__", type(function).__name__)
