"""The physics of each polarization: its components, its waves and its Green's function.

Nothing outside this layer asks which polarization it has. Fields have their components on the first
axis, and positions their coordinates on the last.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import special

from jaxccsi.base.errors import InputError
from jaxccsi.physics import staggered
from jaxccsi.physics.waves import Field, Vectors, as_complex, curl_of_waves, hankel, outgoing
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM_IMPEDANCE, Substance, vacuum_wavenumber

Kernels = Complex[np.ndarray, " frequency *lag"]


# The radius, in cells, at which to sample ln r in place of r = 0 so that a lattice sum integrates
# the singularity to fourth order.
SELF_RADIUS = 2 * math.sqrt(math.pi) / math.gamma(0.25) ** 2


@dataclass(frozen=True)
class Physics(ABC):
    offsets: ClassVar[tuple[tuple[float, ...], ...]]  # of each component from the centre, in cells
    is_vector: ClassVar[bool]  # the field crosses interfaces, and receivers have a direction
    resolution: ClassVar[float]  # the cells per wavelength that it gets, relative to TM
    coarseness: ClassVar[float]  # the misfit that its grid leaves, per squared phase across a cell

    @property
    def dimension(self) -> int:
        return len(self.offsets[0])

    def field_shape(self, grid: Grid) -> tuple[int, ...]:
        return len(self.offsets), *(count + self.is_vector for count in grid.shape)

    def positions(self, grid: Grid) -> list[tuple[Float[np.ndarray, " _node"], ...]]:
        """The coordinates of each component, axis by axis."""
        return [
            tuple(
                axis[0] + grid.cell * (np.arange(len(axis) + self.is_vector) + shift)
                for axis, shift in zip(grid.axes, shifts, strict=True)
            )
            for shifts in self.offsets
        ]

    def received(
        self, field: Complex[np.ndarray, "component source receiver"], directions: Points
    ) -> Complex[np.ndarray, "source receiver"]:
        return (field * directions.T[:, None]).sum(axis=0) if self.is_vector else field[0]

    @abstractmethod
    def to_components(self, cells: Inexact[Any, "..."]) -> Inexact[Any, "..."]:
        """Average (*batch, *cell) onto (*batch, component, *node)."""

    @abstractmethod
    def to_cells(self, components: Inexact[Any, "..."]) -> Inexact[Any, "..."]:
        """The transpose of ``to_components``."""

    @abstractmethod
    def emitted(
        self, wavenumber: complex, offsets: Vectors, direction: Vectors, order: int = 0
    ) -> Field:
        """E of a unit source, or of a multipole about it."""

    @abstractmethod
    def plane_wave(
        self, wavenumber: complex, heading: Vectors, direction: Vectors, points: Vectors
    ) -> Field:
        """A wave along the unit vector ``heading``, of unit amplitude at the origin."""

    @abstractmethod
    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        """A receiver's sensitivity to contrast sources, per k₀² and per unit of their volume."""

    @abstractmethod
    def unit_current(self, frequencies: np.ndarray, medium: Substance) -> np.ndarray:
        """The amplitude of a source that carries a current of one SI unit."""

    @abstractmethod
    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Substance) -> Kernels:
        """The even, scalar kernel that ``radiated`` convolves with, at lags from 0 up."""

    @abstractmethod
    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        """G j of (*batch, component, *node), with a permittivity that broadcasts against it."""


class TM(Physics):
    """Ez at the cell centres, from electric line currents. G j = k₀² g ∗ j."""

    offsets, is_vector, resolution = ((0.0, 0.0),), False, 1.0
    coarseness = 0.01

    def to_components(self, cells: Inexact[Any, "*batch x y"]) -> Inexact[Any, "*batch 1 x y"]:
        return cells[..., None, :, :]

    def to_cells(self, components: Inexact[Any, "*batch 1 x y"]) -> Inexact[Any, "*batch x y"]:
        return components[..., 0, :, :]

    def emitted(
        self, wavenumber: complex, offsets: Vectors, direction: Vectors, order: int = 0
    ) -> Field:
        return outgoing(order, wavenumber, as_complex(offsets))[None]

    def plane_wave(
        self, wavenumber: complex, heading: Vectors, direction: Vectors, points: Vectors
    ) -> Field:
        return np.exp(-1j * wavenumber * (heading * points).sum(axis=-1))[None]

    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        return -0.25j * self.emitted(wavenumber, offsets, direction)

    def unit_current(self, frequencies: np.ndarray, medium: Substance) -> np.ndarray:
        return -vacuum_wavenumber(frequencies) * VACUUM_IMPEDANCE / 4  # −ωμ₀/4

    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Substance) -> Kernels:
        factors = (vacuum_wavenumber(frequencies) * grid.cell) ** 2
        phases = medium.wavenumber(frequencies) * grid.cell
        return factors[:, None, None] * np.stack([plane_green(k, grid.shape) for k in phases])

    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        return convolve(sources)


