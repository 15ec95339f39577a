"""Units in names, and what a file's name tells."""

import re
from collections.abc import Collection
from pathlib import Path

from jaxccsi.base.errors import InputError

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
SURELY_HERTZ = 1e8  # in any larger unit, this would be beyond the microwaves
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
NO_UNIT = {"": 1.0}
FRACTIONS = NO_UNIT | {"percent": 1e-2, "pct": 1e-2, "permille": 1e-3}
SIEMENS_PER_METRE = NO_UNIT | {
    spelling.format(f"{prefix}s", length): size / METRES[length]
    for prefix, size in {"": 1.0, "d": 0.1, "m": 1e-3, "u": 1e-6}.items()
    for length in ("m", "cm")
    for spelling in ("{}_{}", "{}_per_{}", "{}_{}_1")
}
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)$|[._](s\d+p)\.(txt|text|dat|asc)$", re.IGNORECASE)


def with_unit(stem: str, units: dict[str, float], names: Collection[str]) -> tuple[str, float]:
    """The one name that is ``stem`` with a unit, and that unit in SI."""
    spellings = {f"{stem}_{unit}".rstrip("_"): factor for unit, factor in units.items()}
    found = [name for name in spellings if name in names]
    if len(found) == 1:
        return found[0], spellings[found[0]]
    others = ", ".join(name for name in names if name.startswith(stem))
    lack = "more than one unit" if found else "no known unit" if others else "no entry"
    usual = ", ".join(name for name in spellings if not re.search("_per_|_1$", name))
    raise InputError(
        f"It has {lack} for {stem}{f' ({others})' * bool(others)}. Provide one of {usual}."
    )


def not_understood(name: str) -> InputError:
    return InputError(
        f"Its {name} could change what the data mean, but cannot be used under that name or beside "
        "the others. Give it a documented name and unit, or delete it."
    )


def touchstone_suffix(path: Path) -> str | None:
    """Such as ``.s2p``, also before a further one that a mail program or an editor has added."""
    return (
        f".{(match[1] or match[2]).lower()}" if (match := _TOUCHSTONE.search(path.name)) else None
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
