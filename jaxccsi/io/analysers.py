"""The text that network analysers write: Touchstone, CITI, MDIF and Keysight's CSV.

Its ``Network(path)`` first tries to unpickle the file, so only ``Touchstone`` is used. That class
refuses or misreads some spellings that the specification allows, so they are made plain first.
"""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import HERTZ
from jaxccsi.io.text import NUMBER, Table, decode

Matrices = Complex[np.ndarray, "_frequency port port"]  # [i, j] goes from port j to port i

_OPTIONS = re.compile(r"(?m)^[ \t]*#([^!\n]*).*")
_DATA = re.compile(r"(?m)^[ \t]*[^!#\[\s][^!\n]*")
_INFORMATION = re.compile(r"(?s)\[begin information\].*?\[end information\]")
_NAN = re.compile(r"[+-]?(1\.#(ind|qnan|snan)\d*|nan(\(\w*\))?)")  # as C libraries print it
_NO_NUMBER = re.compile(r"(?<!\S)(?!([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|-inf)(?!\S))\S")
# scikit-rf takes any comment that begins so for a field solver's numbers.
_PROSE = re.compile(r"(?m)^[ \t]*! gamma.*|^[ \t]*! port impedance(?![ \t!]*[-+.\d]).*")
_NOISE_ROW = re.compile(r"[ \t]*([^\s!\[]+[ \t]+){4}[^\s!]+[ \t]*(!.*)?")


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


class Network(NamedTuple):
    """A file's contents as it states them."""

    frequencies: Float[np.ndarray, " frequency"]
    matrices: Matrices  # S-parameters
    impedances: Complex[np.ndarray, "frequency port"]  # of reference, in ohms
    comments: str = ""
    waves: str = "power"  # how S is defined, which matters only for complex impedances


def parse_touchstone(text: str, suffix: str) -> Network:
    import skrf  # it loads pandas, which is slow

    comments, text = "\n".join(re.findall("!.*", text)), _plain_numbers(text.lower())
    option_line = _OPTIONS.search(text)  # any later one is to be ignored
    unit, parameter, notation, resistance = _options(option_line[1] if option_line else "")
    ports = _checked_ports(text := _OPTIONS.sub("", text), suffix)
    is_version_1 = not _keyword(text, "version").startswith("2")
    if ports == 2 and is_version_1:
        text = _without_noise_rows(text)
    if _keyword(text, "matrix format") in ("lower", "upper"):  # scikit-rf would transpose it
        text += "\n[two-port data order] 12_21"
    _require_whole_rows(text, ports)

    # As version 2, S and RI, so that scikit-rf neither guesses at noise data nor converts: it takes
    # a falling frequency for the start of those, and scales Y, G and H as if they were Z.
    head = f"[version] 2.0\n# {unit} s ri r 50\n[number of ports] {ports}\n"
    stream = io.StringIO(head + _PROSE.sub("", text))
    stream.name = "network.ts"
    file = skrf.io.Touchstone(stream)
    if len(file.f) != (file.frequency_nb or len(file.f)):
        raise InputError(
            f"It announces {file.frequency_nb} frequencies, but has {len(file.f)}. "
            "It may be cut short; export it again."
        )
    stated = file.reference or resistance
    if len(stated) not in (0, 1, ports) or min(stated, default=1) <= 0:
        raise InputError(f"Give one positive reference impedance, or {ports}, not {stated}.")
    impedances = np.broadcast_to(stated or 50, (len(file.f), ports)).astype(complex)
    if file.has_hfss_port_impedances:
        impedances = _solver_impedances(file.z0, impedances, bool(stated), comments)

    matrices = _from_notation(file.s.real, file.s.imag, notation, parameter == "s")
    if parameter != "s":
        if np.isnan(matrices).any():
            raise InputError(
                f"Some of its {parameter.upper()}-parameters are NaN, and converting them needs "
                "all. Export S-parameters."
            )
        convert = getattr(skrf.network, f"{parameter}2s")
        matrices = convert(matrices, 1.0 if is_version_1 else impedances)  # version 1 normalizes
    waves = re.search("uses the (power|pseudo|traveling) definition", comments)
    is_traveling = file.has_hfss_port_impedances and parameter == "s"
    default = "traveling" if is_traveling else "power"
    return Network(file.f, matrices, impedances, comments, waves[1] if waves else default)


def _from_notation(first: np.ndarray, second: np.ndarray, notation: str, is_s: bool) -> np.ndarray:
    """Complex values from their two numbers, unless those are evidently in another notation."""
    sizes, angles = (part[np.isfinite(first + second) & (first != 0)] for part in (first, second))
    has_degrees = 90 < np.abs(angles).max(initial=0) <= 360
    if notation == "ma" and (sizes < 0).any():
        evidence = f"negative magnitudes, such as {sizes.min():.3g}"
    elif is_s and notation == "db" and sizes.size and np.abs(sizes).max() < 1:
        evidence = "no level that is 1 dB or more from 0 dB"
    elif (
        is_s
        and notation == "ri"
        and has_degrees
        and (sizes.max() < 0 or 0 < sizes.min() < 1 > sizes.max())
    ):
        evidence = "imaginary parts that look like degrees"
    elif notation == "ri":
        return first + 1j * second
    else:
        return (first if notation == "ma" else 10 ** (first / 20)) * np.exp(1j * np.radians(second))
    raise InputError(
        f"It says that its numbers are {notation.upper()}, but it has {evidence}. Correct that to "
        "RI for real and imaginary parts, MA for magnitudes and angles, or DB for dB and angles."
    )


