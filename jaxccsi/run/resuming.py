"""The settings of a run as plain data, and whether it may go on from a checkpoint.

The texts are part of the file format. They spell out the names of classes and fields, which
``tests/stored_settings.txt`` therefore pins.
"""

import dataclasses
import hashlib
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.files import about
from jaxccsi.base.parallel import gathered
from jaxccsi.base.tracing import ADDRESS
from jaxccsi.base.version import __version__
from jaxccsi.forward.contrast import Spectrum
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.instrument.calibration import Arc
from jaxccsi.instrument.ports import Ports
from jaxccsi.run import checkpoints
from jaxccsi.run.checkpoints import Checkpoint
from jaxccsi.run.record import Cause, Segment, Setting, Stop
from jaxccsi.scene.image import Image
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.solvers.method import Method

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


# These may change when a run is resumed, since they do not alter the path that it has taken.
FREE = {"iterations", "stop", "shard", "input"}
OPTIONAL = ("enclosure_m", "antenna_model", "material", "basis")  # absent where they do not apply
SINCE_0_3 = {"keywords"}  # an earlier checkpoint cannot tell whether they have changed
VERSIONS = f"jaxccsi {__version__} and JAX {jax.__version__}"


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


def restore(path: Path | None, settings: dict[str, Setting], iterations: int | None) -> Checkpoint:
    """The checkpoint to go on from. If ``auto`` has changed since, only its image is kept."""
    if path is None or not path.exists():
        raise InputError(
            f"There is no checkpoint to resume ({path}). Name the run's own, or start afresh."
        )
    saved = checkpoints.read(path)
    before = saved.record.settings
    free = FREE | (SINCE_0_3 - set(before))
    names = [name for name in (*settings, *OPTIONAL) if name not in free]
    changed = [name for name in names if not _agree(before.get(name), settings.get(name))]
    with about(path):
        if iterations is not None and len(saved.record.cost) > iterations:
            raise InputError(
                f"It is already at iteration {len(saved.record.cost)}. Ask for at least as many."
            )
        # Another release of auto may also have chosen another grid to start from.
        chosen = {"initial_grid"} if settings["adapt"] != "nothing" else set()
        if set(changed) - chosen == {"method_settings"} and _is_another_auto(before, settings):
            return _inherited(saved, path)
        for name in changed:
            other = (
                f"other settings: {name} was {before.get(name)}, and is now {settings.get(name)}"
            )
            raise InputError(
                f"This checkpoint is from {'other data' if name == 'data_digest' else other}. "
                "Resume with the original data and settings, or start afresh under another name."
            )
    return saved


def require_same_functions(saved: Segment, now: Segment) -> None:
    """Other versions may trace the same function otherwise, so then a difference proves nothing."""
    if not (saved.functions and now.functions):
        return
    if saved.functions["digest"] == now.functions["digest"]:
        return
    if (versions := saved.functions["traced_by"]) == VERSIONS:
        raise InputError(
            "This checkpoint is from other settings: a term, a prox, an operator or an optimizer "
            "of yours has changed, or a value that it reads. Restore it, or start afresh."
        )
    warnings.warn(
        f"The checkpoint is from {versions}, so it cannot tell whether your own functions are "
        "still the same. If you have changed one, start afresh.",
        QualityWarning,
        stacklevel=2,
    )


def _is_another_auto(before: dict[str, Setting], now: dict[str, Setting]) -> bool:
    """The bounds are the user's part of ``auto``; all else comes with the release."""
    old, new = (
        set(re.findall(r"Bounds\(.*?\)\)", str(s["method_settings"]))) for s in (before, now)
    )
    return now["method"] == "auto" and old == new


def _inherited(saved: Checkpoint, path: Path) -> Checkpoint:
    warnings.warn(
        f"The stages of auto have changed since {path} was written, so the run continues from its "
        "image. The result may differ slightly from that of an unbroken run.",
        QualityWarning,
        stacklevel=5,
    )
    image = Image(**{f.name: getattr(saved.record, f.name) for f in dataclasses.fields(Image)})
    segments = [replace(segment, inherited=True) for segment in saved.segments]
    segments[-1] = replace(segments[-1], stop=Stop(Cause.INTERRUPTED, ""), image=image, state=[])
    return saved._replace(segments=segments)


def _agree(before: Setting | None, now: Setting | None) -> bool:
    """Fitted numbers differ in their last digits from one machine to the next."""
    if isinstance(before, float) and isinstance(now, float):
        return math.isclose(before, now, rel_tol=1e-6)
    return before == now


def as_first_built(problem: Problem, grid_is_free: bool, path: Path | None) -> Problem | None:
    """The problem with the defaults of the release that wrote the checkpoint, where they differ."""
    if path is None or not path.exists() or (setup := problem.setup) is None:
        return None
    record = checkpoints.read(path).record
    before, grid = record.settings, problem.grid
    if setup.ports and setup.ports.data and before.get("calibration") == describe(Arc(0.0)):
        data, liquid = setup.ports.data, setup.ports.data.background
        plain: dict[str, Any] = {
            "calibration": Arc(0.0),
            "ports": None,
            "weights": None,
            "is_new": False,
        }
        setup = replace(
            setup, data=data, background=Phantom((), liquid), spectrum=Spectrum.of(data), **plain
        )  # type: ignore[arg-type]
    elif setup.ports and setup.ports.data and setup.data.spreads and "antenna_model" not in before:
        given = setup.ports.data
        if given.antenna_model is None:  # the model was not yet a choice
            ports = replace(Ports().fit(replace(given, antenna_model="line")), data=given)
            rest = setup.tolerance, None, None, "subcell" if setup.subcell else "paper"
            setup = Setup.of(given, setup.solver, str(before["precision"]), ports, None, *rest)
    if grid_is_free and before.get("initial_grid") == str(record.grid) != str(grid):
        grid = record.grid
    unchanged = grid is problem.grid and setup.ports is (problem.setup or setup).ports
    return None if unchanged else Problem.from_setup(setup, grid)
