"""Shapes of one material."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.scene.layouts import Point, Points
from jaxccsi.scene.materials import Medium

Coordinates = Float[np.ndarray, "..."]
Materials = Float[np.ndarray, "2 ..."]  # relative permittivity, conductivity
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


class Uniform:
    """A shape of one material."""

    medium: Medium

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        raise NotImplementedError

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates) -> None:
        canvas[:, self.covers(x, y)] = [[self.medium.permittivity], [self.medium.conductivity]]


@dataclass(frozen=True)
class Disk(Uniform):
    centre: Point
    radius: float
    medium: Medium

    _stored_as = "Disk(centre={}, radius={}, medium={})"

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        return (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2 < self.radius**2


@dataclass(frozen=True)
class Ring(Uniform):
    centre: Point
    inner_radius: float
    outer_radius: float
    medium: Medium

    _stored_as = "Ring(centre={}, inner_radius={}, outer_radius={}, medium={})"

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.outer_radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        squared = (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2
        return (self.inner_radius**2 <= squared) & (squared < self.outer_radius**2)


@dataclass(frozen=True)
class Rectangle(Uniform):
    """``size`` is (width, height) before turning counter-clockwise by ``angle`` degrees."""

    centre: Point
    size: Point
    medium: Medium
    angle: float = 0.0

    _stored_as = "Rectangle(centre={}, size={}, medium={}, angle={})"

    @property
    def corners(self) -> Points:
        turned = (_SQUARE * self.size / 2) @ (1, 1j) * np.exp(1j * np.radians(self.angle))
        return np.add(self.centre, np.column_stack([turned.real, turned.imag]))

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        local = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * np.radians(self.angle))
        return (np.abs(local.real) < self.size[0] / 2) & (np.abs(local.imag) < self.size[1] / 2)


@dataclass(frozen=True)
class Polygon(Uniform):
    vertices: Sequence[Point]
    medium: Medium

    _stored_as = "Polygon(vertices={}, medium={})"

    @property
    def corners(self) -> Points:
        return np.asarray(self.vertices, float)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        from matplotlib.path import Path

        points = np.column_stack([x.ravel(), y.ravel()])
        return Path(np.asarray(self.vertices)).contains_points(points).reshape(x.shape)
