"""MATLAB's .mat files, of any version."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # its submodules load on first use, and scipy.io is slow to

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import require_room
from jaxccsi.io.arrays import Arrays

FIELDS = {"total", "incident", "scattered"}


def read_mat(path: Path) -> Arrays:
    """Its variables, with those of the struct that holds the fields, if one does."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return _unwrapped(_from_group(file, file))
    with suppress(TypeError):  # SciPy cannot list a file that holds a string object
        require_room(128 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
    loaded = scipy.io.loadmat(path)
    arrays = {name: _from_v5(own) for name, own in loaded.items() if not name.startswith("__")}
    if "None" in arrays:
        del arrays["None"]
        arrays[_opaque_name(loaded["None"])] = None
    return _unwrapped(arrays)


def _unwrapped(variables: Arrays) -> Arrays:
    plain = {name: own for name, own in variables.items() if not isinstance(own, dict)}
    if _has_fields(plain):
        return plain
    structs = {name: _unwrapped(own) for name, own in variables.items() if isinstance(own, dict)}
    if len(holders := [name for name, own in structs.items() if _has_fields(own)]) > 1:
        raise InputError(f"Its structs {', '.join(holders)} each hold fields. Save only one.")
    return plain | structs[holders[0]] if holders else plain


def _has_fields(variables: Arrays) -> bool:
    return not FIELDS.isdisjoint(map(str.lower, variables))


def _from_v5(value: Any) -> Any:
    if type(value) is not np.ndarray or not value.dtype.names:
        return None if isinstance(value, scipy.io.matlab.MatlabOpaque) else value
    if value.size != 1 and _has_fields(dict.fromkeys(value.dtype.names)):
        raise InputError(f"It holds an array of {value.size} structs with fields. Save only one.")
    return {name: _from_v5(value[name].item()) for name in value.dtype.names if value.size == 1}


def _from_group(group: h5py.Group, file: h5py.File) -> Arrays:
    linked = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
    own = {name: group[name] for name in linked if not name.startswith("#")}
    datasets = {name: item for name, item in own.items() if isinstance(item, h5py.Dataset)}
    require_room(8 * sum(dataset.nbytes for dataset in datasets.values()))
    strings = {name: d for name, d in datasets.items() if _class_of(d) == "string"}
    arrays = {n: _from_v73(d) if n in datasets else _from_group(d, file) for n, d in own.items()}
    return arrays | _string_objects(file, strings)


def write_mat(arrays: Arrays, path: Path) -> None:
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True, long_field_names=True)


def _opaque_name(record: np.ndarray) -> str:
    return record.ravel()[0][0].decode()


def _class_of(dataset: h5py.Dataset) -> str:
    name = dataset.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _from_v73(dataset: h5py.Dataset) -> Any:
    values = np.asarray(dataset).T  # MATLAB stores columns first
    if _class_of(dataset) == "char":
        return "".join(map(chr, values.ravel()))
    return (
        values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    )


def _string_objects(file: h5py.File, strings: dict[str, h5py.Dataset]) -> dict[str, str | None]:
    """The text of each "string", or None where it cannot be told.

    Such a variable holds only its object's number, next to last. The texts lie in a list of all
    objects' properties, in that order, as words: 1, the count of axes, the shape, lengths, UTF-16.
    """
    texts = []
    for reference in np.ravel(file.get("#subsystem#/MCOS", [])) if strings else []:
        cell = file[reference] if reference else None
        if isinstance(cell, h5py.Dataset) and cell.dtype == np.uint64 and cell.size > 4:
            words = np.ravel(cell)
            if words[0] == 1:
                is_single = words[:4].tolist() == [1, 2, 1, 1]
                text = words[5:].tobytes()[: 2 * int(words[4])].decode("utf-16-le", "replace")
                texts.append(text if is_single else None)
    if len(texts) != len(strings):
        return dict.fromkeys(strings)
    return dict(
        zip(sorted(strings, key=lambda name: np.ravel(strings[name])[-2]), texts, strict=True)
    )
