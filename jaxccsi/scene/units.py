"""Lengths and frequencies in the units that suit their size."""

import numpy as np
from numpy.typing import ArrayLike

MOST_LISTED = 18  # frequencies in a message or a table
# Each unit's size, and the frequency from which it is used. Microwave people say 0.4 GHz.
FREQUENCY_UNITS = {"THz": (1e12, 1e12), "GHz": (1e9, 1e8), "MHz": (1e6, 1e6), "kHz": (1e3, 1e3)}


def length_unit(metres: ArrayLike, largest: str = "mm") -> tuple[str, float]:
    """Its name, and how many make a metre. From 1 m upward it is the ``largest``, mm or m."""
    size = np.abs(metres).max()
    if 0 < size < 5e-4:
        return "µm", 1e6
    return ("m", 1.0) if size >= 1 and largest == "m" else ("mm", 1e3)


def frequency_unit(frequencies: ArrayLike) -> tuple[str, float]:
    """Its name, and its size in Hz."""
    highest = np.max(frequencies, initial=0)
    suited = ((unit, size) for unit, (size, least) in FREQUENCY_UNITS.items() if highest >= least)
    return next(suited, ("Hz", 1.0))


def hertz(frequencies: ArrayLike) -> str:
    """As a list in one unit."""
    unit, size = frequency_unit(frequencies)
    texts = [f"{f / size:.7g}" for f in np.ravel(frequencies)]
    listed = texts if len(texts) <= MOST_LISTED else [*texts[:3], "...", texts[-1]]
    return f"{', '.join(listed)} {unit}"


def length(metres: float, digits: int = 4, like: ArrayLike | None = None) -> str:
    """In the unit of itself, or of the lengths that it should be ``like``."""
    unit, factor = length_unit(metres if like is None else like)
    return f"{factor * metres:.{digits}g} {unit}"


def place(position: ArrayLike, like: ArrayLike | None = None) -> str:
    unit, factor = length_unit(position if like is None else like)
    return f"({', '.join(f'{factor * x:z.1f}' for x in np.ravel(position))}) {unit}"
