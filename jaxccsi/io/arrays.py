"""Measurements as named arrays, in NumPy's .npz and MATLAB's .mat. No pickle is ever loaded."""

import itertools
import math
import warnings
import zipfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # its submodules load on first use, and scipy.io is slow to

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import require_room
from jaxccsi.base.version import NEWEST_VERSION, known_version
from jaxccsi.io.materials import LAYERS, background_columns, background_of
from jaxccsi.io.names import HERTZ, METRES, SECONDS, settle_polarization, with_unit
from jaxccsi.io.netcdf import STACKED
from jaxccsi.io.table import field_kinds, require_nothing_dropped, scattered_and_incident
from jaxccsi.io.traces import Band, spectra
from jaxccsi.scene.measurements import USUAL_IMPEDANCE, Measurements

Arrays = dict[str, Any]
FIELDS = {"total", "incident", "scattered"}


def to_arrays(data: Measurements) -> Arrays:
    arrays = {
        "format_version": NEWEST_VERSION,
        "frequency_hz": data.frequencies,
        "tx_m": data.transmitters,
        "rx_m": data.receivers,
        "total" if data.total_only else "scattered": data.scattered,
        "incident": data.incident,
        "mask": data.mask,
        "rx_direction": data.receiver_directions,
        "polarization": data.polarization,
        "source_type": data.source_type,
        "tx_direction": data.transmitter_directions,
        "enclosure_m": data.enclosure,
        "antenna_model": data.antenna_model,
        "reflections": data.reflections,
        "impedance_ohm": None if data.impedance == USUAL_IMPEDANCE else data.impedance,
        **background_columns(data),
    }
    return {name: value for name, value in arrays.items() if value is not None}


def from_arrays(
    arrays: Arrays,
    path: Path,
    polarization: str | None,
    has_background: bool = False,
    band: Band = None,
    axes: str | None = None,
) -> Measurements:
    lowered = [name.lower() for name in arrays]
    if twice := [name for name in lowered if lowered.count(name) > 1 and _is_read(name)]:
        raise InputError(f"It has {twice[0]} twice, in other letter cases. Delete one.")
    arrays = {name.lower(): np.asarray(value) for name, value in arrays.items()}

    def scalar(name: str, default: Any) -> Any:
        if name in arrays and arrays[name].size != 1:
            raise InputError(f"Its {name} has {arrays[name].size} values. Give exactly one.")
        value = arrays[name].item() if name in arrays else default
        if value is None and name in arrays and (name != "polarization" or not polarization):
            raise InputError(
                f"Its {name} cannot be decoded. Save it as char({name})"
                f"{', or pass --polarization' * (name == 'polarization')}."
            )
        value = value.decode() if isinstance(value, bytes) else value
        return value.strip().lower() if isinstance(value, str) else value

    def in_si(stem: str, units: dict[str, float]) -> np.ndarray:
        name, factor = with_unit(stem, units, arrays)
        return arrays[name] * factor

    known_version(scalar("format_version", 1))
    is_timed = holds_traces(arrays)
    axis = (in_si("time", SECONDS) if is_timed else in_si("frequency", HERTZ)).ravel()
    ends = [np.atleast_2d(in_si(stem, METRES)) for stem in ("tx", "rx")]
    is_directed = "tx_direction" in arrays and scalar("source_type", "line") != "dipole"
    width = 3 if all(3 in end.shape and (is_directed or 2 not in end.shape) for end in ends) else 2
    transmitters, receivers = (_as_rows(end, width) for end in ends)
    sending, sensing = (
        _as_rows(arrays[name], width).astype(float) if name in arrays else None
        for name in ("tx_direction", "rx_direction")
    )
    has_wall = any(name.startswith("enclosure") for name in arrays)
    stated = scalar("polarization", None)
    if receivers.shape[1] == transmitters.shape[1] == 3:
        heights = np.r_[transmitters[:, 2], receivers[:, 2]]
        if sending is None and not np.ptp(heights) and (stated or polarization) in ("tm", "te"):
            transmitters, receivers = transmitters[:, :2], receivers[:, :2]  # a plane of antennas
        else:
            stated = "3d"
    elif sending is not None and scalar("source_type", "line") == "dipole":
        stated = stated or "te"
    shape = len(axis), len(transmitters), len(receivers)
    order = _stated_order(axes or scalar("axes", None), shape)
    fields = {
        kind: _as_stack(kind, arrays[kind], shape, order) for kind in field_kinds(set(arrays))
    }
    mask = np.ones(shape, bool)
    if "mask" in arrays:
        for_all = arrays["mask"].size == mask[0].size  # frequencies
        mask &= _as_stack("mask", arrays["mask"], (1, *shape[1:]) if for_all else shape, order) > 0
    # A map of the true target may lie beside the data, under any name.
    others = [n for n, array in arrays.items() if array.size in (1, len(axis), mask.size)]
    require_nothing_dropped(others, list(fields), has_background)
    # An antenna's field at its own place is infinite, or never measured.
    is_reflection = (
        (transmitters[:, None] == receivers).all(axis=-1)
        if transmitters.shape[1:] == receivers.shape[1:]
        else False
    )
    for field in fields.values():
        mask &= ~(np.isnan(field) | (np.isinf(field) & is_reflection))
    fields = {
        kind: np.where(np.isfinite(field) | mask, field, 0j) for kind, field in fields.items()
    }
    frequencies = axis
    if is_timed:
        frequencies, fields, mask = spectra(axis, fields, mask, band)
    layers = (
        in_si(stem, units)
        if any(name.startswith(stem) for name in arrays) and not has_background
        else default
        for stem, (units, default) in LAYERS.items()
    )
    return Measurements(
        frequencies,
        transmitters,
        receivers,
        polarization=settle_polarization(path, stated, polarization),
        mask=mask,
        receiver_directions=sensing,
        transmitter_directions=sending,
        enclosure=in_si("enclosure", METRES).item() if has_wall else None,
        background=background_of(frequencies, *layers),
        source_type=scalar("source_type", "line"),
        antenna_model=scalar("antenna_model", None),
        reflections=_reflections(arrays, (2, *mask.shape[:2])),
        impedance=scalar("impedance_ohm", USUAL_IMPEDANCE),
        **scattered_and_incident(fields),
    )


