"""The Institut Fresnel's ten-column files of 2009 (Geffrin and Sabouroux, Inverse Problems 25).

No original was at hand, so what the description leaves open is checked against the data.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxccsi.base.errors import InputError, warn_about_data
from jaxccsi.base.files import reading
from jaxccsi.io import rows
from jaxccsi.io.names import HERTZ
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.convention import UNTOLD, Convention, convention_of
from jaxccsi.scene.layouts import Points, dome, spherical_frame
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements

COLUMNS = 10
RADIUS = 1.796
BLIND_ANGLE = 50  # degrees on either side of the source's meridian
TARGET_RADIUS = 0.07  # every published target fits within it
_POLARIZATION = re.compile(r"(?i)(?<![a-z])(pp|tp)$")


def is_named_so(path: Path) -> bool:
    return bool(_POLARIZATION.search(path.stem))


def read(table: Table, path: Path, convention: str | None) -> Measurements:
    """NAME_PP and NAME_TP together, if both are there."""
    stem = _POLARIZATION.sub("", path.stem).lower()
    parts = {path.stem[-2:].lower(): _values(table)}
    for other in sorted(path.parent.glob(f"*{path.suffix}")):
        if (
            is_named_so(other)
            and other.stem[:-2].lower() == stem
            and other.stem[-2:].lower() not in parts
        ):
            with reading(other, "Fresnel file"):
                parts[other.stem[-2:].lower()] = _values(
                    Table.parse(decode(other), lambda _: False, 3)
                )
    values = np.hstack([part for part, _ in parts.values()])
    is_crossed = np.concatenate(
        [np.full(len(lines), kind == "tp") for kind, (_, lines) in parts.items()]
    )
    frequencies, frequency = rows.distinct(values[3:4])
    sources, source = rows.distinct(np.vstack([is_crossed, values[:2]]))
    receivers, receiver = rows.distinct(values[2:3])
    shape, lines = (
        (len(frequencies), len(sources), len(receivers)),
        [n for _, line_numbers in parts.values() for n in line_numbers],
    )
    (scattered,), mask = rows.stack(
        (frequency, source, receiver), values[8:9] + 1j * values[9:], lines, shape
    )

    outward, polar, azimuthal = spherical_frame(*np.radians(sources[:, :0:-1].T))
    around, down, _ = spherical_frame(
        np.full(len(receivers), np.pi / 2), np.radians(receivers[:, 0])
    )
    unit = next(
        (
            size
            for size in HERTZ.values()
            if frequencies.max() * size < 1e11 < frequencies.max() * size * 1e3
        ),
        1,
    )
    data = Measurements(
        frequencies[:, 0] * unit,
        RADIUS * outward,
        RADIUS * around,
        scattered,
        "3d",
        mask=mask & (scattered != 0),  # zero marks a saturated point
        receiver_directions=down,
        transmitter_directions=np.where(sources[:, :1], azimuthal, polar),
        source_type="plane",
    )
    if (convention or _convention(data, path)) == "minus":
        data = data.conjugated()
    alignment = data.transmitter_directions @ data.directions.T
    data = replace(data, incident=alignment * _phases(data, data.receivers))
    return _with_agreeing_signs(data, sources[:, 0] > 0, path)


def _values(table: Table) -> tuple[Float[np.ndarray, "10 row"], list[int]]:
    if table.width != COLUMNS:
        raise InputError(f"It has {table.width} columns, not {COLUMNS}. Download it again.")
    values = table.numbers(range(COLUMNS))
    azimuth, polar, receiver, frequency = values[:4]
    apart = np.abs((receiver - azimuth + 180) % 360 - 180)
    if (
        wrong := (polar <= 0) | (polar >= 180) | (frequency <= 0) | (apart < BLIND_ANGLE - 1)
    ).any():
        raise InputError(
            f"Line {table.lines[wrong.argmax()]} does not fit the geometry of the Fresnel 3-D "
            "files: the source's azimuth and polar angle, a receiver at least 50° away, and the "
            "frequency. Correct it, or convert the file to the measurement table."
        )
    return values, table.lines


def _phases(data: Measurements, points: Points) -> Complex[np.ndarray, "frequency source point"]:
    paths = data.transmitters @ points.T / RADIUS
    return np.exp(1j * vacuum_wavenumber(data.frequencies)[:, None, None] * paths)


def _convention(data: Measurements, path: Path) -> str:
    """A passive target weakens the wave straight behind it, which fixes the sign of that phase.

    A small one hardly does, so it may seem passive in both conventions. That confirms neither.
    """
    assert data.transmitter_directions is not None
    alignment = data.transmitter_directions @ data.directions.T
    ahead = data.mask & (data.angles > 179) & (alignment > 0.9)
    spreading = np.exp(1j * vacuum_wavenumber(data.frequencies) * RADIUS)[:, None, None]
    gains = (
        (spreading * field)[ahead].imag.sum() / (np.abs(field[ahead]).sum() or 1)
        for field in (data.scattered, data.scattered.conj())
    )
    given, conjugated = (max(gain, 0) ** 2 for gain in gains)
    if (found := convention_of([(given, conjugated)])) is Convention.UNTOLD:
        raise InputError(UNTOLD)
    if found is Convention.OPPOSITE:
        warn_about_data(f"{path} seems to have the time factor exp(-iωt), and was conjugated.")
        return "minus"
    return "plus"


def _with_agreeing_signs(
    data: Measurements, is_crossed: Bool[np.ndarray, " source"], path: Path
) -> Measurements:
    """Over a small target the plane waves are linearly dependent, and so must their echoes be."""
    if is_crossed.all() or not is_crossed.any():
        return data
    assert data.transmitter_directions is not None
    points = dome(60, TARGET_RADIUS)[0][::2]
    waves = _phases(data, points)[0, :, :, None] * data.transmitter_directions[:, None]
    signs, left_over = np.where(is_crossed, -1, 1), np.zeros(2)
    for mask, values in zip(data.mask[0].T, data.scattered[0].T, strict=True):
        if mask.any():
            vectors, sizes, _ = np.linalg.svd(waves[mask].reshape(mask.sum(), -1))
            unreached = vectors[:, np.sum(sizes > 0.02 * sizes[0]) :].conj().T
            left_over += [
                np.linalg.norm(unreached @ candidate[mask]) ** 2
                for candidate in (values, signs * values)
            ]
    if left_over[0] > 2 * left_over[1]:
        warn_about_data(
            f"The TP data agree with the PP data of {path} only when negated, so they were."
        )
        return replace(data, scattered=data.scattered * signs[:, None])
    if not left_over[1] > 2 * left_over[0]:
        warn_about_data(f"{path} does not show the sign of TP against PP, so only PP is used.")
        return data.select(sources=np.flatnonzero(~is_crossed))
    return data
