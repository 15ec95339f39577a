"""What analysers export besides Touchstone: CITI, MDIF and CSV, as far as scikit-rf reads them."""

import io
import re
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.io.text import decode, decoded, plain_name
from jaxccsi.io.touchstone_text import Network, as_complex

HEAD = 20_000  # bytes, within which a file shows its kind
_MARKS = {
    "CITI": re.compile(r"^\s*CITIFILE", re.I | re.M),
    "MDIF": re.compile(r"^\s*BEGIN +\w+\s*\n(\s*[!#].*\n)*\s*%", re.I | re.M),
    "CSV": re.compile(
        r"^\W{0,3}(freq|stim|index|pnt).*[,;\t].*(?<![a-z0-9])s_?\(?\d+[_,]?\d", re.I | re.M
    ),
}
_NOTATIONS = {("real", "imag"): "ri", ("db", "deg"): "db", ("mag", "deg"): "ma"}
SAVE_TOUCHSTONE = (
    "Save it as Touchstone instead: on most analysers, under File > Save, the type "
    "'Touchstone' or 'SnP', with all ports."
)


def kind(path: Path) -> str | None:
    with path.open("rb") as file:
        head = decoded(file.read(HEAD))
    if re.search(r"(?i)(tx|source|src|transmitter)[\W_]+x(?![a-z])", head):  # our own table
        return None
    return next((name for name, mark in _MARKS.items() if mark.search(head)), None)


def parse(path: Path, name: str, ports: int) -> Network:
    """``ports`` is for a CSV, which need not hold every parameter."""
    skrf, text = scikit_rf(), decode(path)
    try:
        if name == "CSV":
            return _from_csv(skrf, text, ports)
        stream: Any = io.StringIO(text)
        stream.name = str(path)
        (network,) = (skrf.io.Citi if name == "CITI" else skrf.io.Mdif)(stream).networks
        impedances = network.z0[0].real
        if not np.allclose(network.z0, impedances):
            raise ValueError("its impedances are complex, or vary with frequency")
    except Exception as error:
        raise InputError(
            f"It is an analyser's {name} export, in a form that scikit-rf cannot read as one sweep "
            f"({type(error).__name__}: {error}). {SAVE_TOUCHSTONE}"
        ) from error
    return Network(network.f, 0.0, network.s, "s", impedances, False, "")


def scikit_rf() -> ModuleType:
    try:
        import skrf
    except ImportError:
        raise InputError("This needs scikit-rf. Install it with: pip install scikit-rf") from None
    return skrf


def _from_csv(skrf: Any, text: str, ports: int) -> Network:
    """Keysight's. Its own ``networks`` pairs the wrong columns, so only its table is used."""
    if len(re.findall("^BEGIN", text, re.M)) != 1 or not re.search("^END", text, re.M):
        raise ValueError("it has not one block between BEGIN and END")
    with tempfile.TemporaryDirectory() as folder:
        plain = text[: text.rindex("\nEND")] + "\n\nEND\n"  # it miscounts other endings
        (copy := Path(folder, "export.csv")).write_text(
            plain.replace("\n\n", "\n") + "\n", "ascii", "ignore"
        )
        table = skrf.io.csv.AgilentCSV(str(copy))
    table.data = np.atleast_2d(table.data)
    names = [plain_name(name).split("_") for name in table.columns[1:]]
    matrices = np.zeros((len(table.data), ports, ports), complex)
    for index, (first, second) in enumerate(zip(names[::2], names[1::2], strict=True)):
        ends = re.fullmatch(r"s(?:(\d)(\d)|(\d+)_(\d+))", "_".join(first[:-1]))
        if not ends or first[:-1] != second[:-1] or (first[-1], second[-1]) not in _NOTATIONS:
            raise ValueError(f"{table.columns[2 * index + 1]} is no part of a complex S-parameter")
        row, column = (int(number) - 1 for number in ends.groups() if number)
        parts = table.data[:, 2 * index + 1 : 2 * index + 3].T
        matrices[:, row, column] = as_complex(*parts, _NOTATIONS[first[-1], second[-1]])  # type: ignore[call-arg]
    return Network(table.frequency.f, 0.0, matrices, "s", np.full(ports, 50.0), False, "")