class Staggered(Physics):
    """A vector field on the cells' edges."""

    is_vector = True

    def to_components(self, cells: Inexact[Any, "..."]) -> Inexact[Any, "..."]:
        return staggered.to_edges(cells, self.dimension)

    def to_cells(self, components: Inexact[Any, "..."]) -> Inexact[Any, "..."]:
        first, *others = staggered.to_centres(components, self.dimension)
        return sum(others, first)


class TE(Staggered):
    """(Ex, Ey) on the cells' edges, from magnetic line currents.

    G j = (∇×g ∗ ∇×j − j)/ε, which needs one convolution, not two.
    """

    offsets, resolution = ((0.0, -0.5), (-0.5, 0.0)), 1.4
    coarseness = 0.04

    def emitted(
        self, wavenumber: complex, offsets: Vectors, direction: Vectors, order: int = 0
    ) -> Field:
        below, above = (outgoing(order + step, wavenumber, as_complex(offsets)) for step in (-1, 1))
        return curl_of_waves(below, above)

    def plane_wave(
        self, wavenumber: complex, heading: Vectors, direction: Vectors, points: Vectors
    ) -> Field:
        (phase,) = TM().plane_wave(wavenumber, heading, direction, points)
        return np.stack([-heading[..., 1] * phase, heading[..., 0] * phase])

    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        """−(i/4)(1 + ∇∇·/k²) H₀⁽²⁾(kr), applied to the direction."""
        distance = np.abs(as_complex(offsets))
        unit, argument = offsets / distance[..., None], wavenumber * distance
        far, near = hankel(0, argument), hankel(1, argument) / argument
        radial = (2 * near - far) * (unit * direction).sum(axis=-1)
        parts = [(far - near) * direction[..., axis] + radial * unit[..., axis] for axis in (0, 1)]
        return -0.25j * np.stack(parts)

    def unit_current(self, frequencies: np.ndarray, medium: Substance) -> np.ndarray:
        return 0.25j * medium.wavenumber(frequencies)  # the curl of Hz = −(ωε/4) H₀⁽²⁾, over iωε

    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Substance) -> Kernels:
        static = lattice_green(tuple(count + 2 for count in grid.shape))
        phases = medium.wavenumber(frequencies) * grid.cell
        return np.stack([staggered_green(phase, static) for phase in phases])

    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        curled = staggered.curl_of_hz(convolve(staggered.curl_to_hz(sources)))
        return (curled - sources) * (1 / permittivity)


