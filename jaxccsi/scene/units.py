"""Lengths and frequencies in the units that suit their size."""

import numpy as np
from numpy.typing import ArrayLike


def length_unit(metres: ArrayLike, largest: str = "mm") -> tuple[str, float]:
    """Its name, and how many make a metre. From 1 m upward it is the ``largest``, mm or m."""
    size = np.abs(metres).max()
    if 0 < size < 5e-4:
        return "µm", 1e6
    return ("m", 1.0) if size >= 1 and largest == "m" else ("mm", 1e3)


def frequency_unit(hertz: ArrayLike) -> tuple[str, float]:
    """Its name, and its size in Hz."""
    return ("THz", 1e12) if np.max(hertz, initial=0) >= 1e12 else ("GHz", 1e9)


def length(metres: float, digits: int = 4, like: ArrayLike | None = None) -> str:
    """In the unit of itself, or of the lengths that it should be ``like``."""
    unit, factor = length_unit(metres if like is None else like)
    return f"{factor * metres:.{digits}g} {unit}"


def place(position: ArrayLike, like: ArrayLike | None = None) -> str:
    unit, factor = length_unit(position if like is None else like)
    return f"({', '.join(f'{factor * x:z.1f}' for x in np.ravel(position))}) {unit}"
