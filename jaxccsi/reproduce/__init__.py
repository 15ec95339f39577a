"""The paper's experiments, built on the public API alone."""

from collections.abc import Sequence
from pathlib import Path

import jaxccsi as cs
from jaxccsi.reproduce.experiments import EXPERIMENTS
from jaxccsi.reproduce.lab import Lab


def files(names: Sequence[str]) -> list[str]:
    """The names of the figures and tables that these experiments make."""
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise cs.InputError(
            f"There is no experiment {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}."
        )
    figures = [f"{own}.png" for name in names for own in EXPERIMENTS[name].figures or [name]]
    return figures + [f"{name}.md" for name in names]


def prepare(folder: Path, *, quick: bool = False, fresnel: Path | None = None) -> Lab:
    """The lab in a folder. Its experiments write only into its ``runs``."""
    if fresnel is not None and not fresnel.is_dir():
        raise cs.InputError(
            f"{fresnel} is not a folder. Name the one that holds the Fresnel files."
        )
    lab = Lab(folder / "quick" if quick else folder, quick, fresnel)
    try:
        lab.runs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cs.InputError(
            f"Cannot make {lab.runs}: {error.strerror}. Choose another folder."
        ) from None
    return lab
