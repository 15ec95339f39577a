"""MATLAB's .mat files of any version, through pymatreader."""

import math
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import scipy  # its submodules load on first use, and scipy.io is slow to

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import require_room
from jaxccsi.io.arrays import FIELDS, Arrays


def read_mat(path: Path) -> Arrays:
    """Its variables, with those of the struct that holds the fields, if one does.

    A variable that cannot be decoded is None.
    """
    import pymatreader

    with suppress(TypeError):  # SciPy cannot list a file that holds a string object
        require_room(128 * sum(math.prod(shape) for _, shape, _ in pymatreader.whosmat(path)))
    with warnings.catch_warnings(action="ignore"):  # of objects, which matter only under our names
        variables = pymatreader.read_mat(path)
        return _unwrapped(variables | _strings(path))


def write_mat(arrays: Arrays, path: Path) -> None:
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True, long_field_names=True)


def _unwrapped(variables: Arrays) -> Arrays:
    if _has_fields({name: own for name, own in variables.items() if isinstance(own, list)}):
        raise InputError("Its fields lie in an array of structs or cells. Save plain arrays.")
    plain = {name: own for name, own in variables.items() if not isinstance(own, dict | list)}
    if _has_fields(plain):
        return plain
    structs = {name: _unwrapped(own) for name, own in variables.items() if isinstance(own, dict)}
    if len(holders := sorted(name for name, own in structs.items() if _has_fields(own))) > 1:
        raise InputError(f"Its structs {', '.join(holders)} each hold fields. Save only one.")
    return plain | structs[holders[0]] if holders else plain


def _has_fields(variables: Arrays) -> bool:
    return not FIELDS.isdisjoint(map(str.lower, variables))


def _strings(path: Path) -> dict[str, str | None]:
    """MATLAB's "strings", which pymatreader leaves out. Before 7.3 only their names can be had."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return _string_objects(file)
    with path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 0:
            return {}
        parts = scipy.io.matlab.varmats_from_mat(stream)
    objects = (scipy.io.loadmat(part)[name] for name, part in parts if name == "None")
    return dict.fromkeys(record.ravel()[0][0].decode() for record in objects)


def _string_objects(file: h5py.File) -> dict[str, str | None]:
    """Such a variable holds only its object's number, next to last.

    The texts lie in a list of all objects' properties, in that order, as words: 1, the count of
    axes, the shape, the lengths, and UTF-16.
    """
    names = [name for name in file if file[name].attrs.get("MATLAB_class") == b"string"]
    texts = []
    for reference in np.ravel(file.get("#subsystem#/MCOS", [])) if names else []:
        cell = file[reference] if reference else None
        if isinstance(cell, h5py.Dataset) and cell.dtype == np.uint64 and cell.size > 4:
            words = np.ravel(cell)
            if words[0] == 1:
                is_single = words[:4].tolist() == [1, 2, 1, 1]
                text = words[5:].tobytes()[: 2 * int(words[4])].decode("utf-16-le", "replace")
                texts.append(text if is_single else None)
    if len(texts) != len(names):
        return {}
    return dict(zip(sorted(names, key=lambda name: np.ravel(file[name])[-2]), texts, strict=True))
