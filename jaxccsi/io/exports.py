"""What analysers export besides Touchstone: CITI, MDIF and Keysight's CSV."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.io.columns import Columns
from jaxccsi.io.text import Table, decode
from jaxccsi.io.touchstone_text import Network

HEAD = 20_000  # bytes, within which a file shows its kind
_MARKS = {
    "CITI": re.compile(r"^\s*CITIFILE", re.I | re.M),
    "MDIF": re.compile(r"^\s*BEGIN +\w+\s*\n(\s*[!#].*\n)*\s*%", re.I | re.M),
    "CSV": re.compile(
        r"^(?=(.*[,;\t])?\W{0,3}(freq|stim|index|pnt))[^!].*(?<![a-z0-9])s_?\(?\d+[_,]?\d.*[,;\t]",
        re.I | re.M,
    ),
}
_CSV_COLUMN = re.compile(r"s_?(?:(\d)(\d)|(\d+)_(\d+))_([a-z]+)")
_MDIF_PAIR = re.compile(r"(?i)\bn(\d\d|\d+_\d+)x\s+n\1y\b")
SAVE_TOUCHSTONE = (
    "Save it as Touchstone instead: on most analysers, under File > Save, the type "
    "'Touchstone' or 'SnP', with all ports."
)


def kind(path: Path) -> str | None:
    head = decode(path, HEAD)
    if re.search(r"(?i)(tx|source|src|transmitter)[\W_]+x(?![a-z])", head):  # our own table
        return None
    return next((name for name, mark in _MARKS.items() if mark.search(head)), None)


def parse(path: Path, name: str, ports: int) -> Network:
    """``ports`` is for a CSV, which need not hold every parameter."""
    import skrf  # it loads pandas, which is slow

    text = decode(path)
    try:
        if name == "CSV":
            return _from_csv(text, ports)
        stream: Any = io.StringIO(_with_named_entries(text) if name == "MDIF" else text)
        stream.name = str(path)
        (network,) = (skrf.io.Citi if name == "CITI" else skrf.io.Mdif)(stream).networks
    except Exception as error:
        raise InputError(
            f"It is an analyser's {name} export, in a form that cannot be read as one sweep "
            f"({error}). {SAVE_TOUCHSTONE}"
        ) from error
    return Network(network.f, network.s, network.z0)


def _with_named_entries(text: str) -> str:
    """MDIF with S[2,1] for n21x n21y. scikit-rf reads the latter by their place, not their name."""
    option_line = re.search(r"(?im)^#.*?\b([syzgh])\b", text)
    parameter = option_line[1] if option_line else "s"

    def named(pair: re.Match[str]) -> str:
        row, column = pair[1].split("_") if "_" in pair[1] else list(pair[1])
        return f"{parameter}[{row},{column}]"

    text = _MDIF_PAIR.sub(named, text)
    if unclear := re.search(r"(?im)^[%\t].*\b(n\d+[xy])\b", text):
        raise ValueError(f"its column {unclear[1]} does not tell two ports apart")
    if re.search(r"(?im)^%\s*\w+[(\[][kmg]hz", text) and not option_line:
        raise ValueError("it has no option line to give the unit of its frequencies")
    return text


def _from_csv(text: str, ports: int) -> Network:
    blocks = list(re.finditer(r'(?ms)^[" ]*BEGIN[^\n]*(\n.*?)^[" ]*END', text))
    if len(blocks) != 1:
        raise ValueError("it has not one block between BEGIN and END")
    blank = "\n" * text.count("\n", 0, blocks[0].start())  # so that lines keep their numbers
    table = Table.parse(blank + blocks[0][1], lambda name: bool(_CSV_COLUMN.fullmatch(name)), 2)
    names = [re.sub("^(freq|stim)[a-z]*", "frequency", name) for name in table.header or []]
    frequencies = (named := Columns(table, names)).frequencies()

    entries: dict[tuple[int, ...], dict[str, np.ndarray]] = {}
    for name in (name for name in names if re.match(r"s_?\d", name)):
        if not (heading := _CSV_COLUMN.fullmatch(name)):
            raise ValueError(f"{name} is no part of a complex S-parameter")
        *numbers, part = filter(None, heading.groups())
        entries.setdefault(tuple(map(int, numbers)), {})[part] = named.numbers([name])[0]
    matrices = np.zeros((len(frequencies), ports, ports), complex)
    for (row, column), parts in entries.items():
        if not 1 <= min(row, column) <= max(row, column) <= ports:
            raise ValueError(f"it has S{row},{column}, but there are the ports 1 to {ports}")
        matrices[:, row - 1, column - 1] = _complex(parts)
    return Network(frequencies, matrices, np.full((len(frequencies), ports), 50 + 0j))


def _complex(parts: dict[str, np.ndarray]) -> np.ndarray:
    if set(parts) == {"real", "imag"}:
        return parts["real"] + 1j * parts["imag"]
    if set(parts) not in ({"db", "deg"}, {"mag", "deg"}):
        raise ValueError(f"{' and '.join(parts)} do not make a complex S-parameter")
    magnitude = parts["mag"] if "mag" in parts else 10 ** (parts["db"] / 20)
    return magnitude * np.exp(1j * np.radians(parts["deg"]))
