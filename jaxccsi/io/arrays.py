"""Measurements as named arrays, and those in NumPy's .npz. No pickle is ever loaded."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import require_room
from jaxccsi.io.backgrounds import LAYERS, background_columns, background_of
from jaxccsi.io.names import HERTZ, METRES, settle_polarization, with_unit
from jaxccsi.io.table import field_kinds, require_nothing_dropped, scattered_and_incident
from jaxccsi.io.versions import known_version, version_of
from jaxccsi.scene.measurements import Measurements

Arrays = dict[str, Any]


def to_arrays(data: Measurements) -> Arrays:
    arrays = {
        "format_version": version_of(data),
        "frequency_hz": data.frequencies,
        "tx_m": data.transmitters,
        "rx_m": data.receivers,
        "scattered": data.scattered,
        "incident": data.incident,
        "mask": data.mask,
        "rx_direction": data.receiver_directions,
        "polarization": data.polarization,
        "source_type": data.source_type,
        "tx_direction": data.transmitter_directions,
        "enclosure_m": data.enclosure,
        **background_columns(data),
    }
    return {name: value for name, value in arrays.items() if value is not None}


def from_arrays(
    arrays: Arrays, path: Path, polarization: str | None, has_background: bool = False
) -> Measurements:
    lowered = [name.lower() for name in arrays]
    if twice := [name for name in lowered if lowered.count(name) > 1 and _is_read(name)]:
        raise InputError(f"It has {twice[0]} twice, in other letter cases. Delete one.")
    arrays = {name.lower(): np.asarray(value) for name, value in arrays.items()}

    def scalar(name: str, default: Any) -> Any:
        if name in arrays and arrays[name].size != 1:
            raise InputError(f"Its {name} has {arrays[name].size} values. Give exactly one.")
        value = arrays[name].item() if name in arrays else default
        if value is None and default is not None:
            raise InputError(f"Its {name} cannot be decoded. Save it as char({name}).")
        value = value.decode() if isinstance(value, bytes) else value
        return value.strip().lower() if isinstance(value, str) else value

    def in_si(stem: str, units: dict[str, float]) -> np.ndarray:
        name, factor = with_unit(stem, units, arrays)
        return arrays[name] * factor

    known_version(scalar("format_version", 1))
    frequencies = in_si("frequency", HERTZ).ravel()
    width = 3 if "tx_direction" in arrays else 2
    transmitters, receivers = (_as_rows(in_si(stem, METRES), width) for stem in ("tx", "rx"))
    sending, sensing = (
        _as_rows(arrays[name], width) if name in arrays else None
        for name in ("tx_direction", "rx_direction")
    )
    has_wall = any(name.startswith("enclosure") for name in arrays)
    stated = "3d" if receivers.shape[1] == 3 else scalar("polarization", None)
    shape = len(frequencies), len(transmitters), len(receivers)
    fields = {kind: _as_stack(kind, arrays[kind], shape) for kind in field_kinds(set(arrays))}
    mask = np.ones(shape, bool)
    if "mask" in arrays:
        for_all = arrays["mask"].size == mask[0].size  # frequencies
        mask &= _as_stack("mask", arrays["mask"], (1, *shape[1:]) if for_all else shape) > 0
    # A map of the true target may lie beside the data, under any name.
    others = [n for n, own in arrays.items() if own.size in (1, len(frequencies), mask.size)]
    require_nothing_dropped(others, list(fields), has_background)
    # An antenna's field at its own place is infinite, or never measured.
    is_reflection = (
        (transmitters[:, None] == receivers).all(axis=-1)
        if transmitters.shape[1:] == receivers.shape[1:]
        else False
    )
    for own in fields.values():
        mask &= ~(np.isnan(own) | (np.isinf(own) & is_reflection))
    fields = {kind: np.where(np.isfinite(own) | mask, own, 0) for kind, own in fields.items()}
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
        **scattered_and_incident(fields),
    )


def _is_read(name: str) -> bool:
    return name.startswith(("frequency_", "tx_", "rx_", "total", "incident", "scattered", "mask"))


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


def _as_stack(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """MATLAB drops axes of length one. Any order of the others will do if the counts tell it."""
    values, counts = values.squeeze(), [count for count in shape if count != 1]
    if list(values.shape) != counts:
        if sorted(values.shape) != sorted(set(counts)) or len(set(counts)) < len(counts):
            raise InputError(
                f"Its {name} has shape {values.shape}. "
                f"Arrange it as (frequency, source, receiver) = {shape}."
            )
        values = values.transpose([values.shape.index(count) for count in counts])
    return values.reshape(shape)
