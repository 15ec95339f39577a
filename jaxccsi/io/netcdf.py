"""NetCDF-4 as plain dictionaries, and measurements in it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import require_room
from jaxccsi.core.version import __version__
from jaxccsi.io.arrays import Arrays, to_arrays
from jaxccsi.io.versions import known_version
from jaxccsi.scene.measurements import Measurements

STACKED = ("frequency", "source", "receiver")
_DIMENSIONS = {
    "frequency_hz": ("frequency",),
    "tx_m": ("source", "axis"),
    "rx_m": ("receiver", "axis"),
    "rx_direction": ("receiver", "axis"),
}


@dataclass
class Group:
    """Complex variables are stored as NAME_re and NAME_im, which every NetCDF reader opens."""

    attributes: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    layout: dict[str, tuple[tuple[str, ...], dict[str, str]]] = field(default_factory=dict)

    def add(self, name: str, values: Any, *dimensions: str, **attributes: str) -> None:
        self.variables[name] = np.asarray(values)
        own = tuple(f"{name}_axis{i}" for i in range(np.ndim(values)))
        self.layout[name] = dimensions or own, attributes


def write(root: Group, kind: str, path: Path) -> None:
    root.attributes |= {
        "kind": kind,
        "package_version": __version__,
    }
    with h5netcdf.File(path, "w") as file:
        _store(root, file)


def read(path: Path, groups: bool = False) -> Group:
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        root = _fetch(file, groups)
    if "format_version" not in root.attributes:
        raise InputError(
            "It has no format_version, so jaxccsi did not write it. "
            "Set that attribute to 1 if it has the documented layout."
        )
    root.attributes["format_version"] = known_version(root.attributes["format_version"])
    return root


def kind(path: Path) -> str:
    with h5netcdf.File(path, "r") as file:
        return str(file.attrs.get("kind", "measurements"))


def write_data(data: Measurements, path: Path) -> None:
    root = Group()
    for name, value in to_arrays(data).items():
        if np.ndim(value):
            root.add(name, value, *_DIMENSIONS.get(name, STACKED))
        else:
            root.attributes[name] = value
    write(root, "measurements", path)


def read_arrays(path: Path) -> Arrays:
    if (found := kind(path)) != "measurements":
        raise InputError(
            f"It holds a {found}, not measurements. Open it with 'jaxccsi plot' or load()."
        )
    root = read(path)
    return root.attributes | root.variables


def _store(group: Group, target: h5netcdf.Group) -> None:
    target.attrs.update(group.attributes)
    for name, values in group.variables.items():
        dimensions, attributes = group.layout[name]
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in target.dimensions:
                target.dimensions[dimension] = size
        parts = (
            {"_re": values.real, "_im": values.imag} if np.iscomplexobj(values) else {"": values}
        )
        for suffix, part in parts.items():
            part = part.astype(np.int8) if part.dtype == bool else part
            target.create_variable(name + suffix, dimensions, data=part).attrs.update(attributes)
    for name, child in group.groups.items():
        _store(child, target.create_group(name))


def _fetch(source: h5netcdf.Group, groups: bool) -> Group:
    require_room(24 * sum(np.prod(v.shape, dtype=float) for v in source.variables.values()))
    stored = {name: variable[...] for name, variable in source.variables.items()}
    for stem in [
        name[:-3] for name in stored if name.endswith("_re") and f"{name[:-3]}_im" in stored
    ]:
        stored[stem] = stored.pop(f"{stem}_re") + 1j * stored.pop(f"{stem}_im")
    attributes = {k: v.item() if isinstance(v, np.generic) else v for k, v in source.attrs.items()}
    children = (
        {name: _fetch(child, groups) for name, child in source.groups.items()} if groups else {}
    )
    return Group(attributes, stored, children)
