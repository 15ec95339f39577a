"""Three-dimensional shapes of one material."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import Substance
from jaxccsi.scene.shapes import Coordinates, Uniform

Triple = tuple[float, float, float]
_CUBE = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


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
