"""The contents of a result, apart from its files and its figure."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, SolverError
from jaxccsi.instrument.ports import PortFit
from jaxccsi.run.region_fit import RegionFit
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import Medium, split_permittivity
from jaxccsi.scene.measurements import Samples
from jaxccsi.scene.phantoms import Phantom

if TYPE_CHECKING:
    from jaxccsi.forward.problem import Fields


Records = Float[np.ndarray, "_iteration _name"]


Setting = str | int | float
Pixels = Float[np.ndarray, "*pixel"]
LAYERS = {  # the optional ones, with their units
    "permittivity_std": "1",
    "conductivity_std": "S/m",
    "permittivity_change": "1",
    "conductivity_change": "S/m",
    "permittivity_change_std": "1",
    "conductivity_change_std": "S/m",
    "point_spread": "1",
    "indicator": "1",
}
PLACES_ONLY = "This image shows places, not materials: where echoes come from, from 0 to 1."
History = Float[np.ndarray, " iteration"]


ROUNDING = 1e-5  # a background may have been kept in single precision


class Cause(StrEnum):
    """Why a loop or a run ended. The values are stored in files."""

    ITERATIONS = "iterations"  # those that the user asked for
    RULE = "rule"
    STAGE_LIMIT = "stage limit"
    CONVERGED = "converged"
    STALLED = "stalled"  # no step lowered the cost, though it is not known to be stationary
    INTERRUPTED = "interrupted"
    UNFINISHED = "unfinished"  # the checkpoint of a run that was still going
    FINISHED = "finished"  # a stage without a loop, or the checkpoint of a whole run


class Stop(NamedTuple):
    cause: Cause
    reason: str  # for people to read


@dataclass
class Segment:
    """A loop's history, and its image once it is over or its state until then."""

    solver: str
    shape: tuple[int, ...]  # of its grid
    names: list[str]
    records: Records
    stop: Stop | None = None
    image: Image | None = None
    state: list[np.ndarray] = field(default_factory=list)
    inherited: bool = False  # from other stages, whose image this run started from
    functions: dict[str, str] | None = None  # the digest of a user's, and the versions that took it

    @property
    def label(self) -> str:
        return f"{self.solver} on {' × '.join(map(str, self.shape))}"

    @property
    def done(self) -> int:
        return len(self.records)

    def column(self, name: str) -> Float[np.ndarray, " iteration"]:
        """One value's history; NaN if this loop does not have it."""
        if name not in self.names:
            return np.full(self.done, np.nan)
        return self.records[:, self.names.index(name)]

    def extend(self, records: Records) -> None:
        """Append the loop's own values, which must be finite. Further columns start as NaN."""
        if len(broken := np.argwhere(~np.isfinite(records))):
            first = broken[0, 0]
            names = ", ".join(self.names[column] for row, column in broken if row == first)
            raise SolverError(
                f"A non-finite value appeared at iteration {self.done + first + 1}, in: {names}. "
                "If you added a term, check that it and its gradient are finite, also where the "
                "contrast is zero. Otherwise bound the contrast, lower the learning rate, or use "
                "double precision."
            )
        padding = np.full((len(records), len(self.names) - records.shape[1]), np.nan)
        self.records = np.vstack([self.records, np.hstack([records, padding])])


