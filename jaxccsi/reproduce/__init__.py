"""The paper's experiments, built on the public API alone."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jaxccsi as cs
from jaxccsi.reproduce.experiments import EXPERIMENTS
from jaxccsi.reproduce.lab import Lab


def run(
    names: Sequence[str], folder: Path, *, quick: bool = False, fresnel: Path | None = None
) -> Iterator[Path]:
    """Run the named experiments, or all, and yield each file as it is written."""
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise cs.InputError(
            f"There is no experiment {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}."
        )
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
    for name in names or EXPERIMENTS:
        yield from EXPERIMENTS[name](lab)
