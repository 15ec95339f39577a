"""Reading and writing measurements, in the format that a file's name and contents tell."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.core.files import by_suffix, reading, replacing
from jaxccsi.io import arrays, fresnel, netcdf, rows, table, touchstone
from jaxccsi.io.fresnel import FresnelLayout
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.measurements import Measurements

ARRAY_READERS = {".npz": arrays.read_npz, ".mat": arrays.read_mat, ".nc": netcdf.read_arrays}

WRITERS: dict[str, Callable[[Measurements, Path], None]] = {
    ".nc": netcdf.write_data,
    ".csv": table.write,
    ".npz": lambda data, path: arrays.write_npz(arrays.to_arrays(data), path),
    ".mat": lambda data, path: arrays.write_mat(arrays.to_arrays(data), path),
}


def read(
    path: str | Path,
    *,
    polarization: str | None = None,
    convention: str = "plus",
    background: Medium | None = None,
    columns: str | Sequence[str] | None = None,
    layout: FresnelLayout | str | None = None,
    empty: str | Path | None = None,
    antennas: str | Path | ArrayLike | None = None,
) -> Measurements:
    """Read measurements: a Fresnel file, a table, ``.mat``, ``.npz``, ``.nc`` or Touchstone.

    Args:
        polarization: ``"tm"`` or ``"te"``, where neither the file nor its name tells.
        convention: ``"plus"`` for the time factor exp(+iωt), ``"minus"`` for exp(−iωt).
        background: The medium around the antennas, in place of the file's or of vacuum.
        columns: The names of a table's columns, in order, if it has no header.
        layout: The antennas of a Fresnel file, in place of the published ones.
        empty, antennas: For Touchstone, the empty chamber's file and the ports' positions.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    require_choice("convention", convention, ("plus", "minus"))
    with reading(path, "measurement file"):
        if suffix in ARRAY_READERS:
            stored = ARRAY_READERS[suffix](path)
            data = arrays.from_arrays(stored, path, polarization)
            if not {"mask", "format_version"} <= set(stored):
                data = _require_signal(rows.without_unmeasured(data))
        elif touchstone.SUFFIX.fullmatch(suffix):
            data = _require_signal(touchstone.read(path, empty, antennas, polarization))
        else:
            text = Table.parse(decode(path), table.is_name, narrowest=3)
            if text.header is None and columns is None and text.width == fresnel.COLUMNS:
                data = fresnel.from_table(text, path, polarization, layout)
            else:
                data = table.from_table(text, path, polarization, columns)
            data = _require_signal(rows.without_unmeasured(data))
    if background is not None:
        data = replace(data, background=background)
    return data.conjugated() if convention == "minus" else data


def write_measurements(data: Measurements, path: Path, overwrite: bool) -> None:
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return touchstone.write(data, path, overwrite)
    store = by_suffix(WRITERS, path)
    with replacing(path, overwrite) as scratch:
        store(data, scratch)


def _require_signal(data: Measurements) -> Measurements:
    if not data.scattered.any():
        raise InputError(
            "Its scattered field is zero: the total field equals the incident field everywhere. "
            "Check that the one was measured with the target and the other without."
        )
    return data
