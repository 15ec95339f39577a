"""Tables of numbers in text files, as people and spreadsheets really save them."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

import chardet
import numpy as np
from jaxtyping import Float

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import require_room

DELIMITERS = (";", "\t", "|", ",", " ")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_NUMERALS = re.compile(r"[0-9+\-.,eEdD\n]*")
# A spreadsheet's error, such as #DIV/0!, is a broken value and no comment.
_COMMENT = re.compile(r'\s*(?:[%!]|```|"?#(?![A-Z/0]+[!?,;\t]))')
_TO_PYTHON = str.maketrans("dD,", "ee.")
_LOOKALIKES = str.maketrans("\u00a0\u202f\u2212", "  -", "\ufeff\u200b\x1a")
_SIGNS = {
    **dict.fromkeys("µμ", "u"),
    **dict.fromkeys(("''", "′′", "’’", "″", '"', "”"), "_imag_"),
    **dict.fromkeys("'′’", "_real_"),
    **{"%": "_percent_", "‰": "_permille_", "ε": "eps", "σ": "sigma", "δ": "_delta", "№": "no"},
}
_QUOTED = re.compile("'(.*)'")
_SPACE_BEFORE_UNIT = re.compile(r" (?=[(\[])")
# A table has too few letters to tell code pages apart, and a wrong guess can swallow the µ of a
# unit. Names and numbers are the same in all of them, so the Western one stands for the rest.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
LONGEST_ROW = 100  # lines, of which all but the first lie within quotes


def decode(path: Path, size: int | None = None) -> str:
    """The file's text, or that of its first bytes, with plain line ends, spaces and minus signs."""
    require_room(40 * (size or path.stat().st_size))
    with path.open("rb") as file:
        content = file.read(size)
    found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=len(content) + 1)
    text = content.decode(found["encoding"] or "utf-8", errors="replace")
    return io.StringIO(text, newline=None).read().translate(_LOOKALIKES)


def plain_name(name: str) -> str:
    """``Frequency (GHz)`` becomes ``frequency_ghz``. Signs that carry a meaning become words."""
    name = name.lower()
    for sign, word in _SIGNS.items():
        name = name.replace(sign, word)
    return re.sub(r"[^a-z0-9]+", "_", name).strip("_") or ("no" if "#" in name else "")


