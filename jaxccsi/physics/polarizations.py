"""The physics of each polarization: its components, its waves and its kernel.

Nothing outside this layer asks which polarization it has. Fields have their components on the first
axis, and positions their coordinates on the last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxccsi.physics import staggered
from jaxccsi.physics.kernels import lattice_green, plane_green, staggered_green
from jaxccsi.physics.waves import as_complex, hankel, outgoing
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM_IMPEDANCE, Medium, vacuum_wavenumber

Vectors = Float[np.ndarray, "... axis"]
Field = Complex[np.ndarray, "component ..."]
Kernels = Complex[np.ndarray, " frequency *lag"]


@dataclass(frozen=True)
class Physics(ABC):
    offsets: ClassVar[tuple[tuple[float, ...], ...]]  # of each component from the centre, in cells
    is_vector: ClassVar[bool]  # the field crosses interfaces, and receivers have a direction
    resolution: ClassVar[float]  # the cells per wavelength that it needs, relative to TM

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
        """The transpose of :meth:`to_components`."""

    @abstractmethod
    def emitted(self, wavenumber: complex, offsets: Vectors, order: int = 0) -> Field:
        """E of a unit source, or of a multipole about it."""

    @abstractmethod
    def plane_wave(self, wavenumber: complex, heading: Vectors, points: Vectors) -> Field:
        """A wave along the unit vector ``heading``, of unit amplitude at the origin."""

    @abstractmethod
    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        """A receiver's sensitivity to contrast sources, per k₀² and per unit of their volume."""

    @abstractmethod
    def unit_current(self, frequencies: np.ndarray, medium: Medium) -> np.ndarray:
        """The amplitude of a source that carries a current of one SI unit."""

    @abstractmethod
    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Medium) -> Kernels:
        """The even, scalar kernel that :meth:`radiated` convolves with, at lags from 0 up."""

    @abstractmethod
    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        """G j for one (component, *node) array."""


class TM(Physics):
    """Ez at the cell centres, from electric line currents. G j = k₀² g ∗ j."""

    offsets, is_vector, resolution = ((0.0, 0.0),), False, 1.0

    def to_components(self, cells: Inexact[Any, "*batch x y"]) -> Inexact[Any, "*batch 1 x y"]:
        return cells[..., None, :, :]

    def to_cells(self, components: Inexact[Any, "*batch 1 x y"]) -> Inexact[Any, "*batch x y"]:
        return components[..., 0, :, :]

    def emitted(self, wavenumber: complex, offsets: Vectors, order: int = 0) -> Field:
        return outgoing(order, wavenumber, as_complex(offsets))[None]

    def plane_wave(self, wavenumber: complex, heading: Vectors, points: Vectors) -> Field:
        return np.exp(-1j * wavenumber * (heading * points).sum(axis=-1))[None]

    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        return -0.25j * self.emitted(wavenumber, offsets)

    def unit_current(self, frequencies: np.ndarray, medium: Medium) -> np.ndarray:
        return -vacuum_wavenumber(frequencies) * VACUUM_IMPEDANCE / 4  # −ωμ₀/4

    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Medium) -> Kernels:
        factors = (vacuum_wavenumber(frequencies) * grid.cell) ** 2
        phases = medium.wavenumber(frequencies) * grid.cell
        return factors[:, None, None] * np.stack([plane_green(k, grid.shape) for k in phases])

    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        return convolve(sources[0])[None]


class TE(Physics):
    """(Ex, Ey) on the cells' edges, from magnetic line currents.

    G j = (∇×g ∗ ∇×j − j)/ε, which needs one convolution, not two.
    """

    offsets, is_vector, resolution = ((0.0, -0.5), (-0.5, 0.0)), True, 1.4

    def to_components(self, cells: Inexact[Any, "*batch x y"]) -> Inexact[Any, "*batch 2 x+1 y+1"]:
        return staggered.to_edges(cells)

    def to_cells(self, components: Inexact[Any, "*batch 2 u v"]) -> Inexact[Any, "*batch u-1 v-1"]:
        along_x, along_y = staggered.to_centres(components)
        return along_x + along_y

    def emitted(self, wavenumber: complex, offsets: Vectors, order: int = 0) -> Field:
        """(∂y, −∂x)/k of the scalar wave, from the waves one order below and above it."""
        below, above = (outgoing(order + step, wavenumber, as_complex(offsets)) for step in (-1, 1))
        return np.stack([1j * (below + above), above - below]) / 2

    def plane_wave(self, wavenumber: complex, heading: Vectors, points: Vectors) -> Field:
        (phase,) = TM().plane_wave(wavenumber, heading, points)
        return np.stack([-heading[..., 1] * phase, heading[..., 0] * phase])

    def sensed(self, wavenumber: complex, offsets: Vectors, direction: Vectors) -> Field:
        """−(i/4)(1 + ∇∇·/k²) H₀⁽²⁾(kr), applied to the direction."""
        distance = np.abs(as_complex(offsets))
        unit, argument = offsets / distance[..., None], wavenumber * distance
        far, near = hankel(0, argument), hankel(1, argument) / argument
        radial = (2 * near - far) * (unit * direction).sum(axis=-1)
        parts = [(far - near) * direction[..., axis] + radial * unit[..., axis] for axis in (0, 1)]
        return -0.25j * np.stack(parts)

    def unit_current(self, frequencies: np.ndarray, medium: Medium) -> np.ndarray:
        return 0.25j * medium.wavenumber(frequencies)  # the curl of Hz = −(ωε/4) H₀⁽²⁾, over iωε

    def kernels(self, grid: Grid, frequencies: np.ndarray, medium: Medium) -> Kernels:
        static = lattice_green(tuple(count + 2 for count in grid.shape))
        phases = medium.wavenumber(frequencies) * grid.cell
        return np.stack([staggered_green(phase, static) for phase in phases])

    def radiated(self, sources: Any, convolve: Callable[[Any], Any], permittivity: Any) -> Any:
        curled = staggered.curl_of_hz(convolve(staggered.curl_of_e(sources)))
        return (curled - sources) * (1 / permittivity)


PHYSICS: dict[str, Physics] = {"tm": TM(), "te": TE()}
