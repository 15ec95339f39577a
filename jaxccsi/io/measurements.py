"""Reading and writing measurements, in the format that a file's name and contents tell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.core.files import by_suffix, reading, replacing
from jaxccsi.io import arrays, exports, fresnel, fresnel_3d, rows, table, touchstone
from jaxccsi.io.fresnel import FresnelLayout
from jaxccsi.io.liquids import read_material
from jaxccsi.io.matlab import read_mat, write_mat
from jaxccsi.io.names import touchstone_suffix
from jaxccsi.io.netcdf_measurements import read_arrays, write_data
from jaxccsi.io.text import Table, decode
from jaxccsi.io.traces import Band
from jaxccsi.scene.materials import Substance
from jaxccsi.scene.measurements import Measurements

ARRAY_READERS = {".npz": arrays.read_npz, ".mat": read_mat, ".nc": read_arrays}
_OPTION_LINE = re.compile(r"(?im)^#\s*[kmg]?hz\s+[syz]\s+(ri|ma|db)\b")

WRITERS: dict[str, Callable[[Measurements, Path], None]] = {
    ".nc": write_data,
    ".csv": table.write,
    ".npz": lambda data, path: arrays.write_npz(arrays.to_arrays(data), path),
    ".mat": lambda data, path: write_mat(arrays.to_arrays(data), path),
}


class _Presumed(str):
    """A default that can be told from the same word when a caller passes it."""


PRESUMED = _Presumed("plus")


def read(
    path: str | Path,
    *,
    polarization: str | None = None,
    convention: str = PRESUMED,
    background: Substance | str | Path | None = None,
    columns: str | Sequence[str] | None = None,
    layout: FresnelLayout | str | None = None,
    empty: str | Path | None = None,
    antennas: str | Path | ArrayLike | None = None,
    enclosure: float | None = None,
    frequencies: Band = None,
    antenna_model: str | None = None,
) -> Measurements:
    """Read measurements: a Fresnel file, a table, ``.mat``, ``.npz``, ``.nc`` or Touchstone.

    Args:
        path: The file. Its suffix picks the format, and anything else is read as text.
        polarization: ``"tm"`` or ``"te"``, where neither the file nor its name tells.
        convention: ``"plus"`` for the time factor exp(+iωt), ``"minus"`` for exp(−iωt).
            Without it, data that clearly have the other one are refused later on.
        background: The medium around the antennas, in place of the file's or of vacuum; or the
            path of a probe's table of it.
        columns: The names of a table's columns, in order, if it has no header.
        layout: The antennas of a Fresnel file, in place of the published ones.
        empty, antennas: For an analyser's files, the empty chamber (or ``"none"``) and the ports'
            positions.
            ``path`` and ``empty`` may be folders with one two-port file per antenna pair. In 3-D,
            ``antennas`` is a table or a pair of arrays: the positions and the directions.
        enclosure: The radius in m of a circular metal wall about the origin.
        frequencies: Keep only these, in Hz, or those within a ``slice(lowest, highest)``. Time
            traces can give any; by default their spectrum and their noise decide.
        antenna_model: As in ``Measurements``.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    require_choice("convention", convention, ("plus", "minus"))
    if isinstance(background, str | Path):
        background = read_material(background)
    with reading(path, "measurement file"):
        is_unknown = path.is_file() and not (
            columns or suffix in ARRAY_READERS or touchstone_suffix(path)
        )
        export = exports.kind(path) if is_unknown else None
        if export and (empty is None or antennas is None):
            raise InputError(
                f"It is an analyser's {export} export. Like a Touchstone file, it needs the empty "
                "chamber's file and the antenna positions: pass --empty and --antennas "
                f"(empty=..., antennas=...). If it cannot be read then: {exports.SAVE_TOUCHSTONE}"
            )
        if path.is_dir() or touchstone_suffix(path) or export:
            data = _require_signal(touchstone.read(path, empty, antennas, polarization))
        elif suffix in ARRAY_READERS:
            stored = ARRAY_READERS[suffix](path)
            data = arrays.from_arrays(
                stored, path, polarization, background is not None, frequencies
            )
            if arrays.holds_traces(stored):  # they have their band, and no time convention
                frequencies, convention = None, "plus"
            if not {"mask", "format_version"} <= set(stored):
                data = _require_signal(rows.without_unmeasured(data))
        else:
            if _OPTION_LINE.search(content := decode(path), endpos=exports.HEAD):
                raise InputError(
                    "It holds Touchstone data, but its name does not tell the number of ports. "
                    "End it as in .s16p."
                )
            text = Table.parse(content, table.is_name, narrowest=3)
            is_bare = text.header is None and columns is None
            if is_bare and text.width == fresnel_3d.COLUMNS and fresnel_3d.is_named_so(path):
                data = fresnel_3d.read(text, path, None if convention is PRESUMED else convention)
                convention = convention if convention is PRESUMED else "plus"
            elif is_bare and text.width == fresnel.COLUMNS:
                data = rows.without_unmeasured(fresnel.from_table(text, path, polarization, layout))
            else:
                data = table.from_table(text, path, polarization, columns, background)
                data = rows.without_unmeasured(data)
            data = _require_signal(data)
        if isinstance(frequencies, slice):
            ends = frequencies.start * (1 - 1e-6), frequencies.stop * (1 + 1e-6)
            within = data.frequencies[(ends[0] <= data.frequencies) & (data.frequencies <= ends[1])]
            frequencies = within if len(within) else [frequencies.start]
        data = data if frequencies is None else data.select(frequencies)
    if antenna_model is not None:
        data = replace(data, antenna_model=antenna_model)
    if background is not None:
        data = replace(data, background=background)
    if enclosure is not None:
        data = replace(data, enclosure=enclosure)
    data = replace(data, convention_stated=convention is not PRESUMED)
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
