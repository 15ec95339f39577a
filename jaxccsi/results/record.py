"""The contents of a result, apart from its files and its figure."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxccsi.results.leg import Cause
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.measurements import Samples
from jaxccsi.scene.phantoms import Phantom

if TYPE_CHECKING:
    from jaxccsi.model.problem import Fields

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
class Record(Image):
    frequencies: Float[np.ndarray, " frequency"]
    background: Complex[np.ndarray, "*pixel"]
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
    solvers: tuple[str, ...] = ()
    stop_cause: Cause = Cause.FINISHED

    @property
    def contrast(self) -> Complex[np.ndarray, "*cell"]:
        """χ at the lowest frequency, in the solver's (x, y) order."""
        return (self.relative(self.frequencies[0]) - self.background).T

    def error(self, truth: Phantom) -> float:
        """The paper's measure: ‖χ − χ_true‖/‖χ_true‖ at the highest frequency."""
        permittivity = float(self.settings.get("background_permittivity", 1.0))
        medium = Medium(permittivity, float(self.settings.get("background_conductivity", 0.0)))
        return Phantom(truth.shapes, medium).error(self, self.frequencies[-1])

    def __repr__(self) -> str:
        return f"Result({self.grid}; {len(self.cost)} iterations; {self.stop_reason})"
