"""Units in names, and the polarization in a file's name."""

import re
from collections.abc import Collection
from pathlib import Path

from jaxccsi.core.errors import InputError

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}


def with_unit(stem: str, units: dict[str, float], names: Collection[str]) -> tuple[str, float]:
    """The one name that is ``stem`` with a unit, and that unit in SI."""
    spellings = {f"{stem}_{unit}": factor for unit, factor in units.items()}
    found = [name for name in spellings if name in names]
    if len(found) == 1:
        return found[0], spellings[found[0]]
    lack = "no known unit" if any(name.startswith(stem) for name in names) else "no entry"
    raise InputError(
        f"It has {'more than one unit' if found else lack} for {stem}. "
        f"Provide one of {', '.join(spellings)}."
    )


def polarization_in_name(path: Path) -> str | None:
    patterns = (
        r"(?i)(?<![a-z])(t[me])(?![a-z])",  # austria_te
        r"(?<=[a-z])(T[ME])(?![A-Za-z])",  # myTargetTM
        r"(?i)(?:diel|rect|dielext|dielint|metext|^u)(t[me])(?![a-z])",  # Fresnel's, in any case
    )
    found = {match.lower() for pattern in patterns for match in re.findall(pattern, path.stem)}
    return found.pop() if len(found) == 1 else None


def settle_polarization(path: Path, stated: str | None, requested: str | None) -> str:
    """What the file states, or else what the user says, or else what its name tells."""
    if stated == "3d":  # dipoles have their own directions
        return stated
    if stated and requested and stated.lower() != requested.lower():
        raise InputError(
            f"It states {stated.upper()} polarization, not {requested.upper()}. "
            "Leave that option out."
        )
    if polarization := stated or requested or polarization_in_name(path):
        return polarization
    raise InputError(
        "Neither its contents nor its name tell the polarization. "
        "Pass --polarization tm or te (polarization='tm' or 'te')."
    )