class Full(Staggered):
    """(Ex, Ey, Ez) in space, from electric dipoles. G j = (∇×g ∗ ∇×j − j)/ε."""

    offsets, resolution = ((0.0, -0.5, -0.5), (-0.5, 0.0, -0.5), (-0.5, -0.5, 0.0)), 0.8
    coarseness = 0.12

    def emitted(
        self, wavenumber: complex, offsets: Vectors, direction: Vectors, order: int = 0
    ) -> Field:
        """(1 + ∇∇·/k²) exp(−ikr)/(4πr), applied to the direction."""
        distance = np.sqrt(np.einsum("...i,...i", offsets, offsets))
        inverse, along = 1 / (wavenumber * distance), np.einsum("...i,...i", offsets, direction)
        wave = np.exp(-1j * wavenumber * distance) / (4 * np.pi * distance)
        near = wave * inverse * (1j + inverse)
        radial, across = (3 * near - wave) * (along / distance**2), wave - near
        return np.stack([across * direction[..., i] + radial * offsets[..., i] for i in range(3)])

    def plane_wave(
        self, wavenumber: complex, heading: Vectors, direction: Vectors, points: Vectors
    ) -> Field:
        if np.abs((heading * direction).sum(axis=-1)).max() > 1e-3:
            raise InputError(
                "A plane wave's direction is that of its electric field. Give one at right angles "
                "to the line from its position to the origin."
            )
        return np.moveaxis(direction, -1, 0) * TM().plane_wave(
            wavenumber, heading, direction, points
        )

    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        return self.emitted(wavenumber, offsets, direction)

    def unit_current(self, frequencies: np.ndarray, medium: Substance) -> np.ndarray:
        return -1j * vacuum_wavenumber(frequencies) * VACUUM_IMPEDANCE  # −iωμ₀, for 1 A·m

    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Substance) -> Kernels:
        static = space_lattice_green(tuple(count + 2 for count in grid.shape))
        phases = medium.wavenumber(frequencies) * grid.cell
        return np.stack([space_green(phase, static) for phase in phases])

    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        curled = staggered.curl_of_h(convolve(staggered.curl_to_h(sources)))
        return (curled - sources) * (1 / permittivity)


PHYSICS: dict[str, Physics] = {"tm": TM(), "te": TE(), "3d": Full()}


def _distances(shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    return np.hypot(*np.indices(shape)).clip(min=SELF_RADIUS)


def plane_green(phase: complex, shape: tuple[int, ...]) -> Complex[np.ndarray, "x y"]:
    """−(i/4) H₀⁽²⁾(kr) at lags in cells, where ``phase`` is k times the cell size."""
    kernel = -0.25j * hankel(0, phase * _distances(shape))
    kernel[0, 0] = -0.25j - (np.log(phase * SELF_RADIUS / 2) + np.euler_gamma) / (2 * np.pi)
    return kernel


def staggered_green(phase: complex, static: Float[np.ndarray, "x y"]) -> Complex[np.ndarray, "x y"]:
    """g with the lattice's own static part, so that ∇×g∇× is an exact projection as k → 0."""
    dynamic = plane_green(phase, static.shape) + np.log(_distances(static.shape)) / (2 * np.pi)
    # The two differences around g weaken a wave by (kh)²/16, averaged over directions.
    kernel = static + (1 + phase**2 / 16) * dynamic
    # The curl's sum is zero, so a constant has no effect but to cost digits.
    return kernel - kernel.mean()


def lattice_green(shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    """The inverse of the negative five-point Laplacian, zero at the origin, by quadrature."""
    nodes, weights = special.roots_legendre(2 * max(shape) + 32)
    angles = np.pi * (nodes + 1) / 2
    decay = 2 * np.arcsinh(np.sin(angles / 2))
    weights = weights / (4 * np.sinh(decay))
    along_x = np.exp(-np.outer(np.arange(shape[0]), decay))
    return (along_x * weights) @ np.cos(np.outer(angles, np.arange(shape[1]))) - weights.sum()


def space_green(phase: complex, static: Float[np.ndarray, "x y z"]) -> Complex[np.ndarray, "x y z"]:
    """exp(−ikr)/(4πr) as ``staggered_green`` has it in the plane."""
    distances = np.linalg.norm(np.indices(static.shape), axis=0).clip(min=1e-9)
    dynamic = np.expm1(-1j * phase * distances) / (4 * np.pi * distances)
    kernel = static + (1 + phase**2 / 20) * dynamic
    return kernel - kernel.mean()


def space_lattice_green(shape: tuple[int, ...]) -> Float[np.ndarray, "x y z"]:
    """The inverse of the negative seven-point Laplacian: its heat kernel, integrated over time."""
    step = 0.2
    times = np.exp(np.arange(-30, 19, step))
    x, y, z = (special.ive(np.arange(count)[:, None], 2 * times) for count in shape)
    # Later times, beyond the reach of SciPy's Bessel functions, add the same to every lag.
    rest = 2 * (4 * np.pi) ** -1.5 / np.sqrt(times[-1] * np.exp(step / 2))
    return (x[:, None] * y * (step * times)) @ z.T + rest
