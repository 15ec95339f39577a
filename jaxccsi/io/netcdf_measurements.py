"""Measurements in NetCDF."""

import re
from pathlib import Path

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.io import netcdf
from jaxccsi.io.arrays import FIELDS, Arrays, holds_traces, to_arrays
from jaxccsi.io.names import HERTZ, METRES, PREFIXES, SECONDS, with_unit
from jaxccsi.io.netcdf import STACKED, Group
from jaxccsi.io.text import plain_name
from jaxccsi.scene.measurements import Measurements

DIMENSIONS = {
    "frequency_hz": ("frequency",),
    "tx_m": ("source", "axis"),
    "rx_m": ("receiver", "axis"),
    "tx_direction": ("source", "axis"),
    "rx_direction": ("receiver", "axis"),
    "background_permittivity": ("frequency",),
    "background_conductivity": ("frequency",),
    "reflections": ("sweep", "frequency", "source"),
}


def write_data(data: Measurements, path: Path) -> None:
    root = Group()
    for name, value in to_arrays(data).items():
        if np.ndim(value):
            root.add(name, value, *DIMENSIONS.get(name, STACKED))
        else:
            root.attributes[name] = value
    netcdf.write(root, "measurements", path)


def read_arrays(path: Path) -> Arrays:
    """The variables in their documented order of axes, with missing values masked."""
    root = netcdf.read(path)
    if (found := root.attributes.get("kind", "measurements")) != "measurements":
        raise InputError(
            f"It holds a {found}, not measurements. Open it with 'jaxccsi plot' or load()."
        )
    root.variables = {name.lower(): values for name, values in root.variables.items()}
    root.layout = {name.lower(): layout for name, layout in root.layout.items()}
    for stem, units in (*_listing(root), ("enclosure", METRES)):
        _name_with_unit(root, stem, units)
    _convert_fields_to_one_unit(root)
    root.with_complex_variables()
    if "background_permittivity" in root.variables and "/" in root.units("background_permittivity"):
        raise InputError("Its background_permittivity has a unit. Give the relative permittivity.")
    if (loss := "background_conductivity") in root.variables:
        unit = plain_name(root.units(loss))
        root.add(f"{loss}_{unit}".rstrip("_"), root.variables.pop(loss), *root.layout[loss][0])
    arrays, stacked = root.attributes | root.variables, _stacked_dimensions(root)
    names = (FIELDS | {"mask"}) & set(root.variables)
    if len(set(stacked)) == 3 and all(set(root.layout[name][0]) <= set(stacked) for name in names):
        arrays |= {name: root.arranged(name, *stacked) for name in names}
        arrays["axes"] = ",".join(STACKED)
    for name in root.variables:
        ends = root.layout[name][0]
        if re.fullmatch("[tr]x_[a-z]+", name) and ends[1:] in (stacked[1:2], stacked[2:]):
            arrays[name] = arrays[name].T
    return arrays


def _convert_fields_to_one_unit(root: Group) -> None:
    """Their common scale may be any, but total, incident and scattered field must share it."""
    names = [name for name in root.variables if re.sub("_(re|im)$", "", name) in FIELDS]
    stated = {name: root.units(name) for name in names}
    for name in names:  # one part of a complex number speaks for the other
        stem = re.sub("_(re|im)$", "", name)
        stated[name] = stated[name] or stated.get(f"{stem}_re") or stated.get(f"{stem}_im") or ""
    if logarithmic := [name for name in names if stated[name].lower().startswith("db")]:
        raise InputError(f"Its {logarithmic[0]} is in dB. Give linear real and imaginary parts.")
    parts = {name: re.fullmatch("([pnumk]?)([VvA](?:/m)?)", stated[name]) for name in names}
    bases = {part[2].upper() if part else stated[name] for name, part in parts.items()}
    factors = {name: PREFIXES[part[1]] if part else 1.0 for name, part in parts.items()}
    if len(bases - {""}) > 1 or ("" in bases and set(factors.values()) != {1.0}):
        listed = ", ".join(f"{name} in {unit or 'none'}" for name, unit in stated.items())
        raise InputError(f"Its fields have unlike units ({listed}). Give all of them one unit.")
    for name, factor in factors.items():
        root.variables[name] = factor * root.variables[name]


def _listing(root: Group) -> list[tuple[str, dict[str, float]]]:
    """The variables that list the fields' three axes, with their units."""
    first = ("time", SECONDS) if holds_traces(root.variables) else ("frequency", HERTZ)
    return [first, ("tx", METRES), ("rx", METRES)]


def _name_with_unit(root: Group, stem: str, units: dict[str, float]) -> None:
    """A unit may stand in an attribute in place of the name, but must not contradict it."""
    si = next(iter(units))
    if (
        stem in root.variables
        and "units" in root.layout[stem][1]
        and not any(f"{stem}_{u}" in root.variables for u in units)
    ):
        root.add(
            f"{stem}_{si}", root.variables[stem] * root.unit(stem, units, si), *root.layout[stem][0]
        )
    for unit, size in units.items():
        if (name := f"{stem}_{unit}") in root.variables and root.unit(name, units, unit) != size:
            raise InputError(f"The units attribute of {name} contradicts its name. Correct one.")


def _stacked_dimensions(root: Group) -> tuple[str, ...]:
    """The dimensions of frequency, source and receiver: those of the variables that list them."""
    frequency, source, receiver = (
        root.layout[with_unit(stem, units, root.variables)[0]][0] for stem, units in _listing(root)
    )
    sizes = {
        dimension: size
        for name, values in root.variables.items()
        for dimension, size in zip(root.layout[name][0], values.shape, strict=True)
    }
    is_solid = all(
        3 in [sizes[name] for name in dimensions] for dimensions in (source, receiver)
    ) and ("tx_direction" in root.variables or 2 not in [sizes[name] for name in source])
    found = []
    for usual, candidates, other in zip(
        STACKED, (frequency, source, receiver), ((), receiver, source), strict=True
    ):
        # Of a position's two dimensions, that of x and y is the shared or the shorter one.
        ranked = sorted(
            candidates,
            key=lambda name: (
                name != usual,
                name in other,
                sizes[name] == (3 if is_solid else 2),
            ),
        )
        found.append(ranked[0] if len(candidates) > (usual != "frequency") else usual)
    return tuple(found)
