"""From the text of an option, such as 7,8,9,10GHz, to its value."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import jaxccsi as cs
from jaxccsi.core.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxccsi.methods.estimate import Stage
    from jaxccsi.physics.calibration import Calibration
    from jaxccsi.runtime.stop import Rule
    from jaxccsi.scene.grid import Domain
    from jaxccsi.scene.layouts import Points

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}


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


def domain(text: str | None) -> Domain | None:
    if text is None:
        return None
    x_min, x_max, y_min, y_max = lengths(text, "--domain", "-90,60,-75,75mm", 4)
    return x_min, x_max, y_min, y_max


def duration(text: str, option: str) -> float:
    return numbers(text, option, "5min", 1, units=SECONDS)[0]


def frequencies(text: str, available: list[float] | None = None) -> list[float]:
    """A list, or a range such as 7-10GHz of those that a file has."""
    from jaxccsi.io.names import HERTZ

    listed = re.sub(r"(?<=[\dzZ])[-–]", ",", text)
    values = numbers(listed, "--frequencies", "7,8,9,10GHz", units=HERTZ)
    if listed == text:
        return values
    if available is None or len(values) != 2:
        raise InputError(f"Cannot read --frequencies {text!r}. List them, as in 7,8,9,10GHz.")
    return [f for f in available if values[0] * (1 - 1e-6) <= f <= values[1] * (1 + 1e-6)] or values


def medium(text: str | None) -> cs.Medium | None:
    return None if text is None else cs.Medium(*numbers(text, "--background", "25,0.8", 1, 2))


def bounds(permittivity: str, conductivity: str) -> cs.Bounds:
    low, high = numbers(permittivity, "--permittivity-bounds", "1,10", 2)
    least, most = numbers(conductivity, "--conductivity-bounds", "0,inf", 2)
    return cs.Bounds((low, high), (least, most))


def method(name: str, bounds: cs.Bounds) -> cs.Method | Stage:
    require_choice("method", name.lower(), ("auto", "cc-csi", "mr-csi", "csi"))
    return getattr(cs, name.lower().replace("-", "_"))(bounds)


def stop_rules(names: str | None, time_limit: str | None) -> list[Rule]:
    named: dict[str, Rule] = {"discrepancy": cs.Discrepancy(), "stagnation": cs.Stagnation()}
    rules = []
    for name in names.lower().split(",") if names else []:
        require_choice("stop rule", name, named)
        rules.append(named[name])
    if time_limit is not None:
        rules.append(cs.TimeLimit(duration(time_limit, "--time-limit")))
    return rules


def calibration(text: str) -> Calibration | str:
    name, _, setting = text.lower().partition(":")
    if not setting:
        return name
    require_choice("calibration with a setting", name, ("arc", "multipole"))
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


def phantom(text: str, background: cs.Medium | None = None) -> cs.Phantom:
    """A built-in name, a TOML file, or the image in a result file."""
    from jaxccsi.io.phantom_files import read_phantom

    suffix = Path(text).suffix.lower()
    if suffix == ".nc":
        found = cs.Phantom([cs.load(text)])
    else:
        found = read_phantom(Path(text)) if suffix else cs.Phantom.named(text.lower())
    if background is None or (background == cs.Medium() and found.background != background):
        return found
    if found.background not in (cs.Medium(), background):
        raise InputError(
            f"{text} has the background {found.background}, not {background}. Give only one."
        )
    return cs.Phantom(found.shapes, background)


def antennas(text: str, option: str) -> Points:
    from jaxccsi.io.positions import read_positions

    if not (match := re.fullmatch(r"(ring|line):([1-9]\d{0,3}),(.*)", text.lower())):
        if not Path(text).is_file():
            raise InputError(
                f"Cannot read {option} {text!r}. "
                "Give ring:COUNT,RADIUS, line:COUNT,X0,Y0,X1,Y1 or a file."
            )
        return read_positions(Path(text))
    if match[1] == "ring":
        return cs.ring(int(match[2]), lengths(match[3], option, "ring:12,3m", 1)[0])
    x0, y0, x1, y1 = lengths(match[3], option, "line:12,-1,2,1,2m", 4)
    return cs.line(int(match[2]), (x0, y0), (x1, y1))