class Verdict(StrEnum):
    """Whether to trust an image. The values are stored in files."""

    PLAUSIBLE = "plausible"  # all the evidence agrees with it
    UNCERTAIN = "uncertain"  # some of it does not
    FALSE = "false"  # it does not explain the data, and the instrument is not to blame


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """Whether to trust an image: a full forward solve on it, against the measurements.

    Attributes:
        misfit, noise: Relative to the scattered field, per frequency. ``noise`` is NaN if the data
            do not tell it.
        measured, predicted, mask: The calibrated scattered field, as (frequency, source, receiver).
        likely_false: Whether the ``verdict`` is ``FALSE``.
        warnings: What was warned of.
        doubts: Why the image is not plausible, each with its evidence and a remedy.
        findings: The faults of the scan that were allowed for, such as a drift.
        uncertain: Whether the ``verdict`` is ``UNCERTAIN``.
        evidence: The figures behind the verdict, by name.
        rivals: The other explanations that ``auto`` tried, and how much worse each scored.
    """

    misfit: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    measured: Samples
    predicted: Samples
    mask: Bool[np.ndarray, "frequency source receiver"]
    likely_false: bool
    warnings: tuple[str, ...]
    uncertain: bool = False
    evidence: dict[str, float] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()
    rivals: dict[str, float] = field(default_factory=dict)

    @property
    def remarks(self) -> tuple[str, ...]:
        """Internal."""
        return *self.findings, *self.doubts

    @property
    def verdict(self) -> Verdict:
        if self.likely_false:
            return Verdict.FALSE
        return Verdict.UNCERTAIN if self.uncertain else Verdict.PLAUSIBLE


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
    reference_frequency: float | None = None
    calibration: PortFit | None = None
    permittivity_std: Pixels | None = None
    conductivity_std: Pixels | None = None
    permittivity_change: Pixels | None = None
    conductivity_change: Pixels | None = None
    point_spread: Pixels | None = None
    indicator: Pixels | None = None
    regions: RegionFit | None = None
    notes: tuple[str, ...] = ()
    permittivity_change_std: Pixels | None = None
    conductivity_change_std: Pixels | None = None
    variables: dict[str, Any] = field(default_factory=dict)

    @property
    def run_name(self) -> str:
        """Internal. The same for a checkpoint and for every result that it goes on to."""
        names = "data_digest", "method", "method_settings", "initial_grid"
        return " ".join(str(self.settings.get(name)) for name in names)

    @property
    def contrast(self) -> Complex[np.ndarray, "*cell"]:
        """χ at the lowest frequency, in the solver's (x, y[, z]) order."""
        return (self.relative(self.frequencies[0]) - self.background).T

    @property
    def layers(self) -> dict[str, Pixels]:
        """The maps that tell something, by name."""
        names = [*["permittivity", "conductivity"] * (self.indicator is None), *LAYERS]
        return {name: layer for name in names if (layer := getattr(self, name)) is not None}

    def error(self, truth: Phantom | Image | ArrayLike) -> float:
        """The paper's measure, (23): ‖χ − χ_true‖/‖χ_true‖ at the highest frequency.

        χ is the contrast against the background with its known objects, which ``truth`` may repeat
        or leave out. A dispersive image is compared at its reference frequency.

        Args:
            truth: A phantom, an image on any grid, or an (x, y[, z]) array like ``contrast``.
        """
        if self.indicator is not None:
            raise InputError(f"{PLACES_ONLY} It has no error against a phantom; compare its peak.")
        if not isinstance(truth, Phantom | Image):
            return self._error_against_array(np.asarray(truth))
        truth = truth if isinstance(truth, Phantom) else Phantom([truth])
        permittivity = float(self.settings.get("background_permittivity", 1.0))
        medium = Medium(permittivity, float(self.settings.get("background_conductivity", 0.0)))
        background, lowest, frequency = self.background, *self.frequencies[[0, -1]]
        if dispersion := self.dispersion:
            curves, maps = (
                array[: dispersion.known] for array in (dispersion.curves, dispersion.maps)
            )
            relaxation = dispersion._replace(curves=curves, maps=maps).at(lowest)
            background, frequency = background - relaxation, dispersion.reference
        known = Image(self.grid, *split_permittivity(background, lowest))
        return _error_against(self, known, truth, medium, frequency)

    def _error_against_array(self, truth: np.ndarray) -> float:
        if truth.shape != self.grid.shape or truth.dtype.kind not in "fciu" or not truth.any():
            raise InputError(
                f"Give the true contrast as an array of shape {self.grid.shape}, x first and not "
                f"all zero, not {truth.shape}. problem.image turns maps into an image."
            )
        loss = 1.0 if self.dispersion else self.frequencies[0] / self.frequencies[-1]
        error, size = (
            np.linalg.norm(x.real + 1j * loss * x.imag) for x in (self.contrast - truth, truth)
        )
        return float(error / size)

    def __repr__(self) -> str:
        return f"Result({self.grid}; {len(self.cost)} iterations; {self.stop_reason})"


def _error_against(
    image: Image, known: Image, truth: Phantom, medium: Medium, frequency: float
) -> float:
    """(23): ‖χ − χ_true‖/‖χ_true‖, both against the ``known`` objects in their ``medium``.

    Those are known only as cell averages, so a phantom that repeats them would count their edges
    twice. A cell that its first shapes explain is therefore painted from the phantom alone.
    """

    def painted(*shapes: object) -> Complex[np.ndarray, "*pixel"]:
        return Phantom(shapes, medium).image(image.grid, frequency).relative(frequency)  # type: ignore[arg-type]

    background, shapes = known.relative(frequency), truth.shapes
    repeated = np.zeros(background.shape, bool)
    for count in range(len(shapes) + 1):
        same = np.isclose(first := painted(*shapes[:count]), background, ROUNDING, 0)
        background, repeated = np.where(same, first, background), repeated | same
        if repeated.all():
            break
    true = painted(*shapes)
    true = true if repeated.all() else np.where(repeated, true, painted(known, *shapes))
    if np.allclose(true, background, ROUNDING, 0):
        raise InputError(
            "The phantom has no contrast inside the image, so there is no error to measure."
        )
    difference = image.relative(frequency) - true
    return float(np.linalg.norm(difference) / np.linalg.norm(true - background))
