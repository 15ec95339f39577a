"""The settings of a run as plain data, and whether it may go on from a checkpoint."""

import dataclasses
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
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
from jaxccsi.base.version import NEWEST_VERSION, __version__
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.setup import Setup
from jaxccsi.run import checkpoints
from jaxccsi.run.checkpoints import Checkpoint
from jaxccsi.run.migrations import HASHED_SINCE
from jaxccsi.run.record import Cause, Segment, Setting, Stop
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import Measurements

# These may change when a run is resumed, since they do not alter the path that it has taken.
FREE = {"iterations", "stop", "shard", "input"}
OPTIONAL = ("enclosure_m", "antenna_model", "material", "basis")  # absent where they do not apply
VERSIONS = f"JAX {jax.__version__}"


def describe(value: Any) -> str:
    """As JSON, which is the same in every process and names no class."""
    return json.dumps(_plain(value), ensure_ascii=False)


def _plain(value: Any) -> Any:
    """Arrays appear as their hash, and functions by name. What a term computes is hashed apart."""
    if hasattr(value, "dtype"):
        array = np.asarray(gathered(value))
        return _plain(array.item()) if array.ndim == 0 else _hash(array.tobytes())
    if isinstance(value, bytes):
        return _hash(value)
    if isinstance(value, Measurements):
        return hash_of(value)
    if isinstance(value, Image):  # a result counts by its image alone
        return [str(value.grid), _plain(value.permittivity), _plain(value.conductivity)]
    if isinstance(value, partial):
        return [
            _plain(value.func),
            *map(_plain, value.args),
            *[_plain(value.keywords)] * bool(value.keywords),
        ]
    if is_dataclass(value) and not isinstance(value, type):
        # Rules for stopping may change when a run is resumed.
        names = (field.name for field in dataclasses.fields(value) if field.name != "stop")
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(key): _plain(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if callable(value):
        return getattr(value, "__name__", "function")
    return value if isinstance(value, int | float | None) else ADDRESS.sub("", str(value))


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def hash_of(data: Measurements) -> str:
    """Of all that the measurements tell about their target."""
    antennas = (
        data.transmitters,
        data.receivers,
        data.transmitter_directions,
        data.receiver_directions,
    )
    # The last digits of smoothed fields depend on the machine.
    values = [data.raw_sweep] if data.raw_sweep else [data.scattered, data.incident]
    fields = *values, data.mask, data.total_only
    space = data.background.relative(data.frequencies), data.enclosure, data.antenna_model
    return _hash(describe([data.frequencies, data.polarization, antennas, fields, space]).encode())


def of_problem(problem: Problem) -> dict[str, Setting]:
    settings: dict[str, Setting] = {
        "polarization": problem.polarization,
        "frequencies": ",".join(f"{frequency:.10g}" for frequency in problem.band),
        "precision": "single" if problem.incident.dtype == np.complex64 else "double",
        "initial_grid": str(problem.grid),
    }
    if (setup := problem.setup) is None:
        leaves = jax.tree.leaves((problem.green, problem.receivers))
        arrays = [problem.scattered, problem.incident, *filter(eqx.is_inexact_array, leaves)]
        return settings | {"solver": "dense", "data_digest": _hash(describe(arrays).encode())}
    data, spectrum = setup.data, setup.spectrum
    liquid = data.background.at(spectrum.reference)
    optional = {
        "enclosure_m": data.enclosure,
        "antenna_model": data.spreads and (setup.ports or data).antenna_model,
        "material": "subcell" * problem.subcell,
        "basis": "" if spectrum.is_plain else _plain(spectrum.curves.round(4) + 0),
    }
    # A fit's last digits depend on the machine, so a checkpoint goes by what went into it.
    if setup.ports and setup.ports.data and setup is problem.origin.value:
        data = setup.ports.data
    settings |= {name: value for name, value in optional.items() if value}
    return settings | {
        "solver": setup.solver,
        "phi_tolerance": setup.tolerance,
        "calibration": _calibration(setup),
        "background_permittivity": float(liquid.permittivity),
        "background_conductivity": float(liquid.conductivity),
        "known_objects": describe(setup.background.shapes),
        "source_type": data.source_type,
        "data_digest": hash_of(data),
    }


def _calibration(setup: Setup) -> str:
    if setup.ports:
        return "ports: " + "; ".join(setup.ports.findings)
    chosen = setup.estimated or setup.calibration
    return f"{getattr(chosen, 'kind', 'custom')}: {describe(chosen)}"


def restore(path: Path | None, settings: dict[str, Setting], iterations: int | None) -> Checkpoint:
    """The checkpoint to go on from. Of one from another release, only the image is kept."""
    if path is None or not path.exists():
        raise InputError(
            f"There is no checkpoint to resume ({path}). Name the run's own, or start afresh."
        )
    saved = checkpoints.read(path)
    before = saved.record.settings
    is_current = saved.version == NEWEST_VERSION and before.get("package_version") == __version__
    names = [name for name in (*settings, *OPTIONAL) if name not in FREE]
    if not is_current:  # its other settings may have had other names or defaults
        names = ["polarization", *["data_digest"] * (saved.version >= HASHED_SINCE)]
    with about(path):
        if iterations is not None and len(saved.record.cost) > iterations:
            raise InputError(
                f"It is already at iteration {len(saved.record.cost)}. Ask for at least as many."
            )
        for name in (name for name in names if not _agree(before.get(name), settings.get(name))):
            difference = _difference(name, before.get(name), settings.get(name))
            raise InputError(
                f"This checkpoint is from {difference}. "
                "Resume with the original data and settings, or start afresh under another name."
            )
    return saved if is_current else only_the_image(saved, f"{path} is from another release")


def _difference(name: str, before: Setting | None, now: Setting | None) -> str:
    if name == "data_digest":
        return "other data"
    texts = [str(before), str(now)]
    same = list(itertools.takewhile(lambda pair: pair[0] == pair[1], zip(*texts, strict=False)))
    start = max(len(same) - 60, 0)  # the stages of auto would fill a screen
    old, new = ("..." * bool(start) + text[start : start + 120] for text in texts)
    return f"other settings: {name} was {old}, and is now {new}"


def only_the_image(saved: Checkpoint, reason: str) -> Checkpoint:
    warnings.warn(
        f"{reason}, so the run continues from its image. The result may differ slightly from that "
        "of an unbroken run.",
        QualityWarning,
        stacklevel=5,
    )
    image = Image(**{f.name: getattr(saved.record, f.name) for f in dataclasses.fields(Image)})
    segments = [replace(segment, inherited=True) for segment in saved.segments]
    segments[-1] = replace(segments[-1], stop=Stop(Cause.INTERRUPTED, ""), image=image, state=[])
    return saved._replace(segments=segments)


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


def _agree(before: Setting | None, now: Setting | None) -> bool:
    """Fitted numbers differ in their last digits from one machine to the next."""
    if isinstance(before, float) and isinstance(now, float):
        return math.isclose(before, now, rel_tol=1e-6)
    return before == now
