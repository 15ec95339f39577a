"""A table's columns by name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.base.errors import InputError
from jaxccsi.io.names import HERTZ, NO_UNIT, SURELY_HERTZ, not_understood, with_unit
from jaxccsi.io.text import NUMBER, Table, as_number


@dataclass
class Columns:
    table: Table
    names: list[str]
    _read: set[int] = field(default_factory=set)

    def has(self, stem: str) -> bool:
        return any(name == stem or name.startswith(f"{stem}_") for name in self.names)

    def numbers(self, names: Sequence[str]) -> Float[np.ndarray, "column row"]:
        if missing := [name for name in names if name not in self.names]:
            raise InputError(
                f"It has no column {missing[0]}. Add it, beside {', '.join(self.names)}."
            )
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"It has the column {twice[0]} twice. Delete or rename one.")
        indices = [self.names.index(name) for name in names]
        self._read.update(indices)
        return self.table.numbers(indices)

    def in_si(self, stem: str, units: dict[str, float]) -> Float[np.ndarray, " row"]:
        name, factor = with_unit(stem, units, self.names)
        return factor * self.numbers([name])[0]

    def frequencies(self) -> Float[np.ndarray, " row"]:
        """In Hz. A column without a unit will do if its values can be in no other."""
        is_hertz = "frequency" in self.names and self.numbers(["frequency"]).max() >= SURELY_HERTZ
        return self.in_si("frequency", HERTZ | NO_UNIT if is_hertz else HERTZ)

    @property
    def unread(self) -> list[tuple[int, str]]:
        return [pair for pair in enumerate(self.names) if pair[0] not in self._read]

    def require_understood(self, pattern: str) -> None:
        """Refuse a column that was not read, though by its name it could change the meaning."""
        if found := [name for _, name in self.unread if re.fullmatch(pattern, name)]:
            raise not_understood(found[0])

    def require_one_decimal_mark(self) -> None:
        """Across all the columns that were read as numbers."""
        self.table.require_one_decimal_mark([self.table.texts(i) for i in sorted(self._read)])

    def values(self, name: str, rows: Bool[np.ndarray, " row"] | None = None) -> set[str]:
        """The distinct entries. A spreadsheet's user may fill in the first row only."""
        texts = np.array(
            self.table.texts(self.names.index(name)) if name in self.names else [], str
        )
        found = {text.lower() for text in set(texts if rows is None else texts[rows]) if text}
        return {repr(as_number(t)) for t in found} if all(map(NUMBER.fullmatch, found)) else found

    def constant(self, name: str, rows: Bool[np.ndarray, " row"] | None = None) -> str:
        if len(found := self.values(name, rows)) > 1:
            within = " at one frequency" * (rows is not None)
            raise InputError(
                f"Its column {name} varies{within}. Split the file so that each part has one value."
            )
        return found.pop() if found else ""

    def number(
        self, name: str, default: float, rows: Bool[np.ndarray, " row"] | None = None
    ) -> float:
        text = self.constant(name, rows)
        if name in self.names and not NUMBER.fullmatch(text):
            raise InputError(
                f"Its column {name} has {text!r}, where a number belongs. Fill it in, "
                f"or delete it and pass --{name.split('_')[0]}."
            )
        return float(text or default)
