"""From the text of an option, such as 7,8,9,10GHz, to its value."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import jaxccsi as cs
from jaxccsi.base.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxccsi.imaging.estimate import Stage
    from jaxccsi.instrument.calibration import Calibration
    from jaxccsi.io.antennas import Antennas
    from jaxccsi.run.stop import Rule
    from jaxccsi.scene.grid import Domain, Region
    from jaxccsi.scene.materials import Substance

SECONDS = {"ps": 1e-12, "ns": 1e-9, "s": 1.0, "min": 60.0, "h": 3600.0}


def numbers(
    text: str, option: str, example: str, *counts: int, units: dict[str, float] | None = None
) -> list[float]:
    """A unit applies to the numbers before it. With no unit at all, they are SI."""
    values: list[float] = []
    factor = 1.0
    try:
        for part in reversed(text.replace("µ", "u").replace("−", "-").lower().split(",")):
            number, unit = re.fullmatch(r"(.*(?:inf|[\d.]))\s*([a-z]*)", part.strip()).groups()  # type: ignore[union-attr]
            factor = (units or {})[unit] if unit else factor
            values.insert(0, float(number) * factor)
    except (KeyError, ValueError, AttributeError):
        values = []
    if not values or any(map(math.isnan, values)) or (counts and len(values) not in counts):
        raise InputError(f"Cannot read {option} {text!r}. Write it as in {option}={example}.")
    return values


def lengths(text: str, option: str, example: str, *counts: int) -> list[float]:
    from jaxccsi.io.names import METRES

    return numbers(text, option, example, *counts, units=METRES)


def length(text: str | None, option: str) -> float | None:
    return None if text is None else lengths(text, option, "1.5mm", 1)[0]


def domain(text: str | None, dimension: int = 2) -> Domain | Region | None:
    from jaxccsi.scene.grid import Outline, Round

    if text is None:
        return None
    kind, _, setting = text.partition(":") if ":" in text else ("box", "", text)
    require_choice(
        "kind of domain", kind := kind.lower(), ("box", "circle", "sphere", "polygon", "mask")
    )
    if kind == "mask":
        from jaxccsi.run.result import load_region

        return load_region(Path(setting))
    if kind == "box":
        example = "-90,60,-75,75mm" if dimension == 2 else "-90,60,-75,75,-40,40mm"
        return tuple(lengths(setting, "--domain", example, 2 * dimension))
    if kind == "polygon":
        values = lengths(setting, "--domain", "polygon:-50,-40,50,-40,0,60mm", *range(6, 999, 2))
        return Outline(tuple(zip(values[::2], values[1::2], strict=True)))
    radius, *centre = lengths(setting, "--domain", f"{kind}:62mm", 1, 1 + dimension)
    return Round(radius, tuple(centre or [0.0] * dimension))


def duration(text: str, option: str) -> float:
    return numbers(text, option, "5min", 1, units=SECONDS)[0]


def band(text: str | None) -> list[float] | slice | None:
    """A list, or a range such as 7-10GHz."""
    from jaxccsi.io.names import HERTZ

    if text is None:
        return None
    listed = re.sub(r"(?<=[\dzZ])[-–]", ",", text)
    values = numbers(listed, "--frequencies", "7,8,9,10GHz", units=HERTZ)
    if listed != text and len(values) != 2:
        raise _unlisted(text)
    return values if listed == text else slice(*values)


def frequencies(text: str) -> list[float]:
    if not isinstance(values := band(text), list):
        raise _unlisted(text)
    return values


def _unlisted(text: str) -> InputError:
    return InputError(f"Cannot read --frequencies {text!r}. List them, as in 7,8,9,10GHz.")


def medium(text: str | None) -> Substance | None:
    if text is None:
        return None
    kind, _, setting = text.lower().partition(":")
    if kind == "debye":
        return cs.Debye(*numbers(setting, "--background", "debye:5,73,9e-12,0.65", 3, 4))
    if kind == "cole-cole":
        return cs.ColeCole(*numbers(setting, "--background", "cole-cole:4,50,7e-12,0.2,0.1", 5))
    if Path(text).is_file() or re.search(r"\.[a-z]{2,4}$", text, re.IGNORECASE):
        return cs.read_material(text)
    return cs.Medium(*numbers(text, "--background", "25,0.8", 1, 2))


def bounds(permittivity: str, conductivity: str) -> cs.Bounds:
    low, high = numbers(permittivity, "--permittivity-bounds", "1,10", 2)
    least, most = numbers(conductivity, "--conductivity-bounds", "0,inf", 2)
    return cs.Bounds((low, high), (least, most))


def method(name: str, bounds: cs.Bounds) -> cs.Method | Stage:
    from jaxccsi.imaging.classics import PRESETS

    require_choice("method", name.lower(), PRESETS)
    return PRESETS[name.lower()](bounds)


def position(text: str, option: str, dimension: int) -> list[float]:
    return lengths(text, option, "10,-5,0"[: 2 * dimension + 1] + "mm", dimension)


def frequency(text: str | None, option: str) -> float | None:
    from jaxccsi.io.names import HERTZ

    return None if text is None else numbers(text, option, "1GHz", 1, units=HERTZ)[0]


def slices(texts: list[str]) -> dict[str, float]:
    parts = [part.partition("=") for text in texts for part in text.lower().split(",")]
    if not all(equals for _, equals, _ in parts):
        raise InputError("Give each slice with its axis and its unit, as in --slice z=10mm,x=0.")
    return {axis.strip(): lengths(value, "--slice", "z=10mm", 1)[0] for axis, _, value in parts}


def stop_rules(names: str | None, time_limit: str | None) -> list[Rule]:
    named: dict[str, Rule] = {"discrepancy": cs.Discrepancy(), "stagnation": cs.Stagnation()}
    rules = []
    for name in names.lower().split(",") if names else []:
        require_choice("stop rule", name, named)
        rules.append(named[name])
    if time_limit is not None:
        rules.append(cs.TimeLimit(duration(time_limit, "--time-limit")))
    return rules


def calibration(text: str) -> Calibration | cs.Ports | str:
    name, _, setting = text.lower().partition(":")
    if not setting:
        return name
    require_choice("calibration with a setting", name, ("arc", "estimated", "multipole", "ports"))
    if name == "estimated":
        require_choice("setting of estimated", setting, ("sources",))
        return cs.Estimated(per_source=True)
    if name == "ports":
        kinds, named = list(vars(cs.Ports())), setting.split(",")
        for kind in named:
            require_choice("thing to calibrate", kind, kinds)
        return cs.Ports(*(kind in named for kind in kinds))
    (value,) = numbers(setting, "--calibration", "arc:15", 1)
    if not 0 <= value <= 180:
        raise InputError(f"The setting in --calibration {text} must lie between 0 and 180.")
    return cs.Arc(value) if name == "arc" else cs.Multipole(int(value))


def amplitude(text: str, conjugated: bool) -> complex | str:
    """A name, or a number in the time convention of the file."""
    text = text.lower().replace(" ", "").replace("−", "-")
    if text.isalpha() and text not in ("i", "j"):
        return text
    try:
        value = complex(text.replace("i", "j"))
    except ValueError:
        value = 0
    if not 0 < abs(value) < math.inf:
        raise InputError(
            f"Cannot use --source-amplitude {text!r}. "
            "Give hankel, green, current, or a number other than zero, such as 0.5-2j."
        )
    return value.conjugate() if conjugated else value


def phantom(text: str, background: Substance | None = None) -> cs.Phantom:
    """A built-in name, a TOML file, or the image in a result file."""
    from jaxccsi.io.phantoms import read_phantom

    suffix = Path(text).suffix.lower()
    if suffix == ".nc":
        found = cs.Phantom([cs.load(text)])
    else:
        found = read_phantom(Path(text)) if suffix else cs.Phantom.named(text.lower())
    if background is None or (background == cs.Medium() and found.background != background):
        return found
    if found.background != cs.Medium() and not _is_alike(found.background, background):
        raise InputError(
            f"{text} has the background {found.background}, not {background}. Give only one."
        )
    return cs.Phantom(found.shapes, background)


def _is_alike(stored: Substance, given: Substance) -> bool:
    """Fitted regions bring their liquid as a table, which a calibration may have corrected."""
    if not isinstance(stored, cs.Tabulated):
        return stored == given
    return bool(
        abs(given.relative(stored.frequencies) / stored.relative(stored.frequencies) - 1).max()
        < 0.02
    )


def antennas(text: str, option: str) -> Antennas:
    from jaxccsi.io.antennas import Antennas

    if not (
        match := re.fullmatch(r"(ring|line|dome|hemisphere):([1-9]\d{0,3}),(.*)", text.lower())
    ):
        if not Path(text).is_file():
            raise InputError(
                f"Cannot read {option} {text!r}. "
                "Give ring:COUNT,RADIUS, line:COUNT,X0,Y0,X1,Y1, dome:COUNT,RADIUS or a file."
            )
        return Antennas.of(text)
    kind, count = match[1], int(match[2])
    if kind == "line":
        x0, y0, x1, y1 = lengths(match[3], option, "line:12,-1,2,1,2m", 4)
        return Antennas(cs.line(count, (x0, y0), (x1, y1)))
    (radius,) = lengths(match[3], option, f"{kind}:12,3m", 1)
    if kind == "ring":
        return Antennas(cs.ring(count, radius))
    return Antennas(*cs.dome(count, radius, 1.0 if kind == "dome" else 0.5))
