"""Shapes of one material."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError
from jaxccsi.scene.layouts import Point, Points
from jaxccsi.scene.materials import Medium, Substance
from jaxccsi.scene.regions import Outline

Coordinates = Float[np.ndarray, "..."]
Materials = Float[np.ndarray, "2 ..."]  # relative permittivity, conductivity
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


class Uniform:
    """A shape of one material."""

    medium: Substance
    covers: Callable[..., Bool[np.ndarray, "..."]]  # of x and y, or of x, y and z

    @property
    def corners(self) -> Points:
        """Points that have the shape's bounding box."""
        raise NotImplementedError

    def paint(self, canvas: Materials, x: Coordinates, y: Coordinates, *z: Coordinates) -> None:
        if not isinstance(medium := self.medium, Medium):
            raise InputError(f"{medium} depends on frequency. Name one, as in image(grid, 1e9).")
        canvas[:, self.covers(x, y, *z)] = [[medium.permittivity], [medium.conductivity]]

    def at(self, frequency: float) -> Self:
        """The same shape, with its material as it is at one frequency."""
        return replace(self, medium=self.medium.at(frequency))  # type: ignore[type-var]


@dataclass(frozen=True)
class Disk(Uniform):
    """A disk of ``medium``, with its (x, y) ``centre`` and its ``radius`` in m."""

    centre: Point
    radius: float
    medium: Substance

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        return (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2 < self.radius**2


@dataclass(frozen=True)
class Ring(Uniform):
    """``medium`` between ``inner_radius`` and ``outer_radius`` about ``centre``, in m."""

    centre: Point
    inner_radius: float
    outer_radius: float
    medium: Substance

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.outer_radius * _SQUARE)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        squared = (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2
        return (self.inner_radius**2 <= squared) & (squared < self.outer_radius**2)


@dataclass(frozen=True)
class Rectangle(Uniform):
    """A rectangle of ``medium`` about ``centre``.

    ``size`` is (width, height) in m, before turning counter-clockwise by ``angle`` degrees.
    """

    centre: Point
    size: Point
    medium: Substance
    angle: float = 0.0

    @property
    def corners(self) -> Points:
        turned = (_SQUARE * self.size / 2) @ (1, 1j) * np.exp(1j * np.radians(self.angle))
        return np.add(self.centre, np.column_stack([turned.real, turned.imag]))

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        local = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * np.radians(self.angle))
        return (np.abs(local.real) < self.size[0] / 2) & (np.abs(local.imag) < self.size[1] / 2)


@dataclass(frozen=True)
class Ellipse(Uniform):
    """An ellipse of ``medium`` about ``centre``.

    ``radii`` are its semi-axes along x and y in m, before turning counter-clockwise by ``angle``
    degrees.
    """

    centre: Point
    radii: Point
    medium: Substance
    angle: float = 0.0

    @property
    def corners(self) -> Points:
        axes = np.multiply(self.radii, (1, 1j)) * np.exp(1j * np.radians(self.angle))
        return np.add(self.centre, _SQUARE * (np.hypot(*axes.real), np.hypot(*axes.imag)))

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        local = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * np.radians(self.angle))
        return np.hypot(local.real / self.radii[0], local.imag / self.radii[1]) < 1


@dataclass(frozen=True)
class Polygon(Uniform):
    """``medium`` within a closed line through the (x, y) ``vertices``, in m."""

    vertices: Sequence[Point]
    medium: Substance

    @property
    def corners(self) -> Points:
        return np.asarray(self.vertices, float)

    def covers(self, x: Coordinates, y: Coordinates) -> Bool[np.ndarray, "..."]:
        return Outline(tuple(map(tuple, self.vertices))).covers(np.stack([x, y], axis=-1))
