"""The table of antennas, and which of them a port's name or a file's name stands for."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import reading
from jaxccsi.io import analysers
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import METRES, touchstone_suffix
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.layouts import Points

_NAME = re.compile(r"[xyz](_[a-z]+)?|direction_[xyz]|port")
_COUNTING = "n|no|nr|num|number|id|i|idx|index|name|label"
# The headings of a numbering. Those of the analyser's ports go before those of the antennas.
_NUMBERINGS = (
    re.compile(rf"(\w+_)?ports?(_?({_COUNTING}))?"),
    re.compile(rf"(ant[a-z]*|elem[a-z]*|ch|chan[a-z]*|probe|sensor|station)(_?({_COUNTING}))?"),
    re.compile(_COUNTING),
)
_LABEL = re.compile(r"[^\d.+-]*-?(\d+)(?:[.,]0*)?")  # 3, 3.0, P3 or Ant-03


Pair = tuple[int, int]  # the port that sends, and the one that receives

_SENDER = re.compile(r"(?i)(?<![a-z])(?:tx?|tra?ns[a-z]*|src|source|send[a-z]*|emit[a-z]*|from)")
_RECEIVER = re.compile(r"(?i)(?<![a-z])(?:rx?|rec(?:v|eive[a-z]*)?|rcvr?|det[a-z]*|to)")
# HFSS writes "! Port[1] = Port3", and CST "! Touchstone port 1 = CST MWS port 3".
_PORT_NAME = re.compile(r"(?im)^!\s*(?:touchstone\s+)?port\s*\[?\s*(\d+)\s*\]?\s*[=:](.*)")


class Antennas(NamedTuple):
    positions: Points
    directions: Points | None = None
    first: int | None = None  # the number of the first port, if the table has numbers
    labels: tuple[list[str], ...] = ()  # the table's other columns, which may name the antennas

    @classmethod
    def of(cls, given: str | Path | ArrayLike) -> Self:
        """From a table, from (x, y) rows, or from a pair of positions and directions."""
        if isinstance(given, str | Path):
            return cls(*read_antennas(Path(given)))
        array = np.asarray(given, float)
        return cls(*array) if array.ndim == 3 else cls(array)

    def take(self, keep: Any) -> Self:
        directions = None if self.directions is None else self.directions[keep]
        labels = tuple(np.array(column)[keep].tolist() for column in self.labels)
        return self._replace(positions=self.positions[keep], directions=directions, labels=labels)


def read_antennas(path: Path) -> Antennas:
    with reading(path, "table of antenna positions"):
        table = Table.parse(decode(path), lambda name: bool(_NAME.fullmatch(name)), 2)
        named = Columns(table, table.header or [])
        is_solid = named.has("z") and (
            named.has("direction") or np.ptp(named.in_si("z", METRES)) > 0
        )
        axes = "xyz" if is_solid else "xy"
        positions = np.column_stack([named.in_si(axis, METRES) for axis in axes])
        is_directed = "direction_x" in named.names or (is_solid and named.has("direction"))
        directions = named.numbers([f"direction_{a}" for a in axes]).T if is_directed else None
        named.require_one_decimal_mark()
        named.require_understood(rf"[{axes}]_({'|'.join(METRES)})_?\d+")
        labels = tuple([text.lower() for text in table.texts(index)] for index, _ in named.unread)
        if (numbering := _numbering(named)) is None:
            return Antennas(positions, directions, None, labels)
        name, numbers = numbering
        # A bare index may be a program's, and then says nothing of how the files count.
        first = None if _NUMBERINGS[-1].fullmatch(name) else int(numbers.min())
        return Antennas(positions, directions, first, labels).take(np.argsort(numbers))


def _numbering(named: Columns) -> tuple[str, Int[np.ndarray, " row"]] | None:
    columns = [(name, _counted(named.table.texts(index))) for index, name in named.unread]
    for heading in _NUMBERINGS:
        found = [(name, numbers) for name, numbers in columns if heading.fullmatch(name)]
        if heading is not _NUMBERINGS[0]:  # names such as "left" say nothing of the order
            found = [(name, numbers) for name, numbers in found if numbers is not None]
        for name, numbers in found:
            if numbers is None or not (counts_ports(numbers) or _ascends(numbers, name)):
                raise InputError(
                    f"Its column {name} does not count the {len(named.table.rows)} ports from 0 or "
                    "from 1. List each port once."
                )
            if not np.array_equal(np.argsort(numbers), np.argsort(found[0][1])):  # type: ignore[arg-type]
                raise InputError(
                    f"Its columns {found[0][0]} and {name} give different orders. Delete one."
                )
        if found and counts_ports(numbers := found[0][1]):  # type: ignore[arg-type]
            return found[0][0], numbers  # type: ignore[return-value]
    for name, numbers in columns:
        if numbers is not None and counts_ports(numbers) and (np.diff(numbers) < 0).any():
            raise InputError(
                f"Its column {name or 'without a heading'} seems to number the rows in another "
                "order than they stand in. Head it 'port' if those are the ports, or delete it."
            )
    return None


def _counted(texts: list[str]) -> Int[np.ndarray, " row"] | None:
    matches = [match for text in texts if (match := _LABEL.fullmatch(text))]
    return np.array([int(match[1]) for match in matches]) if len(matches) == len(texts) else None


def counts_ports(numbers: Int[np.ndarray, " row"]) -> bool:
    """Whether they run from 0 or from 1, in any order, with none left out or repeated."""
    return numbers.min() <= 1 and len(set(numbers)) == len(numbers) == np.ptp(numbers) + 1


def _ascends(numbers: Int[np.ndarray, " row"], name: str) -> bool:
    """Serial numbers, say, which agree with the order of the rows."""
    return name != "port" and bool((np.diff(numbers) > 0).all())


def pair_files(folder: Path, ports: int) -> dict[Pair, Path]:
    """By the numbers in their names."""
    paths = [p for p in sorted(folder.iterdir()) if p.is_file() and not p.name.startswith(".")]
    suffixes = list(map(touchstone_suffix, paths))
    if ".s1p" in suffixes and ".s2p" not in suffixes:
        return _reflection_files([p for p in paths if touchstone_suffix(p) == ".s1p"])
    paths = [p for p in paths if touchstone_suffix(p) == ".s2p"] or [*filter(analysers.kind, paths)]
    if not paths:
        raise InputError("This folder has no .s2p file. Name a file, or a folder of antenna pairs.")
    numbers = [re.findall("[0-9]+", re.split(r"(?i)[._]s2p", p.stem)[0]) for p in paths]
    # A number that all names share, such as that of the run, may stand before joined ports.
    is_joined = len({tuple(digits[:-1]) for digits in numbers}) == 1
    is_joined &= all(digits and len(digits[-1]) > 1 for digits in numbers)
    is_joined &= any(len(digits) < 2 or max(map(int, digits[-2:])) > ports for digits in numbers)
    files: dict[Pair, Path] = {}
    for path, digits in zip(paths, numbers, strict=True):
        if labelled := _labelled_ends(path):
            pairs = [labelled]
        else:
            pairs = _splits(digits[-1], ports) if is_joined else [tuple(map(int, digits[-2:]))]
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


def _reflection_files(paths: list[Path]) -> dict[Pair, Path]:
    """One for each place of an antenna, as on a turntable, by the last number in its name."""
    files: dict[Pair, Path] = {}
    for path in paths:
        numbers = re.findall("[0-9]+", re.split(r"(?i)[._]s1p", path.stem)[0])
        if not numbers or (pair := (int(numbers[-1]),) * 2) in files:
            raise InputError(
                f"{path.name} does not tell its position apart. End each name in the number of "
                "its row in the table of antennas, as in position7.s1p."
            )
        files[pair[0], pair[1]] = path
    return files


def first_number(pairs: Collection[Pair], ports: int, in_table: int | None) -> int:
    """Whether the names count from 0 or from 1, given how the table of antennas does."""
    lowest, highest = min(map(min, pairs)), max(map(max, pairs))
    possible = [first for first in (0, 1) if first <= lowest and highest < first + ports]
    if not possible:
        raise InputError(
            f"Its names go from port {lowest} to {highest}, but there are {ports} antenna "
            "positions. Give one per port, and end each name in the numbers of its ports."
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
    parts = [
        split for split in parts if len(parts) == 1 or not any(re.match("0.", p) for p in split)
    ]
    return [(int(a), int(b)) for a, b in parts if int(a) != int(b) and max(int(a), int(b)) <= ports]
