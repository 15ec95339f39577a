"""The measurement table: one row per datum."""

import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.base.errors import InputError
from jaxccsi.base.version import known_version
from jaxccsi.io import rows
from jaxccsi.io.columns import Columns
from jaxccsi.io.fresnel import stated_polarization
from jaxccsi.io.materials import LAYERS, background_columns, background_of
from jaxccsi.io.names import HERTZ, METRES, not_understood, settle_polarization, with_unit
from jaxccsi.io.text import NUMBER, Table, plain_name
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM, Substance
from jaxccsi.scene.measurements import USUAL_IMPEDANCE, Measurements

HEADER = "frequency_hz,tx_x_m,tx_y_m,rx_x_m,rx_y_m,total_re,total_im,incident_re,incident_im"
PHASELESS = (
    "Magnitudes alone need the manual's recipe for phaseless data (docs/recipes/phaseless.md)."
)
_NAME = re.compile(
    r"[tr]x_direction_[xyz]|(frequency|[tr]x_[xyz]|enclosure)(_[a-z]+)?"
    r"|(total|incident|scattered)_(re|im)"
    r"|background_(permittivity|conductivity)|polarization|source_type|antenna_model"
    r"|format_version|impedance_ohm"
)
_MATERIAL = (
    r"((relative_)?permittivity|conductivity|loss_(tan|fac))\w*"
    r"|background_(rel|perm|eps|diel|cond|sigma|loss|tan|mu|refr)\w*"
)
_SYNONYMS = {
    r"^freq?(?=_|$)|^f(?=_[kmg]?hz$)": "frequency",
    r"^(transmitter|source|src)(?=_([xyz]|direction)(_|$))": "tx",
    r"^(receiver|rec)(?=_([xyz]|direction)(_|$))": "rx",
    r"_real$": "_re",
    r"_imag(inary)?$": "_im",
    r"^polarisation$": "polarization",
}


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(_usual(name)))


def _usual(name: str) -> str:
    for spelling, word in _SYNONYMS.items():
        name = re.sub(spelling, word, name)
    return name


def from_table(
    table: Table,
    path: Path,
    polarization: str | None,
    columns: str | Sequence[str] | None,
    background: Substance | None,
) -> Measurements:
    named = Columns(table, _names(table, columns))
    if named.has("time") and not named.has("frequency"):
        raise InputError("It holds time traces. Save them as arrays, in .npz, .mat or .nc.")
    hertz, axes = named.in_si("frequency", HERTZ), _axes(named)
    ends = [_antennas(named, end, axes) for end in ("tx", "rx")]
    kinds = field_kinds({name[:-3] for name in named.names if name.endswith(("_re", "_im"))})
    require_nothing_dropped(named.names, kinds, has_background=background is not None)
    fields = [f"{kind}_{part}" for kind in kinds for part in ("re", "im")]
    _blank_reflections(named, fields, (ends[0][: len(axes)] == ends[1][: len(axes)]).all(axis=0))
    parts = named.numbers(fields)
    named.require_one_decimal_mark()
    if (wrong := hertz <= 0).any():
        raise InputError(
            f"Line {table.lines[wrong.argmax()]} has the frequency {hertz[wrong][0]:g}. "
            "Give a positive one."
        )
    known_version(named.constant("format_version") or 1)
    frequencies, frequency = rows.distinct(hertz[None])
    (transmitters, source), (receivers, receiver) = map(rows.antennas, ends)
    shape = len(frequencies), len(transmitters), len(receivers)
    stacks, mask = rows.stack(
        (frequency, source, receiver), parts[::2] + 1j * parts[1::2], table.lines, shape
    )
    for name in ("mask", "masked", "valid"):
        if len(named.values(name)) > 1:
            raise InputError(
                f"Its column {name} seems to mark rows that do not count. "
                "Delete those rows, and the column."
            )
    count, stated = len(axes), named.constant("polarization") or stated_polarization(table.title)
    sending, sensing = (
        end[:, count:] if end[:, count:].size else None for end in (transmitters, receivers)
    )
    return Measurements(
        frequencies[:, 0],
        transmitters[:, :count],
        receivers[:, :count],
        polarization="3d" if count == 3 else settle_polarization(path, stated, polarization),
        mask=mask,
        receiver_directions=sensing,
        transmitter_directions=sending,
        background=background or _background(named, frequencies[:, 0], frequency),
        source_type=named.constant("source_type") or "line",
        enclosure=_enclosure(named),
        antenna_model=named.constant("antenna_model") or None,
        impedance=named.number("impedance_ohm", USUAL_IMPEDANCE),
        **scattered_and_incident(dict(zip(kinds, stacks, strict=True))),
    )


def require_nothing_dropped(names: Collection[str], kinds: list[str], has_background: bool) -> None:
    """Further columns or arrays make no difference, unless they could change the meaning."""
    known = {f"{name}_{unit}".rstrip("_") for name, (units, _) in LAYERS.items() for unit in units}
    patterns = [
        r"(time_)?convention|time_factor",
        r"(frequency_[kmg]?hz|[tr]x_[xyz]_[ucm]?m|(total|incident|scattered)_(re|im))_\d+",
        *[r"(incident|total)(_(re|im|mag\w*|abs|amp\w*|db|phase|arg|deg)(_\w+)?)?"]
        * (kinds == ["scattered"]),
        *[r"(e_?)?(inc|sca|empty)\w*|(?!total_)\w+_(re|im)"] * (kinds == ["total"]),
        *[_MATERIAL] * (not has_background),
    ]
    for name in names:
        if name not in known and re.fullmatch("|".join(patterns), name):
            raise not_understood(name)


