"""What an inversion returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxccsi.geometry import Medium
from jaxccsi.measurements import Samples
from jaxccsi.phantoms import Image, Phantom

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxccsi.problem import Fields

Setting = str | int | float
History = Float[np.ndarray, " iteration"]


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """Whether to trust an image: a full forward solve on it, against the measurements.

    ``misfit`` and ``noise`` are relative to the scattered field, per frequency. ``noise`` is NaN
    if the data have too few receivers to estimate it.
    """

    misfit: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    measured: Samples
    predicted: Samples
    mask: Bool[np.ndarray, "frequency source receiver"]
    likely_false: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Image):
    """An image with its history. ``permittivity`` and ``conductivity`` (S/m) are (y, x) arrays.

    Attributes:
        background: The complex relative permittivity without the target, at the lowest frequency.
        cost: The cost after each iteration.
        history: Each term's unweighted value after each iteration, and the monitor's; NaN at the
            iterations that have none.
        stage: For each iteration, its index in ``stages``.
        stop_reason: Why the run ended.
        fields: j, e and χ of a contrast-source run on one device. They are not saved.
        parameters: Those that :func:`minimize` fitted. They are not saved.
    """

    frequencies: Float[np.ndarray, " frequency"]
    background: Complex[np.ndarray, "y x"]
    cost: History
    history: dict[str, History]
    stage: Int[np.ndarray, " iteration"]
    stages: tuple[str, ...]
    stop_reason: str
    seconds: float
    settings: dict[str, Setting] = field(default_factory=dict)
    assessment: Assessment | None = None
    fields: Fields | None = None
    parameters: Any = None

    @property
    def contrast(self) -> Complex[np.ndarray, "x y"]:
        """χ at the lowest frequency, in the solver's (x, y) order."""
        return (self.relative(self.frequencies[0]) - self.background).T

    def error(self, truth: Phantom) -> float:
        """The paper's measure: ‖χ − χ_true‖/‖χ_true‖ at the highest frequency."""
        permittivity = float(self.settings.get("background_permittivity", 1.0))
        medium = Medium(permittivity, float(self.settings.get("background_conductivity", 0.0)))
        return Phantom(truth.shapes, medium).error(self, self.frequencies[-1])

    def plot(self, path: str | Path | None = None, *, overwrite: bool = False) -> Figure:
        """Draw the image, the convergence and the fit to the data; into a file if one is named."""
        from jaxccsi import plotting

        return plotting.show(self) if path is None else plotting.save(self, Path(path), overwrite)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write NetCDF (``.nc``) or export to MATLAB (``.mat``), atomically."""
        from jaxccsi.io import write

        write(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"Result({self.grid}; {len(self.cost)} iterations; {self.stop_reason})"
