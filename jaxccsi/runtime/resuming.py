"""Decide whether, and how, a run may go on from a checkpoint."""

import dataclasses
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.core.files import about
from jaxccsi.core.version import __version__
from jaxccsi.model.problem import Problem
from jaxccsi.operators.assembly import Setup
from jaxccsi.physics.calibration import Arc
from jaxccsi.physics.ports.calibrate import Ports
from jaxccsi.physics.spectrum import Spectrum
from jaxccsi.results import checkpoints
from jaxccsi.results.checkpoints import Checkpoint
from jaxccsi.results.record import Setting
from jaxccsi.results.segment import Cause, Segment, Stop
from jaxccsi.runtime.settings import describe
from jaxccsi.scene.image import Image
from jaxccsi.scene.phantoms import Phantom

# These may change when a run is resumed, since they do not alter the path that it has taken.
FREE = {"iterations", "stop", "shard", "input"}
OPTIONAL = ("enclosure_m", "antenna_model", "material", "basis")  # absent where they do not apply
SINCE_0_3 = {"keywords"}  # an earlier checkpoint cannot tell whether they have changed
VERSIONS = f"jaxccsi {__version__} and JAX {jax.__version__}"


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
