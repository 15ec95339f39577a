"""Measurements as named arrays, in NumPy's .npz and MATLAB's .mat. No pickle is ever loaded."""

import math
import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # its submodules load on first use, and scipy.io is slow to

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import require_room
from jaxccsi.io.names import HERTZ, METRES, settle_polarization, with_unit
from jaxccsi.io.table import field_kinds, scattered_and_incident
from jaxccsi.io.versions import known_version
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.measurements import Measurements

Arrays = dict[str, Any]


def to_arrays(data: Measurements) -> Arrays:
    arrays = {
        "format_version": 1,
        "frequency_hz": data.frequencies,
        "tx_m": data.transmitters,
        "rx_m": data.receivers,
        "scattered": data.scattered,
        "incident": data.incident,
        "mask": data.mask,
        "rx_direction": data.receiver_directions,
        "polarization": data.polarization,
        "source_type": data.source_type,
        "background_permittivity": float(data.background.permittivity),
        "background_conductivity": float(data.background.conductivity),
    }
    return {name: value for name, value in arrays.items() if value is not None}


def from_arrays(arrays: Arrays, path: Path, polarization: str | None) -> Measurements:
    arrays = {name.lower(): np.asarray(value) for name, value in arrays.items()}

    def scalar(name: str, default: Any) -> Any:
        value = arrays[name].item() if name in arrays else default
        return value.decode() if isinstance(value, bytes) else value

    def in_si(stem: str, units: dict[str, float]) -> np.ndarray:
        name, factor = with_unit(stem, units, arrays)
        return arrays[name] * factor

    known_version(scalar("format_version", 1))
    frequencies = in_si("frequency", HERTZ).ravel()
    transmitters, receivers = (_as_rows(in_si(stem, METRES)) for stem in ("tx", "rx"))
    shape = len(frequencies), len(transmitters), len(receivers)
    fields = {kind: _as_stack(kind, arrays[kind], shape) for kind in field_kinds(set(arrays))}
    mask = arrays.get("mask")
    if mask is not None and mask.shape != shape[1:]:
        mask = _as_stack("mask", mask, shape)
    mask = None if mask is None else mask.astype(bool)
    return Measurements(
        frequencies,
        transmitters,
        receivers,
        polarization=settle_polarization(path, scalar("polarization", None), polarization),
        mask=mask,  # type: ignore[arg-type]
        receiver_directions=_as_rows(arrays["rx_direction"]) if "rx_direction" in arrays else None,
        background=Medium(
            scalar("background_permittivity", 1.0), scalar("background_conductivity", 0.0)
        ),
        source_type=scalar("source_type", "line"),
        **scattered_and_incident(fields),
    )


def read_npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        require_room(8 * sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as archive:
        try:
            return dict(archive)
        except ValueError:
            raise InputError(
                "It holds Python objects, and jaxccsi never loads a pickle. "
                "Save numeric arrays and strings only."
            ) from None


def read_mat(path: Path) -> Arrays:
    if not h5py.is_hdf5(path):
        require_room(128 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
        return {
            name: value
            for name, value in scipy.io.loadmat(path).items()
            if not name.startswith("__")
        }
    with h5py.File(path) as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        datasets = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
        require_room(8 * sum(dataset.nbytes for dataset in datasets.values()))
        return {name: _from_v73(dataset) for name, dataset in datasets.items()}


def write_npz(arrays: Arrays, path: Path) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_mat(arrays: Arrays, path: Path) -> None:
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True, long_field_names=True)


def _from_v73(dataset: h5py.Dataset) -> Any:
    values = np.asarray(dataset).T  # MATLAB stores columns first
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _as_rows(points: np.ndarray) -> np.ndarray:
    points = np.atleast_2d(points)
    return points.T if points.shape[1] != 2 and points.shape[0] == 2 else points


def _as_stack(name: str, values: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """MATLAB drops axes of length one, so compare the others."""
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(
            f"Its {name} has shape {values.shape}. "
            f"Arrange it as (frequency, source, receiver) = {shape}."
        )
    return values.reshape(shape)
