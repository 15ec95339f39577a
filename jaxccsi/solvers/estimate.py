"""What stages hand to one another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from jaxccsi.errors import InputError
from jaxccsi.geometry import Grid
from jaxccsi.measurements import Measurements
from jaxccsi.operators.assembly import Setup
from jaxccsi.phantoms import Image
from jaxccsi.problem import Problem
from jaxccsi.shapes import Contrast
from jaxccsi.solvers import prediction
from jaxccsi.solvers.leg import Leg
from jaxccsi.solvers.run import Run


@dataclass(frozen=True)
class Estimate:
    """The problem being solved, which may have only some of the frequencies, and the image so far.

    ``given`` is the problem that the user gave, and ``adapt`` what may change about its grid.
    """

    problem: Problem
    given: Problem
    adapt: str
    image: Image | None = None
    reason: str = ""
    known_misfit: float | None = None  # of this image in this problem
    accepted_misfit: float = 0.0  # what the last FirstToFit settled for

    @property
    def contrast(self) -> Contrast | None:
        if self.image is None:
            return None
        return self.problem.contrast(self.image.permittivity.T, self.image.conductivity.T)

    @property
    def data(self) -> Measurements:
        """All the measurements, whichever frequencies the problem has now."""
        return self._require_setup().data

    def misfit(self) -> float:
        """The relative misfit of a forward solve on the image; 1 before there is an image."""
        if self.known_misfit is not None:
            return self.known_misfit
        if (contrast := self.contrast) is None:
            return 1.0
        return prediction.overall_misfit(self.problem, contrast)

    def after(self, leg: Leg, misfit: float | None = None) -> Estimate:
        """The estimate that a finished loop leaves."""
        return replace(self, image=leg.image, reason=leg.reason, known_misfit=misfit)

    def on(
        self, grid: Grid | None = None, frequencies: tuple[float, ...] | None = None
    ) -> Estimate:
        """The same estimate on another grid, or at other frequencies."""
        grid, frequencies = grid or self.problem.grid, frequencies or self.problem.frequencies
        if (grid, frequencies) == (self.problem.grid, self.problem.frequencies):
            return self
        problem = self.given
        if (grid, frequencies) != (problem.grid, problem.frequencies):
            problem = Problem.from_setup(self._require_setup().at(np.array(frequencies)), grid)
        image = self.image and _resample(self.image, self.problem, problem)
        return replace(self, problem=problem, image=image, known_misfit=None)

    def _require_setup(self) -> Setup:
        if (setup := self.given.setup) is None:
            raise InputError(
                "A problem made from matrices cannot change its grid or frequencies. "
                "Use a named method, or a Pipeline of ContrastSource and GaussNewton stages."
            )
        return setup


Stage = Callable[[Estimate, Run], Estimate]


def _resample(image: Image, old: Problem, new: Problem) -> Image:
    """Interpolate the contrast, which is zero beyond the old domain."""
    if new.grid == old.grid:
        return image
    before, after = (problem.image(np.zeros(problem.grid.shape)) for problem in (old, new))  # type: ignore[arg-type]
    rows = (new.grid.y - old.grid.y[0]) / old.grid.cell
    columns = (new.grid.x - old.grid.x[0]) / old.grid.cell
    points = np.meshgrid(rows, columns, indexing="ij")
    layers = []
    for name, least in (("permittivity", 1.0), ("conductivity", 0.0)):
        values = getattr(image, name)
        excess = values - getattr(before, name)
        excess = map_coordinates(excess, points, order=1, mode="grid-constant")
        layers.append((getattr(after, name) + excess).clip(min=min(least, values.min())))
    return Image(new.grid, *layers)
