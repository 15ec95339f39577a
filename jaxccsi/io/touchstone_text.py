"""Touchstone's text, through scikit-rf's parser.

Its ``Network(path)`` first tries to unpickle the file, so only ``Touchstone`` is used. That class
refuses or misreads some spellings that the specification allows, so they are made plain first.
"""

import io
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.io.names import HERTZ
from jaxccsi.io.text import NUMBER

Matrices = Complex[np.ndarray, "_frequency port port"]  # [i, j] goes from port j to port i

_OPTIONS = re.compile(r"(?m)^[ \t]*#([^!\n]*).*")
_DATA = re.compile(r"(?m)^[ \t]*[^!#\[\s][^!\n]*")
_INFORMATION = re.compile(r"(?s)\[begin information\].*?\[end information\]")
_NAN = re.compile(r"[+-]?(1\.#(ind|qnan|snan)\d*|nan(\(\w*\))?)")  # as C libraries print it
_NO_NUMBER = re.compile(r"(?<!\S)(?!([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|-inf)(?!\S))\S")
# scikit-rf takes any comment that begins so for a field solver's numbers.
_PROSE = re.compile(r"(?m)^[ \t]*! gamma.*|^[ \t]*! port impedance(?![ \t!]*[-+.\d]).*")
_NOISE_ROW = re.compile(r"[ \t]*([^\s!\[]+[ \t]+){4}[^\s!]+[ \t]*(!.*)?")


class Network(NamedTuple):
    """A file's contents as it states them."""

    frequencies: Float[np.ndarray, " frequency"]
    matrices: Matrices  # S-parameters
    impedances: Complex[np.ndarray, "frequency port"]  # of reference, in ohms
    comments: str = ""
    waves: str = "power"  # how S is defined, which matters only for complex impedances


def parse(text: str, suffix: str) -> Network:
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

    # As version 2 and as S, so that scikit-rf neither guesses at noise data nor converts: it takes
    # a falling frequency for the start of those, and scales Y, G and H as if they were Z.
    head = f"[version] 2.0\n# {unit} s {notation} r 50\n[number of ports] {ports}\n"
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

    matrices = file.s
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
