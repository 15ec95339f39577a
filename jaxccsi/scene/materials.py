"""Materials, in SI units and for the time factor exp(+iωt)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, untraceable
from jaxccsi.scene.units import frequency_unit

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


@dataclass(frozen=True)
class ColeCole(Substance):
    """ε(ω) = ε_∞ + Σ Δε / (1 + (iωτ)^(1 − α)) − iσ/(ωε₀).

    Args:
        permittivity: ε_∞, far above the relaxations.
        step: Δε, or a sequence with one for each pole.
        relaxation_time: τ in s, likewise.
        conductivity: The static σ in S/m.
        broadening: α, from 0 to below 1; one for all poles, or one for each.

    Examples:
        >>> round(ColeCole(4.0, 50.0, 7e-12, 0.2, 0.1).at(1e9).permittivity, 1)
        53.4
    """

    permittivity: float
    step: float | Sequence[float]
    relaxation_time: float | Sequence[float]
    conductivity: float = 0.0
    broadening: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        Medium(self.permittivity, self.conductivity)
        for name in ("step", "relaxation_time", "broadening"):
            if np.ndim(value := getattr(self, name)):
                object.__setattr__(self, name, tuple(map(float, value)))
        steps, times, broadenings = self._poles
        if not np.all((steps >= 0) & (steps < math.inf) & (broadenings >= 0) & (broadenings < 1)):
            raise InputError(f"{self} needs steps of at least 0, and a broadening from 0 to 1.")
        if not np.all((times >= 0) & (times < 1)):
            raise InputError(f"Give the relaxation time in seconds, as in 9e-12, not {times}.")

    @property
    def _poles(self) -> Float[np.ndarray, "3 pole"]:
        try:
            poles = np.broadcast_arrays(self.step, self.relaxation_time, self.broadening)
        except ValueError:
            raise InputError(f"{self} needs one relaxation time for each step.") from None
        return np.array(poles, float).reshape(3, -1)

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        steps, times, broadenings = self._poles
        omega = 2 * np.pi * np.asarray(frequencies, float)[..., None]
        relaxing = np.sum(steps / (1 + (1j * omega * times) ** (1 - broadenings)), axis=-1)
        return relaxing + complex_permittivity(self.permittivity, self.conductivity, frequencies)


@dataclass(frozen=True)
class Debye(ColeCole):
    """ε(ω) = ε_∞ + Σ Δε / (1 + iωτ) − iσ/(ωε₀).

    Args:
        permittivity: ε_∞, far above the relaxations.
        step: Δε, or a sequence with one for each pole.
        relaxation_time: τ in s, likewise.
        conductivity: The static σ in S/m.

    Examples:
        >>> water = Debye(5.2, 73.2, 8.3e-12)
        >>> round(water.at(1e9).conductivity, 2)
        0.21
    """

    broadening: float = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True, repr=False)
class Tabulated(Substance):
    """A material as a dielectric probe reports it, interpolated linearly and never extrapolated.

    Args:
        frequencies: In Hz, in any order.
        permittivity: Relative, at each frequency.
        conductivity: In S/m, at each frequency, with all losses counted in.

    Examples:
        >>> Tabulated([1e9, 2e9], [40, 30], [0.5, 1.5]).at(1.5e9).permittivity
        35.0
    """

    frequencies: Sequence[float]
    permittivity: Sequence[float]
    conductivity: Sequence[float]

    def __post_init__(self) -> None:
        columns = [np.ravel(column).astype(float) for column in vars(self).values()]
        frequencies = columns[0]
        distinct = len(np.unique(frequencies[np.isfinite(frequencies) & (frequencies > 0)]))
        if not distinct or any(len(column) != distinct for column in columns):
            raise InputError(
                "A material's table needs distinct, positive frequencies, each with one "
                "permittivity and one conductivity."
            )
        for row in zip(*columns[1:], strict=True):
            Medium(*map(float, row))
        for name, column in zip(list(vars(self)), columns, strict=True):
            object.__setattr__(self, name, tuple(column[np.argsort(frequencies)].tolist()))

    @classmethod
    def of(cls, substance: Substance, frequencies: ArrayLike) -> Tabulated:
        """Any material, sampled."""
        columns = frequencies, *split_permittivity(substance.relative(frequencies), frequencies)
        return cls(*(np.ravel(column).tolist() for column in columns))

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        wanted = np.asarray(frequencies, float)
        require_within(wanted, self.frequencies, "The material's table, as far as it is passive,")
        columns = (np.interp(wanted, self.frequencies, c) for c in list(vars(self).values())[1:])
        return complex_permittivity(next(columns), next(columns), wanted)

    def __repr__(self) -> str:
        return f"Tabulated({len(self.frequencies)} rows, {_band(self.frequencies)})"


def require_within(wanted: ArrayLike, known: ArrayLike, subject: str) -> None:
    low, high = np.min(known) * (1 - 1e-6), np.max(known) * (1 + 1e-6)
    if not low <= np.min(wanted) <= np.max(wanted) <= high:  # type: ignore[arg-type]
        raise InputError(
            f"{subject} covers {_band(known)}, and not {_band(wanted)}. Check the unit of the "
            "frequencies; then extend it, or keep to its band, as with --frequencies."
        )


def _band(frequencies: ArrayLike) -> str:
    unit, size = frequency_unit(frequencies)
    ends = dict.fromkeys(f"{end / size:.6g}" for end in np.sort(np.ravel(frequencies))[[0, -1]])
    return f"{' to '.join(ends)} {unit}"


def remainder(
    relative: Complex[np.ndarray, "*batch table"], table: Float[np.ndarray, " table"], row: int
) -> Complex[np.ndarray, "*batch table"]:
    """What a constant permittivity and conductivity, true in one row, leave unexplained."""
    reference = relative[..., row, None]
    return relative - reference.real - 1j * reference.imag * table[row] / table


TISSUES = {
    "blood": ColeCole(4, (56, 5200), (8.377e-12, 132.629e-9), 0.7, (0.1, 0.1)),
    "bone": ColeCole(
        2.5,
        (10, 180, 5e3, 1e5),
        (13.263e-12, 79.577e-9, 159.155e-6, 15.915e-3),
        0.02,
        (0.2, 0.2, 0.2, 0),
    ),
    "fat": ColeCole(
        2.5,
        (3, 15, 3.3e4, 1e7),
        (7.958e-12, 15.915e-9, 159.155e-6, 7.958e-3),
        0.01,
        (0.2, 0.1, 0.05, 0.01),
    ),
    "grey-matter": ColeCole(
        4,
        (45, 400, 2e5, 4.5e7),
        (7.958e-12, 15.915e-9, 106.103e-6, 5.305e-3),
        0.02,
        (0.1, 0.15, 0.22, 0),
    ),
    "muscle": ColeCole(
        4,
        (50, 7e3, 1.2e6, 2.5e7),
        (7.234e-12, 353.678e-9, 318.31e-6, 2.274e-3),
        0.2,
        (0.1, 0.1, 0.1, 0),
    ),
    "skin": ColeCole(4, (32, 1100), (7.234e-12, 32.481e-9), 0.0002, (0, 0.2)),
    "white-matter": ColeCole(
        4,
        (32, 100, 4e4, 3.5e7),
        (7.958e-12, 7.958e-9, 53.052e-6, 7.958e-3),
        0.02,
        (0.1, 0.1, 0.3, 0.02),
    ),
}
