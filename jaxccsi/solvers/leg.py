"""The part of a run that one loop makes."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxccsi.errors import SolverError
from jaxccsi.phantoms import Image

Records = Float[np.ndarray, "iteration name"]


@dataclass
class Leg:
    """A loop's history, and its image once it is over or its state until then."""

    label: str
    names: list[str]
    records: Records
    reason: str = ""
    image: Image | None = None
    state: list[np.ndarray] = field(default_factory=list)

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