def other_orders(arrays: Arrays, data: Measurements) -> dict[str, Measurements]:
    """The same file's data if axes of equal length stood in another order, by that order."""
    if not {"axes", "format_version"}.isdisjoint(map(str.lower, arrays)):
        return {}
    shape, found = data.mask.shape, {}
    for order in itertools.permutations(range(3)):
        moved = [axis for axis in range(3) if order[axis] != axis]
        are_alike = len({shape[axis] for axis in moved}) == 1 and shape[moved[0]] > 1
        if are_alike and not (holds_traces(arrays) and 0 in moved):
            stacks = {name: getattr(data, name) for name in ("scattered", "incident", "mask")}
            turned = {
                name: stack.transpose(np.argsort(order))
                for name, stack in stacks.items()
                if stack is not None
            }
            found[",".join(STACKED[axis] for axis in order)] = replace(data, **turned)
    return found


def holds_traces(names: Collection[str]) -> bool:
    """A time beside the frequencies only tells when they were measured."""
    stems = {name.lower().partition("_")[0] for name in names}
    return "time" in stems and "frequency" not in stems


def _reflections(arrays: Arrays, shape: tuple[int, ...]) -> np.ndarray | None:
    reflections = arrays.get("reflections")
    return (
        reflections.reshape(shape)
        if reflections is not None and reflections.size == np.prod(shape)
        else None
    )


def _is_read(name: str) -> bool:
    stems = "frequency_", "time_", "tx_", "rx_", "total", "incident", "scattered", "mask"
    return name.startswith(stems)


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


def write_npz(arrays: Arrays, path: Path) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _as_rows(points: np.ndarray, width: int) -> np.ndarray:
    points = np.atleast_2d(points)
    return points.T if points.shape[1] != width and points.shape[0] == width else points


def _stated_order(axes: str | None, shape: tuple[int, ...]) -> list[int] | None:
    """For each axis of the file's arrays, its place in (frequency, source, receiver)."""
    if axes is None:
        return None
    names = [name.strip() for name in axes.lower().replace("time", "frequency").split(",")]
    needed = {name for name, count in zip(STACKED, shape, strict=True) if count > 1}
    if not needed <= set(names) <= set(STACKED) or len(set(names)) < len(names):
        raise InputError(
            f"Cannot use the axes {axes!r}. List them in the arrays' order, as in "
            "receiver,source,frequency."
        )
    return [STACKED.index(name) for name in names]


def _as_stack(
    name: str, values: np.ndarray, shape: tuple[int, ...], order: list[int] | None
) -> np.ndarray:
    """MATLAB drops axes of length one. Any order of the others will do if the counts tell it."""
    values, axes = values.squeeze(), [axis for axis in order or range(3) if shape[axis] != 1]
    counts = [shape[axis] for axis in axes]
    if order is None and len(set(counts)) == len(counts) and sorted(values.shape) == sorted(counts):
        axes = [shape.index(count) for count in values.shape]
    elif list(values.shape) != counts:
        raise InputError(
            f"Its {name} has shape {values.shape}. Arrange it as (frequency or time, source, "
            f"receiver) = {shape}, or state its order, as in --axes receiver,source,frequency."
        )
    return values.transpose(np.argsort(axes)).reshape(shape)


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
    if _has_fields({name: value for name, value in variables.items() if isinstance(value, list)}):
        raise InputError("Its fields lie in an array of structs or cells. Save plain arrays.")
    plain = {name: value for name, value in variables.items() if not isinstance(value, dict | list)}
    if _has_fields(plain):
        return plain
    structs = {
        name: _unwrapped(value) for name, value in variables.items() if isinstance(value, dict)
    }
    if len(holders := sorted(name for name, struct in structs.items() if _has_fields(struct))) > 1:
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
