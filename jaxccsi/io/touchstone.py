"""Multi-port Touchstone files, through scikit-rf: port j transmits and port i receives Sᵢⱼ."""

import io
import re
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading, replacing, require_writable
from jaxccsi.io import rows
from jaxccsi.io.fresnel import stated_polarization
from jaxccsi.io.names import METRES, settle_polarization, with_unit
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements, Samples

SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def read(
    path: Path,
    empty: str | Path | None,
    antennas: str | Path | ArrayLike | None,
    polarization: str | None,
) -> Measurements:
    if empty is None or antennas is None:
        raise InputError(
            "A Touchstone file needs the empty chamber's file and the antenna positions. "
            "Pass --empty and --antennas (empty=..., antennas=...)."
        )
    frequencies, total, comments = _parameters(path)
    empty_frequencies, incident, _ = _parameters(Path(empty))
    if total.shape != incident.shape or not np.allclose(frequencies, empty_frequencies, rtol=1e-7):
        raise InputError(
            f"Its ports or frequencies differ from those of {empty}. Measure both with one sweep."
        )
    positions = (
        read_positions(Path(antennas))
        if isinstance(antennas, str | Path)
        else np.asarray(antennas, float)
    )
    if len(positions) != total.shape[1]:
        raise InputError(
            f"It has {total.shape[1]} ports, but there are {len(positions)} antenna positions. "
            "Give one per port."
        )
    polarization = settle_polarization(path, stated_polarization(comments), polarization)
    data = rows.without_unmeasured(
        Measurements(frequencies, positions, positions, total - incident, polarization, incident)
    )
    sources, keep = data.mask.any(axis=(0, 2)), data.mask.any(axis=(0, 1))
    if not sources.any():
        return data
    data = data.select(sources=np.flatnonzero(sources))
    return replace(
        data,
        receivers=positions[keep],
        scattered=data.scattered[..., keep],
        incident=None if data.incident is None else data.incident[..., keep],
        mask=data.mask[..., keep],
    )


def write(data: Measurements, path: Path, overwrite: bool) -> None:
    """Write the target, and beside it NAME.empty.sNp and NAME.antennas.csv."""
    if (
        data.total is None
        or data.receiver_directions is not None
        or data.background != VACUUM
        or data.source_type != "line"
    ):
        raise InputError(
            "Touchstone holds total and incident fields only: no background, plane waves, receiver "
            "directions or scattered field alone. Write .nc, .npz, .mat or .csv instead."
        )
    ports, port = rows.antennas(np.concatenate([data.transmitters, data.receivers]).T)
    if path.suffix.lower() != f".s{len(ports)}p":
        raise InputError(
            f"The data have {len(ports)} antennas, so name the file {path.stem}.s{len(ports)}p."
        )
    empty, positions = path.with_suffix(f".empty{path.suffix}"), path.with_suffix(".antennas.csv")
    for target in (path, empty, positions):
        require_writable(target, overwrite)
    source, receiver = np.split(port, [len(data.transmitters)])
    for target, field in ((path, data.total), (empty, data.incident)):
        matrix = np.zeros((len(data.frequencies), len(ports), len(ports)), complex)
        matrix[:, receiver, source[:, None]] = field
        comments = f"jaxccsi format version 1. Polarization: {data.polarization.upper()}"
        network = _skrf().Network(
            f=data.frequencies, f_unit="hz", s=matrix, name=path.stem, comments=comments
        )
        with replacing(target, overwrite) as scratch:
            scratch.write_text(network.write_touchstone(return_string=True, skrf_comment=False))
    with replacing(positions, overwrite) as scratch:
        np.savetxt(scratch, ports, "%.17g", ",", header="x_m,y_m", comments="")


def _skrf() -> ModuleType:
    try:
        import skrf
    except ImportError:
        raise InputError(
            "Touchstone files need scikit-rf. Install it with: pip install scikit-rf"
        ) from None
    return skrf


def _parameters(path: Path) -> tuple[np.ndarray, Samples, str]:
    with reading(path, "Touchstone file"):
        text = io.StringIO(decode(path))
        text.name = path.name
        # Network(path) would try to unpickle the file first.
        file = _skrf().io.touchstone.Touchstone(text)
        frequencies, parameters = file.get_sparameter_arrays()
        return frequencies, parameters.swapaxes(1, 2), file.comments or ""


def read_positions(path: Path) -> Points:
    with reading(path, "table of antenna positions"):
        table = Table.parse(
            decode(path), lambda name: bool(re.fullmatch(r"[xy](_[a-z]+)?|port", name)), 2
        )
        header = table.header or []
        names, units = zip(*(with_unit(axis, METRES, header) for axis in "xy"), strict=True)
        positions = table.numbers([header.index(name) for name in names]).T * units
        if "port" not in header:
            return positions
        ports = table.numbers([header.index("port")])[0]
        if sorted(ports) != list(range(1, len(ports) + 1)):
            raise InputError(f"Its ports are not 1 to {len(ports)}. List each port once.")
        return positions[np.argsort(ports)]
