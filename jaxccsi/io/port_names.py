"""Which ports a name stands for: that of a file in a folder of pairs, or one in a comment."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxccsi.core.errors import InputError
from jaxccsi.io import exports
from jaxccsi.io.names import touchstone_suffix
from jaxccsi.io.positions import Antennas, counts_ports

Pair = tuple[int, int]  # the port that sends, and the one that receives

_SENDER = re.compile(r"(?i)(?<![a-z])(?:tx?|tra?ns[a-z]*|src|source|send[a-z]*|emit[a-z]*|from)")
_RECEIVER = re.compile(r"(?i)(?<![a-z])(?:rx?|rec(?:v|eive[a-z]*)?|rcvr?|det[a-z]*|to)")
# HFSS writes "! Port[1] = Port3", and CST "! Touchstone port 1 = CST MWS port 3".
_PORT_NAME = re.compile(r"(?im)^!\s*(?:touchstone\s+)?port\s*\[?\s*(\d+)\s*\]?\s*[=:](.*)")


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
        if labelled := _labelled_ends(path):
            pairs = [labelled]
        else:
            pairs = _splits(own[-1], ports) if is_joined else [tuple(map(int, own[-2:]))]
        if len(pairs) != 1 or len(pairs[0]) != 2:
            raise InputError(
                f"{path.name} does not tell two of the {ports} ports apart. "
                "Rename it as in tx1_rx2.s2p."
            )
        if (pair := (pairs[0][0], pairs[0][1])) in files:
            raise InputError(
                f"{files[pair].name} and {path.name} both name the ports {pair}. "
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
        raise InputError(
            f"Its files name neither port 0 nor port {ports}, so they do not tell whether they "
            "count from 0 or from 1. Give the table of antennas a column 'port' with the numbers "
            "that the files use."
        )
    return in_table


def names_a_sender(path: Path) -> bool:
    return bool(_labelled_ends(path))


def port_order(comments: str, antennas: Antennas) -> Int[np.ndarray, " antenna"]:
    """The file's port for each antenna, by the names that a field solver gave its ports."""
    count = len(antennas.positions)
    named = {int(port): name.strip().lower() for port, name in _PORT_NAME.findall(comments)}
    names = [named[port] for port in sorted(named)]
    if len(set(names)) != count:  # they are remarks, and no names
        return np.arange(count)
    for labels in antennas.labels:
        if sorted(labels) == sorted(names):
            return np.array([names.index(label) for label in labels])
    for numbers in zip(*(re.findall(r"\d+", name) for name in names), strict=False):
        if counts_ports(np.array(numbers, int)):
            return np.argsort(np.array(numbers, int))
    if names != sorted(names, key=_natural):
        raise InputError(
            f"Its comments name the ports {', '.join(names[:3])}, ..., and nothing tells which "
            "antenna each is. Give the table of antennas a column 'name' with those names."
        )
    return np.arange(count)


def _natural(name: str) -> str:
    """A key that sorts port2 before port10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)


def _labelled_ends(path: Path) -> tuple[int, ...]:
    """The two ports of a name such as rx4_tx1; none if it does not say which is which."""
    stem = re.split(r"(?i)[._]s2p", path.stem)[0]
    ends = [re.findall(rf"{label.pattern}[ _-]?(\d+)", stem) for label in (_SENDER, _RECEIVER)]
    return (int(ends[0][0]), int(ends[1][0])) if list(map(len, ends)) == [1, 1] else ()


def _splits(digits: str, ports: int) -> list[tuple[int, ...]]:
    """The two ports that digits such as 12, 0102 or 110 may mean."""
    cuts = range(1, len(digits)) if len(digits) % 2 else [len(digits) // 2]
    parts = [(digits[:cut], digits[cut:]) for cut in cuts]
    parts = [own for own in parts if len(parts) == 1 or not any(re.match("0.", p) for p in own)]
    return [(int(a), int(b)) for a, b in parts if int(a) != int(b) and max(int(a), int(b)) <= ports]
