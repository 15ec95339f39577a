"""MATLAB's .mat files, of any version."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # its submodules load on first use, and scipy.io is slow to

from jaxccsi.core.files import require_room
from jaxccsi.io.arrays import Arrays


def read_mat(path: Path) -> Arrays:
    if not h5py.is_hdf5(path):
        with suppress(TypeError):  # SciPy cannot list a file that holds a string object
            require_room(128 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
        loaded = scipy.io.loadmat(path)
        arrays = {name: value for name, value in loaded.items() if not name.startswith("__")}
        return {name: value for name, value in arrays.items() if name != "None"} | (
            {_opaque_name(arrays["None"]): None} if "None" in arrays else {}
        )
    with h5py.File(path) as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        datasets = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
        require_room(8 * sum(dataset.nbytes for dataset in datasets.values()))
        strings = {name: d for name, d in datasets.items() if _class_of(d) == "string"}
        return {name: _from_v73(d) for name, d in datasets.items()} | _string_objects(file, strings)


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
