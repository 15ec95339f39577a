"""The part of a run that one loop makes."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxccsi.core.errors import SolverError
from jaxccsi.scene.image import Image

Records = Float[np.ndarray, "_iteration _name"]


class Cause(StrEnum):
    """Why a loop or a run ended. The values are stored in files."""

    ITERATIONS = "iterations"  # those that the user asked for
    RULE = "rule"
    STAGE_LIMIT = "stage limit"
    CONVERGED = "converged"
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
