"""Which two ports each file in a folder of antenna pairs belongs to."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path

from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.io import exports
from jaxccsi.io.names import touchstone_suffix

Pair = tuple[int, int]


def pair_files(folder: Path, ports: int) -> dict[Pair, Path]:
    """By the numbers in their names."""
    paths = [p for p in sorted(folder.iterdir()) if p.is_file() and not p.name.startswith(".")]
    paths = [p for p in paths if touchstone_suffix(p) == ".s2p"] or [*filter(exports.kind, paths)]
    if not paths:
        raise InputError("This folder has no .s2p file. Name a file, or a folder of antenna pairs.")
    numbers = [re.findall("[0-9]+", re.split(r"(?i)[._]s2p", p.stem)[0]) for p in paths]
    # A number that all names share, such as that of the run, may stand before joined ports.
    is_joined = len({tuple(own[:-1]) for own in numbers}) == 1
    is_joined &= all(own and len(own[-1]) > 1 for own in numbers)
    is_joined &= any(len(own) < 2 or max(map(int, own[-2:])) > ports for own in numbers)
    files: dict[Pair, Path] = {}
    for path, own in zip(paths, numbers, strict=True):
        pairs = _splits(own[-1], ports) if is_joined else [tuple(map(int, own[-2:]))]
        if len(pairs) != 1 or len(pairs[0]) != 2:
            raise InputError(
                f"{path.name} does not tell two of the {ports} ports apart. "
                "Rename it as in tx1_rx2.s2p."
            )
        if (pair := (pairs[0][0], pairs[0][1])) in files:
            raise InputError(
                f"{files[pair].name} and {path.name} both end in the ports {pair}. "
                "Keep one measurement in a folder, and end each name in its two ports."
            )
        files[pair] = path
    return files


def first_number(pairs: Collection[Pair], ports: int, in_table: int | None) -> int:
    """Whether the names count from 0 or from 1, given how the table of antennas does."""
    lowest, highest = min(map(min, pairs)), max(map(max, pairs))
    possible = [first for first in (0, 1) if first <= lowest and highest < first + ports]
    if not possible:
        raise InputError(
            f"Its names go from port {lowest} to {highest}, but there are {ports} antenna "
            "positions. Give one per port, and end each name in its two ports."
        )
    if len(possible) == 1:
        return possible[0]
    if in_table is None:
        warnings.warn(
            f"The files name neither port 0 nor port {ports}, so they do not tell whether they "
            "count from 0 or from 1. They are taken to count from 1; if they do not, every antenna "
            "is in the wrong place. To settle it, give the table of antennas a column 'port' with "
            "the files' numbers.",
            QualityWarning,
            stacklevel=5,
        )
    return 1 if in_table is None else in_table


def _splits(digits: str, ports: int) -> list[tuple[int, ...]]:
    """The two ports that digits such as 12, 0102 or 110 may mean."""
    cuts = range(1, len(digits)) if len(digits) % 2 else [len(digits) // 2]
    parts = [(digits[:cut], digits[cut:]) for cut in cuts]
    parts = [own for own in parts if len(parts) == 1 or not any(re.match("0.", p) for p in own)]
    return [(int(a), int(b)) for a, b in parts if int(a) != int(b) and max(int(a), int(b)) <= ports]
