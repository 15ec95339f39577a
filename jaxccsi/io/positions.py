"""The table of antenna positions."""

import re
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import METRES
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.layouts import Points

_NAME = re.compile(r"[xyz](_[a-z]+)?|direction_[xyz]|port")


class Antennas(NamedTuple):
    positions: Points
    directions: Points | None = None  # in 3-D

    @classmethod
    def of(cls, given: str | Path | ArrayLike) -> Self:
        """From a table, from (x, y) rows, or from a pair of positions and directions."""
        if isinstance(given, str | Path):
            return cls(*read_antennas(Path(given)))
        array = np.asarray(given, float)
        return cls(*array) if array.ndim == 3 else cls(array)

    def take(self, keep: Any) -> Self:
        return type(self)(*(None if part is None else part[keep] for part in self))  # type: ignore[arg-type]


def read_antennas(path: Path) -> Antennas:
    with reading(path, "table of antenna positions"):
        table = Table.parse(decode(path), lambda name: bool(_NAME.fullmatch(name)), 2)
        named = Columns(table, table.header or [])
        is_solid = named.has("z") and (
            named.has("direction") or np.ptp(named.in_si("z", METRES)) > 0
        )
        positions = np.column_stack(
            [named.in_si(axis, METRES) for axis in "xyz"[: 2 + bool(is_solid)]]
        )
        directions = named.numbers([f"direction_{axis}" for axis in "xyz"]).T if is_solid else None
        named.require_one_decimal_mark()
        ports = (
            named.numbers(["port"])[0] if "port" in named.names else 1 + np.arange(len(positions))
        )
        if sorted(ports) != list(range(1, len(ports) + 1)):
            raise InputError(f"Its ports are not 1 to {len(ports)}. List each port once.")
        return Antennas(positions, directions).take(np.argsort(ports))
