"""NetCDF as plain dictionaries. xarray decodes fill values, packing and texts on reading."""

from __future__ import annotations

import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.core.files import require_room
from jaxccsi.core.version import __version__
from jaxccsi.io.versions import known_version

NEVER_WRITTEN = 9.969209968386869e36  # NetCDF's default fill value, which no attribute declares
STACKED = ("frequency", "source", "receiver")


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

    def arranged(self, name: str, *dimensions: str) -> np.ndarray:
        """A variable with its axes in this order. One that was selected away has length one."""
        if name not in self.variables:
            raise InputError(f"It has no variable {name}. Keep all of them when you edit the file.")
        values, own = self.variables[name], self.layout[name][0]
        if not set(own) <= set(dimensions):
            raise InputError(f"Its {name} has the dimensions {own}. Give it {dimensions}.")
        absent = [dimension for dimension in dimensions if dimension not in own]
        values = values.reshape(values.shape + (1,) * len(absent))
        return values.transpose([[*own, *absent].index(dimension) for dimension in dimensions])

    def unit(self, name: str, units: dict[str, float], default: str) -> float:
        """The size in SI of the unit that a variable's ``units`` attribute names."""
        unit = str(self.layout[name][1].get("units", default)).strip().lower()
        unit = re.sub(r"met(er|re)s?$", "m", unit).replace("milli", "m").replace("centi", "c")
        require_choice(f"unit of {name}", unit, units)
        return units[unit]


def write(root: Group, kind: str, path: Path) -> None:
    root.attributes |= {
        "kind": kind,
        "package_version": __version__,
    }
    # HDF5 crashes the process after a write that fails, so it never meets the disk.
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        _store(root, file)
    path.write_bytes(content.getbuffer())


def read(path: Path, groups: tuple[str, ...] = ()) -> Group:
    """Of the groups, only those whose names begin with one of ``groups``."""
    root = _with_groups(path, "", groups)
    root.attributes["format_version"] = known_version(root.attributes.get("format_version", 1))
    return root


def kind(path: Path) -> str:
    with _opened(path) as dataset:
        return str(dataset.attrs.get("kind", "measurements"))


def _with_groups(path: Path, place: str, beginnings: tuple[str, ...]) -> Group:
    with _opened(path, place or None) as dataset:
        group = _fetch(dataset)
    if beginnings and h5py.is_hdf5(path):
        with h5netcdf.File(path, "r") as file:
            names = list((file[place] if place else file).groups)
        for name in (name for name in names if name.startswith(beginnings)):
            group.groups[name] = _with_groups(path, f"{place}/{name}", ("",))
    return group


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


def _opened(path: Path, group: str | None = None) -> Any:
    import xarray  # it loads pandas, which is slow

    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    plain = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        return xarray.open_dataset(path, engine=engine, group=group, **plain)  # type: ignore[arg-type]


def _fetch(dataset: Any) -> Group:
    require_room(24 * sum(variable.size for variable in dataset.variables.values()))
    attributes = dataset.attrs.items()
    group = Group({k: v.item() if isinstance(v, np.generic) else v for k, v in attributes})
    for name, variable in dataset.variables.items():
        values = variable.to_numpy()
        if values.dtype.kind == "f":
            values = np.where(np.abs(values / NEVER_WRITTEN - 1) < 1e-6, np.nan, values)
        group.variables[name], group.layout[name] = values, (variable.dims, variable.attrs)
    for stem in [name[:-3] for name in group.variables if name.endswith("_re")]:
        if f"{stem}_im" in group.variables:
            group.layout[stem] = group.layout[f"{stem}_re"]
            parts = [group.arranged(stem + end, *group.layout[stem][0]) for end in ("_re", "_im")]
            group.variables[stem] = parts[0] + 1j * parts[1]
            del group.variables[f"{stem}_re"], group.variables[f"{stem}_im"]
    return group
