"""Decide whether, and how, a run may go on from a checkpoint."""

import dataclasses
import re
import warnings
from dataclasses import replace
from pathlib import Path

from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.core.files import about
from jaxccsi.results import checkpoints
from jaxccsi.results.checkpoints import Checkpoint
from jaxccsi.results.leg import Cause, Stop
from jaxccsi.results.record import Setting
from jaxccsi.scene.image import Image

# These may change when a run is resumed, since they do not alter the path that it has taken.
FREE = {"iterations", "stop", "shard", "input"}


def restore(path: Path | None, settings: dict[str, Setting], iterations: int | None) -> Checkpoint:
    """The checkpoint to go on from. If ``auto`` has changed since, only its image is kept."""
    if path is None or not path.exists():
        raise InputError(
            f"There is no checkpoint to resume ({path}). Name the run's own, or start afresh."
        )
    saved = checkpoints.read(path)
    before = saved.record.settings
    changed = [name for name in settings if name not in FREE and before.get(name) != settings[name]]
    with about(path):
        if iterations is not None and len(saved.record.cost) > iterations:
            raise InputError(
                f"It is already at iteration {len(saved.record.cost)}. Ask for at least as many."
            )
        if changed == ["method_settings"] and _is_another_auto(before, settings):
            return _inherited(saved, path)
        for name in changed:
            other = f"other settings: {name} was {before.get(name)}, and is now {settings[name]}"
            raise InputError(
                f"This checkpoint is from {'other data' if name == 'data_digest' else other}. "
                "Resume with the original data and settings, or start afresh under another name."
            )
    return saved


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
        stacklevel=4,
    )
    image = Image(**{f.name: getattr(saved.record, f.name) for f in dataclasses.fields(Image)})
    legs = [replace(leg, inherited=True) for leg in saved.legs]
    legs[-1] = replace(legs[-1], stop=Stop(Cause.INTERRUPTED, ""), image=image, state=[])
    return saved._replace(legs=legs)
