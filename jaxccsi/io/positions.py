"""The table of antenna positions."""

import re
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import METRES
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
