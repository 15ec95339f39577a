"""The text of a Touchstone file, in version 1 or 2 of the IBIS Open Forum's specification.

scikit-rf's parser refuses or misreads several forms that the specification allows.
"""

from __future__ import annotations

import math
import re
from array import array
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.io.names import HERTZ
from jaxccsi.io.text import NUMBER

Matrices = Complex[np.ndarray, "_frequency port port"]  # [i, j] goes from port j to port i

NOISE_COLUMNS = 5  # of the noise parameters that may follow a two-port's data
_KEYWORD = re.compile(r"^[ \t]*\[([^\]\n]*)\]", re.MULTILINE)
_OPTIONS = re.compile(r"^[ \t]*#(.*)", re.MULTILINE)
_COMMENT = re.compile(r"!.*")
_NAN = re.compile(r"[+-]?(1\.#(ind|qnan|snan)\d*|nan(\(\w*\))?)")  # as C libraries print it


class Network(NamedTuple):
    """A file's contents as it states them."""

    frequencies: Float[np.ndarray, " frequency"]
    rounding: float  # in Hz: half of the last digit that the frequencies are written with
    matrices: Matrices
    parameter: str  # s, y, z, h or g
    impedances: Float[np.ndarray, " port"]  # of reference, in ohms
    normalized: bool  # whether parameters other than S are divided by those
    comments: str


class _Options(NamedTuple):
    unit: str = "ghz"
    parameter: str = "s"
    notation: str = "ma"
    impedances: tuple[float, ...] = (50.0,)


def parse(text: str, suffix: str) -> Network:
    comments = "\n".join(_COMMENT.findall(text))
    text = _COMMENT.sub("", text).lower()
    text = _NAN.sub("nan", text) if "nan" in text or ".#" in text else text
    text = re.sub(r"\[begin information\].*?\[end information\]", _blank, text, flags=re.DOTALL)
    option_line = _OPTIONS.search(text)  # any later one is to be ignored
    options = _options(option_line[1] if option_line else "")
    text = _OPTIONS.sub("", text)
    marks = list(_KEYWORD.finditer(text))
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    spans = {" ".join(m[1].split()): (m.end(), end) for m, end in zip(marks, ends, strict=False)}
    keywords = {name: text[slice(*span)] for name, span in spans.items()}
    if "mixed-mode order" in keywords:
        raise InputError("It holds mixed-mode parameters. Export single-ended ones.")
    if marks and "network data" not in keywords:
        raise InputError("It has no [Network Data]. It may be cut short; export it again.")
    if not (ports := int(keywords.get("number of ports") or suffix[2:-1] or 0)):
        raise InputError("It does not say how many ports it has. Add [Number of Ports].")

    start, end = spans.get("network data", (0, len(text)))
    if ports**2 > end - start:  # before any array of that size is made
        raise InputError(
            f"It is too short for {ports} ports. It may be cut short, or have another port count "
            "than its suffix says."
        )
    rows, columns = _entries(ports, keywords)
    written, table = _numbers(text[start:end], text.count("\n", 0, start) + 1, ports, len(rows))
    if len(table) != int(keywords.get("number of frequencies", len(table))):
        raise InputError(
            f"It announces {int(keywords['number of frequencies'])} frequencies, but has "
            f"{len(table)}. It may be cut short; export it again."
        )
    matrices = np.empty((len(table), ports, ports), complex)
    values = as_complex(table[:, 1::2], table[:, 2::2], options.notation)
    matrices[:, columns, rows] = values  # a triangle stands for its mirror image too
    matrices[:, rows, columns] = values
    impedances = [_number(w) for w in keywords.get("reference", "").split()] or options.impedances
    if len(impedances) not in (1, ports) or min(impedances) <= 0:
        raise InputError(f"Give one positive reference impedance, or {ports}, not {impedances}.")
    digit = min(int(Decimal(_pythonic(word)).as_tuple().exponent) for word in written)
    return Network(
        table[:, 0] * HERTZ[options.unit],
        10.0**digit / 2 * HERTZ[options.unit],
        matrices,
        options.parameter,
        np.broadcast_to(impedances, ports),
        not keywords.get("version", "1").strip().startswith("2"),
        comments,
    )


def _options(line: str) -> _Options:
    """Its parts may come in any order, and any may be left out."""
    found: dict[str, Any] = {}
    if resistance := re.search(rf"\br((\s*{NUMBER.pattern})+)", line):
        found["impedances"] = tuple(map(_number, resistance[1].split()))
        line = line.replace(resistance[0], " ")
    kinds = {"unit": HERTZ, "parameter": list("syzhg"), "notation": ("db", "ma", "ri")}
    for word in line.split():
        kind = next((name for name, words in kinds.items() if word in words), None)
        if kind is None or kind in found:
            raise InputError(
                f"Its option line has a stray {word[:20]!r}. Write it as in '# GHz S RI R 50'."
            )
        found[kind] = word
    return _Options(**found)


def _entries(ports: int, keywords: dict[str, str]) -> tuple[np.ndarray, ...]:
    """The row and the column of each value, in the order of the file."""
    layout = keywords.get("matrix format", "full").strip()
    order = keywords.get("two-port data order", "21_12").strip()
    require_choice("matrix format", layout, ("full", "lower", "upper"))
    require_choice("two-port data order", order, ("12_21", "21_12"))
    if layout != "full":
        return np.tril_indices(ports) if layout == "lower" else np.triu_indices(ports)
    rows, columns = np.divmod(np.arange(ports**2), ports)
    return (columns, rows) if ports == 2 and order == "21_12" else (rows, columns)


def _numbers(
    text: str, first_line: int, ports: int, entries: int
) -> tuple[list[str], Float[np.ndarray, "frequency column"]]:
    """The frequencies as they are written, and one row of numbers for each."""
    if "." in text:
        text = text.replace(",", " ")  # then commas can only be separators
    width, values = 1 + 2 * entries, array("d")
    written: list[str] = []
    for number, line in enumerate(text.split("\n"), first_line):
        if not (words := line.split()):
            continue
        try:
            row = list(map(float, _pythonic(line).split()))
        except ValueError:
            row = [math.inf]
        # A level of -inf dB is how some programs write zero, and NaN that nothing was measured.
        if math.inf in row or (len(values) % width == 0 and math.isnan(row[0])):
            raise InputError(
                f"Line {number} has {line.strip()[:60]!r}, where finite numbers belong. "
                "Correct it, or start it with '!' if it is a comment."
            )
        if (filled := len(values) % width) == 0:
            is_noise = ports == 2 and len(row) == NOISE_COLUMNS < width
            if is_noise and written and row[0] <= values[-width]:
                break
            written.append(words[0])
        if filled + len(row) > width or (filled + len(row)) % 2 == 0:
            raise InputError(
                f"Line {number} does not fit {ports} ports, which need {width} numbers per "
                "frequency. Check that line and the port count in the file's suffix."
            )
        values.extend(row)
    if not values or len(values) % width:
        raise InputError(
            f"It ends before a frequency has the {width} numbers of {ports} ports. It may be cut "
            "short, or have another port count than its suffix says."
        )
    return written, np.reshape(values, (-1, width))


def as_complex(first: np.ndarray, second: np.ndarray, notation: str) -> np.ndarray:
    if notation == "ri":
        return first + 1j * second
    return (10 ** (first / 20) if notation == "db" else first) * np.exp(1j * np.radians(second))


def _pythonic(numbers: str) -> str:
    return numbers.replace(",", ".").replace("d", "e")


def _number(word: str) -> float:
    return float(_pythonic(word))


def _blank(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")