def _plain_numbers(text: str) -> str:
    """With Python's spelling of numbers, and without free text. Lines keep their numbers."""
    text = _INFORMATION.sub(lambda block: "\n" * block[0].count("\n"), text)
    text = _NAN.sub("nan", text) if "nan" in text or ".#" in text else text
    has_points = any("." in row[0] for row in _DATA.finditer(text))
    spelling = str.maketrans("d,", "e " if has_points else "e.")
    return _DATA.sub(lambda row: row[0].translate(spelling), text)


def _keyword(text: str, name: str) -> str:
    found = re.search(rf"(?m)^[ \t]*\[{name}\]\s*([^!\n]*)", text) if "[" in text else None
    return found[1].strip() if found else ""


def _options(line: str) -> tuple[str, str, str, list[float]]:
    """The unit, the parameter, the notation and any resistances. They may come in any order."""
    resistance = re.search(rf"\br(?![a-z])((\s*{NUMBER.pattern})*)", line)
    words = (line.replace(resistance[0], " ") if resistance else line).split()
    found = []
    for choices, default in ((HERTZ, "ghz"), (list("syzhg"), "s"), (("db", "ma", "ri"), "ma")):
        found.append(word := next((word for word in words if word in choices), default))
        if word in words:
            words.remove(word)
    if words:
        raise InputError(
            f"Its option line has a stray {words[0][:20]!r}. Write it as in '# GHz S RI R 50'."
        )
    ohms = resistance[1].replace(",", ".").split() if resistance else []
    return found[0], found[1], found[2], list(map(float, ohms))


def _checked_ports(text: str, suffix: str) -> int:
    if "[mixed-mode order]" in text:
        raise InputError("It holds mixed-mode parameters. Export single-ended ones.")
    if _keyword(text, "version") and "[network data]" not in text:
        raise InputError("It has no [Network Data]. It may be cut short; export it again.")
    layout, order = (_keyword(text, name) for name in ("matrix format", "two-port data order"))
    require_choice("matrix format", layout or "full", ("full", "lower", "upper"))
    require_choice("two-port data order", order or "21_12", ("12_21", "21_12"))
    if not (ports := int(_keyword(text, "number of ports") or suffix[2:-1] or 0)):
        raise InputError("It does not say how many ports it has. Add [Number of Ports].")
    if ports**2 > len(text):  # before any array of that size is made
        raise InputError(
            f"It is too short for {ports} ports. It may be cut short, or have another port count "
            "than its suffix says."
        )
    return ports


def _without_noise_rows(text: str) -> str:
    """Rows of five numbers may follow a two-port's data, starting again at a low frequency."""
    lines = text.split("\n")
    rows = [index for index, line in enumerate(lines) if _DATA.match(line)]
    noise = []
    while rows and _NOISE_ROW.fullmatch(lines[rows[-1]]):
        noise.append(rows.pop())
    if not (noise and rows) or float(lines[noise[-1]].split()[0]) > float(
        lines[rows[-1]].split()[0]
    ):
        return text
    return "\n".join(lines[: noise[-1]])


def _require_whole_rows(text: str, ports: int) -> None:
    """Name the line at fault, which scikit-rf's errors do not."""
    is_full = _keyword(text, "matrix format") in ("", "full")
    width, count = 1 + (2 * ports**2 if is_full else ports * (ports + 1)), 0
    start = max(text.find("[network data]"), 0)
    for row in _DATA.finditer(text.partition("[noise data]")[0], start):
        count = count % width + len(row[0].split())
        is_text = _NO_NUMBER.search(row[0])
        if is_text or count > width or count % 2 == 0:
            number = text.count("\n", 0, row.start()) + 1
            raise InputError(
                f"Line {number} has {row[0].strip()[:60]!r}, where finite numbers belong. "
                "Correct it, or start it with '!' if it is a comment."
                if is_text
                else f"Line {number} does not fit {ports} ports, which need {width} numbers per "
                "frequency. Check that line and the port count in the file's suffix."
            )
    if count != width:
        raise InputError(
            f"It ends before a frequency has the {width} numbers of {ports} ports. It may be cut "
            "short, or have another port count than its suffix says."
        )


def _solver_impedances(
    commented: Complex[np.ndarray, "_row _column"],
    nominal: Complex[np.ndarray, "frequency port"],
    is_stated: bool,
    comments: str,
) -> Complex[np.ndarray, "frequency port"]:
    """Those that a field solver lists in comments, where it has not renormalized its data."""
    if commented.shape not in (nominal.shape, nominal[:1].shape) or commented.real.min() <= 0:
        raise InputError(
            "Its '! Port Impedance' lines do not give a positive impedance for each port and "
            "frequency. Export it again, renormalized to 50 ohms."
        )
    is_raw = "not renormalize" in comments.lower()
    if is_stated and not is_raw and not np.allclose(commented, nominal, rtol=1e-3):
        raise InputError(
            f"Its option line refers it to {nominal[0, 0].real:g} ohms, and its '! Port Impedance' "
            f"lines to {commented[0, 0].real:g}. Delete those lines if the data were renormalized, "
            "or else the R and its value from the option line."
        )
    return np.broadcast_to(commented, nominal.shape)


def kind(path: Path) -> str | None:
    head = decode(path, HEAD)
    if re.search(r"(?i)(tx|source|src|transmitter)[\W_]+x(?![a-z])", head):  # our own table
        return None
    return next((name for name, mark in _MARKS.items() if mark.search(head)), None)


def parse_export(path: Path, name: str, ports: int) -> Network:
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
    notation, first = ("ma", parts["mag"]) if "mag" in parts else ("db", parts["db"])
    return _from_notation(first, parts["deg"], notation, is_s=False)