def _blank_reflections(
    named: Columns, fields: list[str], is_reflection: Bool[np.ndarray, " row"]
) -> None:
    """They are masked anyway, so they may be NaN, infinite or empty."""
    columns = [index for index, name in enumerate(named.names) if name in fields]
    for row in itertools.compress(named.table.rows, is_reflection):
        if len(row) > max(columns) and not all(NUMBER.fullmatch(row[i]) for i in columns):
            for index in columns:
                row[index] = "0"


def _axes(named: Columns) -> str:
    """A plane of antennas with no directions is 2-D, at whatever height it lies."""
    ends = [end for end in ("tx", "rx") if named.has(f"{end}_z")]
    if len(ends) == 1:
        raise InputError(
            f"It has a z column for {ends[0]} only. Give both tx_z_m and rx_z_m for 3-D data, "
            "or neither for 2-D."
        )
    if not ends or any(name.endswith("direction_z") for name in named.names):
        return "xyz" if ends else "xy"
    return "xyz" if np.ptp([named.in_si(f"{end}_z", METRES) for end in ends]) else "xy"


def _antennas(named: Columns, end: str, axes: str) -> Float[np.ndarray, "column row"]:
    positions = np.array([named.in_si(f"{end}_{axis}", METRES) for axis in axes])
    if not named.has(f"{end}_direction"):
        return positions
    directions = named.numbers([f"{end}_direction_{axis}" for axis in axes])
    if not (given := directions.any(axis=0)).all():
        raise InputError(
            f"Line {named.table.lines[given.argmin()]} has a zero {end}_direction. "
            "Give a non-zero vector."
        )
    return np.vstack([positions, directions])


def _background(
    named: Columns, frequencies: Float[np.ndarray, " frequency"], index: rows.Indices
) -> Substance:
    """One value throughout, or one for each frequency."""
    layers = []
    for stem, (units, default) in LAYERS.items():
        name, unit = with_unit(stem, units, named.names) if named.has(stem) else (stem, 1.0)
        whole = name not in named.names or len(named.values(name)) <= 1
        groups = [None] if whole else [index == row for row in range(len(frequencies))]
        layers.append([unit * named.number(name, default, group) for group in groups])
    return background_of(frequencies, *layers)


def _enclosure(named: Columns) -> float | None:
    if not named.has("enclosure"):
        return None
    name, unit = with_unit("enclosure", METRES, named.names)
    return unit * named.number(name, 0.0)


def field_kinds(present: set[str]) -> list[str]:
    """Which of the total, incident and scattered field to read."""
    for kinds in (
        ["total", "incident"],
        ["scattered", "incident"],
        ["scattered", "total"],
        ["scattered"],
        ["total"],
    ):
        if present.issuperset(kinds):
            return kinds
    raise InputError(
        "It lacks a field. Provide the total field, if possible with the incident one, or the "
        f"scattered field, each as complex values. {PHASELESS}"
    )


def scattered_and_incident(fields: dict[str, np.ndarray]) -> dict[str, Any]:
    if "total" not in fields:
        return fields
    if len(fields) == 1:
        return {"scattered": fields["total"], "total_only": True}
    if "incident" in fields:
        return {"scattered": fields["total"] - fields["incident"], "incident": fields["incident"]}
    return {"scattered": fields["scattered"], "incident": fields["total"] - fields["scattered"]}


def write(data: Measurements, path: Path) -> None:
    """The fixed columns, the polarization, and whatever else would be lost."""
    data = rows.with_reflections(data)
    frequency, source, receiver = np.nonzero(data.mask)
    columns: dict[str, np.ndarray] = {"frequency_hz": data.frequencies[frequency]}
    for end, points, directions, index in (
        ("tx", data.transmitters, data.transmitter_directions, source),
        ("rx", data.receivers, data.receiver_directions, receiver),
    ):
        columns |= _along_axes(f"{end}_{{}}_m", points[index])
        if directions is not None and (data.dimension == 3 or end == "tx"):
            columns |= _along_axes(f"{end}_direction_{{}}", directions[index])
    fields = (
        {"total": data.total, "incident": data.incident}
        if data.incident is not None
        else {"total" if data.total_only else "scattered": data.scattered}
    )
    for kind, field in fields.items():
        values = np.asarray(field)[data.mask]
        columns |= {f"{kind}_re": values.real, f"{kind}_im": values.imag}
    if data.receiver_directions is not None:
        columns |= _along_axes("rx_direction_{}", data.receiver_directions[receiver])
    constants: dict[str, object] = {}
    if data.background != VACUUM:
        for name, values in background_columns(data).items():
            columns[name] = np.broadcast_to(values, data.frequencies.shape)[frequency]
    if data.enclosure:
        constants["enclosure_m"] = float(data.enclosure)
    if data.source_type != "line":
        constants["source_type"] = data.source_type
    if data.antenna_model:
        constants["antenna_model"] = data.antenna_model
    if data.impedance != USUAL_IMPEDANCE:
        constants["impedance_ohm"] = data.impedance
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
            is_name(old) and not _usual(new).startswith(_usual(old))
            for old, new in zip(names, given, strict=False)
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
    # A synonym counts only where the usual name is absent.
    names = [name if _usual(name) in names else _usual(name) for name in names]
    if twice := [name for name in names if is_name(name) and names.count(name) > 1]:
        raise InputError(f"It has the column {twice[0]} twice. Delete or rename one.")
    return names


def _along_axes(pattern: str, vectors: Points) -> dict[str, np.ndarray]:
    return {pattern.format(axis): values for axis, values in zip("xyz", vectors.T, strict=False)}
