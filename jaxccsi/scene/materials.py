"""Materials, in SI units and for the time factor exp(+iωt)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, untraceable

SPEED_OF_LIGHT = 299_792_458.0
VACUUM_PERMITTIVITY = 8.8541878188e-12

VACUUM_IMPEDANCE = 1 / (VACUUM_PERMITTIVITY * SPEED_OF_LIGHT)


class Substance(ABC):
    """Anything with a complex permittivity, which may depend on frequency."""

    @abstractmethod
    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        """The complex relative permittivity at frequencies in Hz."""

    def at(self, frequency: float) -> Medium:
        """The material without dispersion that equals this one at a frequency."""
        return Medium(*map(float, split_permittivity(self.relative(frequency), frequency)))

    def wavenumber(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        return vacuum_wavenumber(frequencies) * np.sqrt(self.relative(frequencies))

    def wavelength(self, frequency: float) -> float:
        return float(2 * np.pi / self.wavenumber(frequency).real)


@dataclass(frozen=True)
class Medium(Substance):
    """A material whose properties do not depend on frequency.

    Args:
        permittivity: Relative.
        conductivity: In S/m.

    Examples:
        >>> Medium(3.0, 0.005).relative(0.1e9).round(3)
        np.complex128(3-0.899j)
    """

    permittivity: float = 1.0
    conductivity: float = 0.0

    @untraceable("A Medium", "Make the contrast with problem.contrast(permittivity, conductivity).")
    def __post_init__(self) -> None:
        if not (0 < self.permittivity < math.inf and 0 <= self.conductivity < math.inf):
            raise InputError(
                f"{self} is not a passive material. Give a positive relative permittivity "
                "and a conductivity of at least 0 S/m."
            )

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        """The complex relative permittivity."""
        return complex_permittivity(self.permittivity, self.conductivity, frequencies)

    def at(self, frequency: float) -> Medium:
        return self


VACUUM = Medium()


def complex_permittivity(
    permittivity: ArrayLike, conductivity: ArrayLike, frequency: ArrayLike
) -> Complex[np.ndarray, "..."]:
    """ε_r − iσ/(ωε₀), for the time factor exp(+iωt)."""
    omega = 2 * np.pi * np.asarray(frequency, float)
    return np.asarray(permittivity) - 1j * (np.asarray(conductivity) / omega / VACUUM_PERMITTIVITY)


def split_permittivity(
    relative: Complex[np.ndarray, "..."], frequency: ArrayLike
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """ε_r and σ of a complex permittivity."""
    return relative.real, relative.imag / complex_permittivity(0, 1, frequency).imag + 0.0


def vacuum_wavenumber(frequencies: ArrayLike) -> Float[np.ndarray, "..."]:
    return 2 * np.pi * np.asarray(frequencies, float) / SPEED_OF_LIGHT
