"""The imaging grid: which cells are unknown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError
from jaxccsi.scene.layouts import Point, Points

Domain = tuple[float, float, float, float]


@dataclass(frozen=True)
class Grid:
    """``shape = (nx, ny)`` square cells of side ``cell``, from the corner ``(x_min, y_min)``.

    >>> Grid.covering((-0.1, 0.1, 0.0, 0.1), cell=0.01).shape
    (20, 10)
    """

    x_min: float
    y_min: float
    cell: float
    shape: tuple[int, int]

    _stored_as = "Grid(x_min={}, y_min={}, cell={}, shape={})"

    def __post_init__(self) -> None:
        if not (0 < self.cell < math.inf and math.isfinite(self.x_min + self.y_min)):
            raise InputError(f"A grid needs a finite corner and a positive cell size, not {self}.")
        if min(self.shape) < 2:
            raise InputError(
                f"A grid of {self} is too small: it needs at least 2 cells each way. "
                "Check the units of the domain and the cell size."
            )

    @classmethod
    def square(cls, side: float, cells: int, centre: Point = (0.0, 0.0)) -> Grid:
        """A square of ``cells`` × ``cells`` about ``centre``."""
        return cls(centre[0] - side / 2, centre[1] - side / 2, side / max(cells, 1), (cells, cells))

    @classmethod
    def covering(cls, domain: Domain, cell: float) -> Grid:
        """The smallest grid centred on ``domain = (xmin, xmax, ymin, ymax)`` that covers it."""
        x_min, x_max, y_min, y_max = map(float, domain)
        if not (x_min < x_max and y_min < y_max and math.isfinite(sum(domain))):
            raise InputError(f"The domain {domain} is empty. Give it as xmin, xmax, ymin, ymax.")
        if not 0 < cell < math.inf:
            raise InputError(f"The cell size must be positive, not {cell} m.")
        nx, ny = (math.ceil(span / cell - 1e-6) for span in (x_max - x_min, y_max - y_min))
        corner = (x_min + x_max - nx * cell) / 2, (y_min + y_max - ny * cell) / 2
        return cls(*corner, float(cell), (nx, ny))

    @property
    def x(self) -> Float[np.ndarray, " x"]:
        """Cell centres along x."""
        return self.x_min + self.cell * (np.arange(self.shape[0]) + 0.5)

    @property
    def y(self) -> Float[np.ndarray, " y"]:
        """Cell centres along y."""
        return self.y_min + self.cell * (np.arange(self.shape[1]) + 0.5)

    @property
    def axes(self) -> tuple[Float[np.ndarray, " _cell"], ...]:
        """Cell centres along each axis."""
        return self.x, self.y

    @property
    def domain(self) -> Domain:
        width, height = (count * self.cell for count in self.shape)
        return self.x_min, self.x_min + width, self.y_min, self.y_min + height

    def contains(self, points: Points, margin: float = 0.0) -> Bool[np.ndarray, " antenna"]:
        x_min, x_max, y_min, y_max = self.domain
        return np.all(
            (points + margin >= (x_min, y_min)) & (points - margin <= (x_max, y_max)), axis=1
        )

    def __str__(self) -> str:
        domain = ",".join(f"{round(1e3 * edge, 6) + 0:.6g}" for edge in self.domain)
        return f"{self.shape[0]} × {self.shape[1]} cells of {1e3 * self.cell:.4g} mm on {domain} mm"


def mesh(*axes: Float[np.ndarray, " _count"]) -> Float[np.ndarray, "*count axis"]:
    """Every combination of the axes' coordinates, as points."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
