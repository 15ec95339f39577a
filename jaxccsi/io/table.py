"""The measurement table: one row per datum."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.io import rows
from jaxccsi.io.fresnel import stated_polarization
from jaxccsi.io.names import HERTZ, METRES, settle_polarization, with_unit
from jaxccsi.io.text import NUMBER, Table, as_number, plain_name
from jaxccsi.io.versions import known_version
from jaxccsi.scene.materials import VACUUM, Medium
from jaxccsi.scene.measurements import Measurements

HEADER = "frequency_hz,tx_x_m,tx_y_m,rx_x_m,rx_y_m,total_re,total_im,incident_re,incident_im"
_NAME = re.compile(
    r"(frequency|[tr]x_[xy])(_[a-z]+)?|(total|incident|scattered)_(re|im)|rx_direction_[xy]"
    r"|background_(permittivity|conductivity)|polarization|source_type|format_version"
)


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def from_table(
    table: Table,
    path: Path,
    polarization: str | None,
    columns: str | Sequence[str] | None,
    background: Medium | None,
) -> Measurements:
    names = _names(table, columns)
    stems = [
        ("frequency", HERTZ),
        *((f"{end}_{axis}", METRES) for end in ("tx", "rx") for axis in "xy"),
    ]
    located, units = zip(*(with_unit(stem, choices, names) for stem, choices in stems), strict=True)
    kinds = field_kinds({name[:-3] for name in names if name.endswith(("_re", "_im"))})
    wanted = [*located, *(f"{kind}_{part}" for kind in kinds for part in ("re", "im"))]
    if any(name.startswith("rx_direction") for name in names):
        wanted += ["rx_direction_x", "rx_direction_y"]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"It has no column {missing[0]}. Add it; the full header is {HEADER}.")
    values = table.numbers([names.index(name) for name in wanted])
    place, parts, direction = np.split(values, [5, 5 + 2 * len(kinds)])
    place = place * np.array(units)[:, None]
    if (wrong := place[0] <= 0).any():
        raise InputError(
            f"Line {table.lines[wrong.argmax()]} has the frequency {place[0, wrong][0]:g}. "
            "Give a positive one."
        )

    def constant(name: str) -> str:
        """A spreadsheet's user may fill in the first row only."""
        found = (
            {text.lower() for text in table.texts(names.index(name)) if text}
            if name in names
            else set()
        )
        if all(map(NUMBER.fullmatch, found)):
            found = {repr(as_number(text)) for text in found}
        if len(found) > 1:
            raise InputError(
                f"Its column {name} varies. Split the file so that each part has one value."
            )
        return found.pop() if found else ""

    def material(name: str, default: float) -> float:
        if name in names and not NUMBER.fullmatch(constant(name)):
            raise InputError(
                f"Its column {name} has {constant(name)!r}, where a number belongs. "
                "Fill it in, or pass --background (background=...)."
            )
        return float(constant(name) or default)

    known_version(constant("format_version") or 1)
    frequencies, frequency = rows.distinct(place[:1])
    transmitters, source = rows.antennas(place[1:3])
    receivers, receiver = rows.antennas(np.concatenate([place[3:], direction]))
    shape = len(frequencies), len(transmitters), len(receivers)
    stacks, mask = rows.stack(
        (frequency, source, receiver), parts[::2] + 1j * parts[1::2], table.lines, shape
    )
    return Measurements(
        frequencies[:, 0],
        transmitters,
        receivers[:, :2],
        polarization=settle_polarization(
            path, constant("polarization") or stated_polarization(table.title), polarization
        ),
        mask=mask,
        receiver_directions=receivers[:, 2:] if len(direction) else None,
        background=background
        or Medium(
            material("background_permittivity", 1.0), material("background_conductivity", 0.0)
        ),
        source_type=constant("source_type") or "line",
        **scattered_and_incident(dict(zip(kinds, stacks, strict=True))),
    )


def field_kinds(present: set[str]) -> list[str]:
    """Which of the total, incident and scattered field to read."""
    for kinds in (
        ["total", "incident"],
        ["scattered", "incident"],
        ["scattered", "total"],
        ["scattered"],
    ):
        if present.issuperset(kinds):
            return kinds
    raise InputError(
        "It lacks a field. Provide the total and the incident field, or the scattered field."
    )


def scattered_and_incident(fields: dict[str, np.ndarray]) -> dict[str, Any]:
    if "total" not in fields:
        return fields
    if "incident" in fields:
        return {"scattered": fields["total"] - fields["incident"], "incident": fields["incident"]}
    return {"scattered": fields["scattered"], "incident": fields["total"] - fields["scattered"]}


def write(data: Measurements, path: Path) -> None:
    """The nine fixed columns, the polarization, and whatever else would be lost."""
    frequency, source, receiver = np.nonzero(data.mask)
    place = data.frequencies[frequency], *data.transmitters[source].T, *data.receivers[receiver].T
    columns: dict[str, np.ndarray] = dict(zip(HEADER.split(","), place, strict=False))
    fields = (
        {"total": data.total, "incident": data.incident}
        if data.incident is not None
        else {"scattered": data.scattered}
    )
    for kind, field in fields.items():
        values = np.asarray(field)[data.mask]
        columns |= {f"{kind}_re": values.real, f"{kind}_im": values.imag}
    if data.receiver_directions is not None:
        x, y = data.receiver_directions[receiver].T
        columns |= {"rx_direction_x": x, "rx_direction_y": y}
    constants: dict[str, object] = {}
    if data.background != VACUUM:
        constants |= {
            f"background_{name}": float(value) for name, value in vars(data.background).items()
        }
    if data.source_type != "line":
        constants["source_type"] = data.source_type
    constants["polarization"] = data.polarization
    ending = "".join(f",{value}" for value in constants.values()) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(",".join([*columns, *constants]) + "\n")
        file.writelines(
            ",".join(map(repr, row)) + ending
            for row in np.column_stack(list(columns.values())).tolist()
        )


def _names(table: Table, columns: str | Sequence[str] | None) -> list[str]:
    names = table.header
    if columns is not None:
        given = list(map(plain_name, columns.split(",") if isinstance(columns, str) else columns))
        if len(given) != table.width:
            raise InputError(
                f"It has {table.width} columns, but {len(given)} were named. "
                "Name each; '-' skips one."
            )
        if names and any(
            is_name(own) and not new.startswith(own) for own, new in zip(names, given, strict=False)
        ):
            raise InputError(
                f"Its header, {','.join(names)}, contradicts the named columns. "
                "Leave that option out."
            )
        names = given
    if names is None:
        raise InputError(
            f"It has {table.width} columns and no header that names them. "
            f"Add one, or pass their order, as in --columns {HEADER} (columns=...)."
        )
    if twice := [name for name in names if is_name(name) and names.count(name) > 1]:
        raise InputError(f"It has the column {twice[0]} twice. Delete or rename one.")
    return names
