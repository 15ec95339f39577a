"""The imaging grid, materials and antenna layouts, in SI units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.errors import InputError

SPEED_OF_LIGHT = 299_792_458.0
VACUUM_PERMITTIVITY = 8.8541878188e-12

Point = tuple[float, float]
Domain = tuple[float, float, float, float]
Points = Float[np.ndarray, "antenna 2"]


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


@dataclass(frozen=True)
class Medium:
    """A material: relative permittivity, and conductivity in S/m.

    >>> Medium(3.0, 0.005).relative(0.1e9).round(3)
    np.complex128(3-0.899j)
    """

    permittivity: float = 1.0
    conductivity: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.permittivity < math.inf and 0 <= self.conductivity < math.inf):
            raise InputError(
                f"{self} is not a passive material. Give a positive relative permittivity "
                "and a conductivity of at least 0 S/m."
            )

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        """The complex relative permittivity."""
        return complex_permittivity(self.permittivity, self.conductivity, frequencies)

    def wavenumber(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        return vacuum_wavenumber(frequencies) * np.sqrt(self.relative(frequencies))

    def wavelength(self, frequency: float) -> float:
        return float(2 * np.pi / self.wavenumber(frequency).real)


VACUUM = Medium()


def complex_permittivity(
    permittivity: ArrayLike, conductivity: ArrayLike, frequency: ArrayLike
) -> Complex[np.ndarray, "..."]:
    """ε_r − iσ/(ωε₀), for the time factor exp(+iωt)."""
    omega = 2 * np.pi * np.asarray(frequency, float)
    return np.asarray(permittivity) - 1j * (np.asarray(conductivity) / omega / VACUUM_PERMITTIVITY)


def vacuum_wavenumber(frequencies: ArrayLike) -> Float[np.ndarray, "..."]:
    return 2 * np.pi * np.asarray(frequencies, float) / SPEED_OF_LIGHT


def ring(count: int, radius: float, start: float = 0.0, centre: Point = (0.0, 0.0)) -> Points:
    """Antennas evenly spaced on a circle, counter-clockwise from ``start`` degrees.

    >>> ring(4, 2.0)[1].round(9)
    array([0., 2.])
    """
    angles = np.radians(start + np.linspace(0, 360, count, endpoint=False))
    return np.asarray(centre) + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def line(count: int, start: Point, end: Point) -> Points:
    """Antennas evenly spaced from ``start`` to ``end``.

    >>> line(3, (0, 1), (4, 1))[1]
    array([2., 1.])
    """
    return np.linspace(start, end, count)


def circle_centre(points: Points) -> Float[np.ndarray, " 2"] | None:
    """The centre of the circle on which all points lie, or None if there is none."""
    mean = points.mean(axis=0)
    size = np.abs(points - mean).max()
    if len(points) < 4 or size == 0:
        return None
    local = (points - mean) / size
    design = np.column_stack([2 * local, np.ones(len(local))])
    solution, _, rank, _ = np.linalg.lstsq(design, (local**2).sum(axis=1), rcond=1e-6)
    radii = np.linalg.norm(local - solution[:2], axis=1)
    return mean + size * solution[:2] if rank == 3 and np.ptp(radii) < 2e-3 else None
