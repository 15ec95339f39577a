"""The table of antenna positions."""

import re
from pathlib import Path

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading
from jaxccsi.io.names import METRES, with_unit
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.layouts import Points


def read_positions(path: Path) -> Points:
    with reading(path, "table of antenna positions"):
        table = Table.parse(
            decode(path), lambda name: bool(re.fullmatch(r"[xy](_[a-z]+)?|port", name)), 2
        )
        header = table.header or []
        names, units = zip(*(with_unit(axis, METRES, header) for axis in "xy"), strict=True)
        positions = table.numbers([header.index(name) for name in names]).T * units
        if "port" not in header:
            return positions
        ports = table.numbers([header.index("port")])[0]
        if sorted(ports) != list(range(1, len(ports) + 1)):
            raise InputError(f"Its ports are not 1 to {len(ports)}. List each port once.")
        return positions[np.argsort(ports)]
