"""Shapes of one material, in the plane and in space."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.base.errors import InputError
from jaxccsi.scene.grid import Outline
from jaxccsi.scene.layouts import Point, Points
from jaxccsi.scene.materials import Medium, Substance

Coordinates = Float[np.ndarray, "..."]
Materials = Float[np.ndarray, "2 ..."]  # relative permittivity, conductivity
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


Triple = tuple[float, float, float]
_CUBE = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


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


@dataclass(frozen=True)
class Sphere(Uniform):
    """A ball of ``medium``, with its (x, y, z) ``centre`` and its ``radius`` in m."""

    centre: Triple
    radius: float
    medium: Substance

    @property
    def corners(self) -> Points:
        return np.add(self.centre, self.radius * _CUBE)

    def covers(self, *coordinates: Coordinates) -> Bool[np.ndarray, "..."]:
        return np.sum(_offsets(coordinates, self.centre) ** 2, axis=0) < self.radius**2


@dataclass(frozen=True)
class Ellipsoid(Uniform):
    """An ellipsoid of ``medium`` about ``centre``.

    ``radii`` are its semi-axes in m, before turning by ``angles`` degrees about x, then y, then z.
    """

    centre: Triple
    radii: Triple
    medium: Substance
    angles: Triple = (0.0, 0.0, 0.0)

    @property
    def corners(self) -> Points:
        reach = np.linalg.norm(_rotation(self.angles) * self.radii, axis=1)
        return np.add(self.centre, reach * _CUBE)

    def covers(self, *coordinates: Coordinates) -> Bool[np.ndarray, "..."]:
        local = _local(coordinates, self.centre, _rotation(self.angles) / self.radii)
        return np.sum(local**2, axis=0) < 1


@dataclass(frozen=True)
class Box(Uniform):
    """A box of ``medium`` about ``centre``.

    ``size`` is its three sides in m, before turning by ``angles`` degrees about x, then y, then z.
    """

    centre: Triple
    size: Triple
    medium: Substance
    angles: Triple = (0.0, 0.0, 0.0)

    @property
    def corners(self) -> Points:
        return np.add(self.centre, (_CUBE * self.size / 2) @ _rotation(self.angles).T)

    def covers(self, *coordinates: Coordinates) -> Bool[np.ndarray, "..."]:
        local = _local(coordinates, self.centre, _rotation(self.angles) / self.size)
        return np.abs(local).max(axis=0) < 0.5


@dataclass(frozen=True)
class Cylinder(Uniform):
    """A circular cylinder of ``medium`` about ``centre``.

    Its ``radius`` is in m, as is its ``height`` along the vector ``axis``.
    """

    centre: Triple
    radius: float
    height: float
    medium: Substance
    axis: Triple = (0.0, 0.0, 1.0)

    @property
    def _unit(self) -> Float[np.ndarray, " 3"]:
        if not (length := np.linalg.norm(self.axis)) > 0:
            raise InputError(f"A cylinder's axis must be a non-zero vector, not {self.axis}.")
        return np.divide(self.axis, length)

    @property
    def corners(self) -> Points:
        across = np.sqrt((1 - self._unit**2).clip(min=0))
        reach = self.height / 2 * np.abs(self._unit) + self.radius * across
        return np.add(self.centre, reach * _CUBE)

    def covers(self, *coordinates: Coordinates) -> Bool[np.ndarray, "..."]:
        offsets = _offsets(coordinates, self.centre)
        along = np.tensordot(self._unit, offsets, 1)
        within = np.sum(offsets**2, axis=0) - along**2 < self.radius**2
        return within & (np.abs(along) < self.height / 2)


def _offsets(coordinates: Sequence[Coordinates], centre: Triple) -> Float[np.ndarray, "3 ..."]:
    return np.stack([values - middle for values, middle in zip(coordinates, centre, strict=True)])


def _local(
    coordinates: Sequence[Coordinates], centre: Triple, axes: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "3 ..."]:
    return np.tensordot(axes.T, _offsets(coordinates, centre), 1)


def _rotation(angles: Triple) -> Float[np.ndarray, "3 3"]:
    from scipy.spatial.transform import Rotation  # slow to load

    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
