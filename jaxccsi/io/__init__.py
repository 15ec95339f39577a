"""Reading and writing, in the format that a file's name and contents tell."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from jaxccsi.errors import InputError, require_choice
from jaxccsi.geometry import Medium
from jaxccsi.io import arrays, fresnel, netcdf, results, rows, table, touchstone
from jaxccsi.io.files import reading, replacing
from jaxccsi.io.fresnel import FresnelLayout
from jaxccsi.io.text import Table, decode
from jaxccsi.measurements import Measurements
from jaxccsi.result import Result

ARRAY_READERS = {".npz": arrays.read_npz, ".mat": arrays.read_mat, ".nc": netcdf.read_arrays}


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


def load(path: str | Path) -> Result:
    """Open a result file, or the image in a checkpoint."""
    with reading(Path(path), "result file"):
        return results.from_group(netcdf.read(Path(path)))


def write(content: Measurements | Result, path: str | Path, *, overwrite: bool = False) -> None:
    """Write atomically, in the format that the suffix names.

    Measurements go to ``.nc``, ``.csv``, ``.npz``, ``.mat`` or Touchstone.
    Results go to ``.nc`` or ``.mat``.
    """
    path = Path(path)
    if isinstance(content, Measurements) and touchstone.SUFFIX.fullmatch(path.suffix):
        return touchstone.write(content, path, overwrite)
    store = writer(type(content), path)
    with replacing(path, overwrite) as scratch:
        store(content, scratch)


def writer(kind: type, path: Path) -> Callable[[Any, Path], None]:
    writers: dict[str, Callable[[Any, Path], None]] = {
        ".nc": results.write_netcdf,
        ".mat": results.write_mat,
    }
    if kind is Measurements:
        writers = {
            ".nc": netcdf.write_measurements,
            ".csv": lambda data, scratch: table.write(data, scratch, path),
            ".npz": lambda data, scratch: arrays.write_npz(arrays.to_arrays(data), scratch),
            ".mat": lambda data, scratch: arrays.write_mat(arrays.to_arrays(data), scratch),
        }
    if path.suffix.lower() not in writers:
        raise InputError(
            f"{path} has no suffix that tells the format. End it in {', '.join(writers)}."
        )
    return writers[path.suffix.lower()]


def _require_signal(data: Measurements) -> Measurements:
    if not data.scattered.any():
        raise InputError(
            "Its scattered field is zero: the total field equals the incident field everywhere. "
            "Check that the one was measured with the target and the other without."
        )
    return data