@dataclass(frozen=True)
class Table:
    title: str  # all text above the first row
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file
    ends_in_newline: bool

    @classmethod
    def parse(cls, text: str, is_name: Callable[[str], bool], narrowest: int) -> Table:
        """The header is the line with the most known names above the first row of numbers."""
        lines, headers = text.split("\n"), []
        for index, line in enumerate(lines):
            heading = line if re.match("#[,;|]", line) else line.lstrip("#% ")  # or it counts rows
            following = lines[index + 1 : index + LONGEST_ROW]
            names, delimiter, height = _best_row(
                [heading, *following], lambda cell: is_name(plain_name(cell)), narrowest
            )
            header = [plain_name(name) for name in names]
            if (known := sum(map(is_name, header))) >= narrowest:
                headers.append((known, index + height, delimiter, header))
                continue
            cells, delimiter, _ = _best_row([line], _is_numeric)
            if _is_mostly_numbers(cells, narrowest) and not _is_comment(line):
                if not headers:
                    return cls._from(lines, index, delimiter, None)
                break
        if not headers:
            raise InputError("It holds no table of numbers. Check that this is the right file.")
        return cls._from(lines, *max(headers)[1:])

    @classmethod
    def _from(cls, lines: list[str], first: int, delimiter: str, header: list[str] | None) -> Table:
        rows, numbers, done = [], [], first
        while done < len(lines):
            number, line = done + 1, lines[done]
            if not line.strip(' \t,;|"') or _is_comment(line):
                done += 1
                continue
            cells, height = _row(lines[done : done + LONGEST_ROW], delimiter)
            _require_closed_quote(lines[done : done + height], delimiter, number)
            done += height
            if header and not _is_numeric(cells[0]) and list(map(plain_name, cells)) == header:
                continue  # files joined end to end
            rows.append(cells)
            numbers.append(number)
        if not rows:
            raise InputError("It has a header but no rows. Export the data again.")
        table = cls("\n".join(lines[:first]), header, rows, numbers, numbers[-1] < len(lines))
        table._require_even_rows()
        return table

    @property
    def width(self) -> int:
        return _filled(self.header or self.rows[0])

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "column row"]:
        cells = [self.texts(column) for column in columns]
        values = np.array([self._parsed(*pair) for pair in zip(columns, cells, strict=True)])
        self.require_one_decimal_mark(cells)
        for index, row in np.argwhere(~np.isfinite(values))[:1]:
            self._refuse(columns[index], row)
        if not self.ends_in_newline and (last := len(self.rows[-1]) - 1) in columns:
            self._require_whole_ending(self.texts(last), values[list(columns).index(last)])
        return values

    def _parsed(self, column: int, texts: list[str]) -> Float[np.ndarray, " row"]:
        """Among a number's characters, ``float`` accepts what NUMBER does, and is far faster."""
        if _NUMERALS.fullmatch(joined := "\n".join(texts)):
            with suppress(ValueError):
                return np.array(joined.translate(_TO_PYTHON).split("\n"), float)
        self._refuse(column, next(i for i, text in enumerate(texts) if not NUMBER.fullmatch(text)))

    def _refuse(self, column: int, row: int) -> NoReturn:
        name = self.header[column] if self.header else f"column {column + 1}"
        raise InputError(
            f"Line {self.lines[row]} has {self.texts(column)[row][:40]!r} for {name}, where a "
            "finite number without units or thousands separators belongs. "
            "Correct it, or delete the line."
        )

    def _require_even_rows(self) -> None:
        width, room = self.width, len(self.header or self.rows[0])
        unended = None if self.ends_in_newline else self.rows[-1]
        for row, line in zip(self.rows, self.lines, strict=True):
            # Under a header, short rows are caught where a needed cell is read.
            if (len(row) > room and _filled(row) > room) or (
                len(row) < width and (not self.header or row is unended)
            ):
                cut = line == self.lines[-1] and len(row) < width
                raise InputError(
                    f"Line {line} has {len(row)} values, but the table has {width} columns. "
                    f"{'The file seems cut short. ' * cut}Complete the line, or delete it."
                )

    def require_one_decimal_mark(self, cells: list[list[str]]) -> None:
        if all(any(mark in "".join(texts) for texts in cells) for mark in ",."):
            found = [
                next(
                    f"{t!r} on line {n}"
                    for texts in cells
                    for t, n in zip(texts, self.lines, strict=True)
                    if mark in t
                )
                for mark in ",."
            ]
            raise InputError(
                f"It has both {found[0]} and {found[1]}, so the decimal mark is ambiguous. "
                "Save it with one decimal mark and no thousands separators."
            )

    def _require_whole_ending(self, texts: list[str], values: Float[np.ndarray, " row"]) -> None:
        """A file cut inside its last number still parses, so compare that with its column."""
        if len(texts) < 10:
            return
        lengths = [len(text.lstrip("+-")) for text in texts]
        if lengths[-1] < min(lengths[:-1]) or abs(values[-1]) > 20 * np.abs(values[:-1]).max() > 0:
            raise InputError(
                f"Line {self.lines[-1]} ends in {texts[-1]!r}, unlike its column, "
                "and the file seems cut short there. "
                "Delete the line or, if it is whole, add a line end after it."
            )


class _Row(NamedTuple):
    cells: list[str]
    delimiter: str
    height: int  # in lines


def _row(lines: Iterable[str], delimiter: str) -> tuple[list[str], int]:
    """The first row in these lines, and how many of them it takes."""
    if delimiter == " ":
        lines = (_SPACE_BEFORE_UNIT.sub("", " ".join(line.split())) for line in lines)
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)] or [""]
    return [_unquoted(cell) if "'" in cell else cell for cell in cells], reader.line_num


def _require_closed_quote(lines: list[str], delimiter: str, number: int) -> None:
    """A stray quote would make the rows after it part of a note, and they would be lost."""
    if len(lines) > 1:
        count = sum(map(_is_numeric, _row(lines[:1], delimiter)[0]))
        for line in lines[1:]:
            if _is_mostly_numbers(line.split(delimiter), max(count, 2)):
                raise InputError(
                    f"Line {number} opens a quote that takes in the rows after it. "
                    "Close that quote, or delete it."
                )


def _unquoted(cell: str) -> str:
    """A spreadsheet may put one quote before a number. Those after a name are primes."""
    return match[1].strip() if (match := _QUOTED.fullmatch(cell)) else cell.lstrip("'")


def _best_row(lines: list[str], fits: Callable[[str], bool], enough: float = math.inf) -> _Row:
    """The first row, split at the delimiter that gives the most cells that fit.

    Spaces also part the words of one name, so they count only if no other gives ``enough``.
    """
    options = []
    for delimiter in DELIMITERS:
        try:
            cells, height = _row(lines, delimiter)
        except csv.Error:  # a cell of this size is no name and no number
            cells, height = [""], 1
        options.append(_Row(cells, delimiter, height))
    scores = [sum(map(fits, row.cells)) for row in options]
    return options[int(np.argmax(scores[:-1] if max(scores[:-1]) >= enough else scores))]


def _is_mostly_numbers(cells: list[str], fewest: int) -> bool:
    return sum(_is_numeric(cell.strip()) for cell in cells) >= max(fewest, len(cells) / 2)


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _is_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or cell.lower().lstrip("+-") in ("nan", "inf")


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def as_number(text: str) -> float:
    return float(text.translate(_TO_PYTHON))
