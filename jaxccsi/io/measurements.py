"""Reading and writing measurements, in the format that a file's name and contents tell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import by_suffix, reading, replacing
from jaxccsi.io import analysers, arrays, fresnel, fresnel_3d, gprmax, rows, table, touchstone
from jaxccsi.io.arrays import read_mat, write_mat
from jaxccsi.io.fresnel import FresnelLayout
from jaxccsi.io.names import touchstone_suffix
from jaxccsi.io.netcdf_measurements import read_arrays, write_data
from jaxccsi.io.text import Table, decode
from jaxccsi.io.traces import Band
from jaxccsi.scene.materials import Substance
from jaxccsi.scene.measurements import Measurements, require_alike

ARRAY_READERS = {".npz": arrays.read_npz, ".mat": read_mat, ".nc": read_arrays}
_OPTION_LINE = re.compile(r"(?im)^#\s*[kmg]?hz\s+[syz]\s+(ri|ma|db)\b")

WRITERS: dict[str, Callable[[Measurements, Path], None]] = {
    ".nc": write_data,
    ".csv": table.write,
    ".npz": lambda data, path: arrays.write_npz(arrays.to_arrays(data), path),
    ".mat": lambda data, path: write_mat(arrays.to_arrays(data), path),
}


@dataclass(frozen=True)
class Reader:
    """What the user has said about a file. The fields are those arguments of ``read``."""

    polarization: str | None
    convention: str | None
    background: Substance | None
    columns: str | Sequence[str] | None
    layout: FresnelLayout | str | None
    empty: str | Path | None
    antennas: str | Path | ArrayLike | None
    enclosure: float | None
    frequencies: Band
    antenna_model: str | None
    axes: str | None

    def read(self, path: Path) -> tuple[Measurements, dict[str, Measurements]]:
        """The data, and what they would be if axes of equal length stood in another order."""
        with reading(path, "measurement file"):
            if path.suffix.lower() in ARRAY_READERS and path.is_file():
                return self._arrays(path)
            if gprmax.files(path):
                data = gprmax.read(path, self._empty, self.polarization, self.frequencies)
                return self._of_traces()._completed(_checked(data)), {}
            if path.is_dir() or touchstone_suffix(path) or self._is_export(path):
                data = touchstone.read(path, self.empty, self.antennas, self.polarization)
                return self._completed(_checked(data)), {}
            return self._table(path), {}

    @property
    def _empty(self) -> Path | None:
        if self.empty is None or str(self.empty).lower() == "none":
            return None
        return Path(self.empty)

    def _of_traces(self) -> "Reader":
        """Their spectra were taken in the band, and under our own time convention."""
        return replace(self, frequencies=None, convention="plus")

    def _arrays(self, path: Path) -> tuple[Measurements, dict[str, Measurements]]:
        stored = ARRAY_READERS[path.suffix.lower()](path)
        given = self.polarization, self.background is not None, self.frequencies, self.axes
        data = arrays.from_arrays(stored, path, *given)
        others = {} if self.axes else arrays.other_orders(stored, data)
        if not {"mask", "format_version"} <= set(stored):  # else jaxccsi wrote it
            data = _checked(rows.without_unmeasured(data))
            others = {order: rows.without_unmeasured(reading) for order, reading in others.items()}
        reader = self._of_traces() if arrays.holds_traces(stored) else self
        others = {order: reader._completed(reading) for order, reading in others.items()}
        return self._with_empty(reader._completed(data)), others

    def _is_export(self, path: Path) -> bool:
        export = None if self.columns else analysers.kind(path)
        if export and (self.empty is None or self.antennas is None):
            raise InputError(
                f"It is an analyser's {export} export. Like a Touchstone file, it needs the empty "
                "chamber's file and the antenna positions: pass --empty and --antennas "
                f"(empty=..., antennas=...). If it cannot be read then: {analysers.SAVE_TOUCHSTONE}"
            )
        return bool(export)

    def _table(self, path: Path) -> Measurements:
        if _OPTION_LINE.search(content := decode(path), endpos=analysers.HEAD):
            raise InputError(
                "It holds Touchstone data, but its name does not tell the number of ports. "
                "End it as in .s16p."
            )
        text = Table.parse(content, table.is_name, narrowest=3)
        is_bare = text.header is None and self.columns is None
        if is_bare and text.width == fresnel_3d.COLUMNS and fresnel_3d.is_named_so(path):
            data = fresnel_3d.read(text, path, self.convention)  # it settles the convention
            return replace(self, convention="plus")._completed(_checked(data))
        if is_bare and text.width == fresnel.COLUMNS:
            data = fresnel.from_table(text, path, self.polarization, self.layout)
        else:
            data = table.from_table(text, path, self.polarization, self.columns, self.background)
        return self._with_empty(self._completed(_checked(rows.without_unmeasured(data))))

    def _with_empty(self, data: Measurements) -> Measurements:
        """A total field alone takes its incident field from the empty scene's file."""
        if not (data.total_only and self._empty):
            return data
        empty, _ = replace(self, empty=None, frequencies=data.frequencies).read(self._empty)
        empty = require_alike(data, empty)
        if not empty.total_only:
            raise InputError(f"{self._empty} must hold a total field alone, as this file does.")
        fields = {"scattered": data.scattered - empty.scattered, "incident": empty.scattered}
        return _checked(replace(data, mask=data.mask & empty.mask, total_only=False, **fields))

    def _completed(self, data: Measurements) -> Measurements:
        """In the chosen band, and with what the user has stated in place of the file's."""
        band = self.frequencies
        if isinstance(band, slice):
            lowest, highest = band.start * (1 - 1e-6), band.stop * (1 + 1e-6)
            within = data.frequencies[(lowest <= data.frequencies) & (data.frequencies <= highest)]
            band = within if len(within) else [band.start]
        stated = {
            name: getattr(self, name) for name in ("antenna_model", "background", "enclosure")
        }
        data = replace(
            data if band is None else data.select(band),
            convention_stated=self.convention is not None,
            **{name: value for name, value in stated.items() if value is not None},
        )
        return data.conjugated() if self.convention == "minus" else data


def files_of(path: Path) -> list[Path]:
    """All that ``write_measurements`` writes, if it knows the format."""
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return [path, *touchstone.side_files(path)]
    by_suffix(WRITERS, path)
    return [path]


def write_measurements(data: Measurements, path: Path, overwrite: bool) -> None:
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return touchstone.write(data, path, overwrite)
    store = by_suffix(WRITERS, path)
    with replacing(path, overwrite) as scratch:
        store(data, scratch)


def _checked(data: Measurements) -> Measurements:
    if not data.scattered.any():
        raise InputError(
            "Its scattered field is zero: the total field equals the incident field everywhere. "
            "Check that the one was measured with the target and the other without."
        )
    for field in (data.scattered, data.total):
        values = data.scattered[:0] if field is None else field[data.mask]
        # A constant is no magnitude, but the baseline of a simulation.
        is_varying = values.size and np.ptp(values.real) > 0
        if is_varying and np.abs(values.imag).max() <= 1e-9 * np.abs(values.real).max():
            raise InputError(
                "Its fields are real numbers, with no phase. Give complex ones, or for traces "
                f"the array time_s. {table.PHASELESS}"
            )
    return data
