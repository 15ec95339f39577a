"""NetCDF as plain dictionaries. xarray reads the groups, and decodes packing and fill values."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from h5netcdf.legacyapi import default_fillvals

from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.files import require_room, storable
from jaxccsi.base.version import __version__, known_version

STACKED = ("frequency", "source", "receiver")
_AS_STORED: Any = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_UNIT_WORDS = {
    "met(er|re)s?": "m",
    "seconds?": "s",
    "hertz": "Hz",
    "volts?": "V",
    "giga": "G",
    "mega": "M",
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "micro|[µμ]": "u",
    "nano": "n",
    "pico": "p",
    r" per m$|[ .*·]m\^?-1$| */ *m$": "/m",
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
        made_up = tuple(f"{name}_axis{i}" for i in range(np.ndim(values)))
        self.layout[name] = dimensions or made_up, attributes

    def arranged(self, name: str, *dimensions: str) -> np.ndarray:
        """A variable with its axes in this order. One that was selected away has length one."""
        if name not in self.variables:
            raise InputError(f"It has no variable {name}. Keep all of them when you edit the file.")
        values, stored = self.variables[name], self.layout[name][0]
        if not set(stored) <= set(dimensions):
            raise InputError(f"Its {name} has the dimensions {stored}. Give it {dimensions}.")
        absent = [dimension for dimension in dimensions if dimension not in stored]
        values = values.reshape(values.shape + (1,) * len(absent))
        return values.transpose([[*stored, *absent].index(dimension) for dimension in dimensions])

    def units(self, name: str) -> str:
        """A variable's ``units`` attribute, with symbols for words; empty if it has none."""
        text = str(self.layout[name][1].get("units", "")).strip()
        for word, symbol in _UNIT_WORDS.items():
            text = re.sub(word, symbol, text, flags=re.IGNORECASE)
        return text

    def unit(self, name: str, units: dict[str, float], default: str) -> float:
        """The size in SI of the unit that a variable's ``units`` attribute names."""
        require_choice(f"unit of {name}", unit := self.units(name).lower() or default, units)
        return units[unit]

    def with_complex_variables(self) -> Group:
        """Join each NAME_re with its NAME_im, in place."""
        for stem in [name[:-3] for name in self.variables if name.endswith("_re")]:
            if f"{stem}_im" in self.variables:
                self.layout[stem] = dimensions, _ = self.layout[f"{stem}_re"]
                real, imaginary = (self.arranged(stem + end, *dimensions) for end in ("_re", "_im"))
                self.variables[stem] = real + 1j * imaginary
                del self.variables[f"{stem}_re"], self.variables[f"{stem}_im"]
        return self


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
    with _opened(path) as datasets:
        found = {"": _fetch(datasets["/"])}
        for place in sorted(place for place in datasets if place[1:].startswith(groups)):
            parent, _, name = place.rpartition("/")
            found[place] = found[parent].groups[name] = _fetch(datasets[place])
    root = found[""]
    root.attributes["format_version"] = known_version(root.attributes.get("format_version", 1))
    if root.attributes.get("kind", "measurements") != "measurements":  # those may name units first
        for group in found.values():
            group.with_complex_variables()
    return root


def kind(path: Path) -> str:
    with _opened(path) as datasets:
        return str(datasets["/"].attrs.get("kind", "measurements"))


def stored_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        storable(name): storable(value) if isinstance(value, str) else value
        for name, value in attributes.items()
    }


def _store(group: Group, target: h5netcdf.Group) -> None:
    target.attrs.update(stored_attributes(group.attributes))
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
            variable = target.create_variable(name + suffix, dimensions, data=part)
            variable.attrs.update(stored_attributes(attributes))
    for name, child in group.groups.items():
        _store(child, target.create_group(name))


@contextmanager
def _opened(path: Path) -> Iterator[dict[str, Any]]:
    """Each group by its place, with its values as they are stored."""
    import xarray  # it loads pandas, which is slow

    if h5py.is_hdf5(path):
        datasets = xarray.open_groups(path, engine="h5netcdf", **_AS_STORED)
    else:  # version 3 has no groups
        datasets = {"/": xarray.open_dataset(path, engine="scipy", **_AS_STORED)}
    try:
        yield datasets
    finally:
        for dataset in datasets.values():
            dataset.close()


def _fetch(stored: Any) -> Group:
    import xarray

    require_room(24 * sum(variable.size for variable in stored.variables.values()))
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        dataset = xarray.decode_cf(stored.load(), decode_times=False, decode_timedelta=False)
    attributes = dataset.attrs.items()
    group = Group({k: v.item() if isinstance(v, np.generic) else v for k, v in attributes})
    for name, variable in dataset.variables.items():
        group.add(str(name), _without_invalid(variable.to_numpy(), stored.variables[name]))
        group.layout[str(name)] = tuple(map(str, variable.dims)), variable.attrs
    return group


def _without_invalid(values: np.ndarray, stored: Any) -> np.ndarray:
    """NaN for what xarray does not mask: a value that was never written, or is out of range."""
    packed, attributes = stored.to_numpy(), stored.attrs
    if packed.dtype.kind not in "iuf":
        return values
    is_invalid = np.zeros(packed.shape, bool)
    if packed.dtype.itemsize > 1:  # bytes have no default
        is_invalid |= packed == default_fillvals.get(packed.dtype.str[1:], np.nan)
    limits = attributes.get(
        "valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")]
    )
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        if limit is not None:  # one of a floating type on packed integers is in the unpacked unit
            is_unpacked = packed.dtype.kind != "f" and np.asarray(limit).dtype.kind == "f"
            is_invalid |= is_beyond(values if is_unpacked else packed, limit)
    return np.where(is_invalid, np.nan, values) if is_invalid.any() else values
