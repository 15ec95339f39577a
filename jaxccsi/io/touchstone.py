"""Measurements in Touchstone files: port j transmits and port i receives Sᵢⱼ."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, warn_about_data
from jaxccsi.core.files import replacing, require_writable
from jaxccsi.io import rows
from jaxccsi.io.fresnel import stated_polarization
from jaxccsi.io.names import settle_polarization
from jaxccsi.io.positions import Antennas
from jaxccsi.io.sweeps import (
    WRITER_MARK,
    Sweep,
    at_one_impedance,
    in_common,
    read_sweeps,
)
from jaxccsi.io.table import scattered_and_incident
from jaxccsi.io.versions import version_of
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import Measurements

SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def read(
    path: Path,
    empty: str | Path | None,
    antennas: str | Path | ArrayLike | None,
    polarization: str | None,
) -> Measurements:
    if empty is None or antennas is None:
        raise InputError(
            "An analyser's file (Touchstone, CITI, MDIF or CSV), or a folder of them, needs the "
            "empty chamber's file and the antenna positions. Pass --empty and --antennas "
            "(empty=..., antennas=...), with 'none' if nothing was measured without the target."
        )
    positions, directions, *_ = ports = Antennas.of(antennas)
    paths = [path] if str(empty).lower() == "none" else [path, Path(empty)]
    target, *_ = sweeps = _comparable(paths, ports)
    fields = {
        kind: own.matrices.mT for kind, own in zip(("total", "incident"), sweeps, strict=False)
    }
    stated = "3d" if positions.shape[-1] == 3 else stated_polarization(target.comments)
    polarization = settle_polarization(path, stated, polarization)
    if polarization == "tm":  # its field has only one direction
        directions, ports = None, Antennas(positions)
    data = rows.without_unmeasured(
        Measurements(
            target.frequencies,
            positions,
            positions,
            polarization=polarization,
            receiver_directions=directions,
            transmitter_directions=directions if stated == "3d" else None,
            impedance=float(target.impedances[0, 0].real),
            **scattered_and_incident(fields),
        )
    )
    sources, keep = data.mask.any(axis=(0, 2)), data.mask.any(axis=(0, 1))
    if not sources.any():
        return data
    data = data.select(sources=np.flatnonzero(sources))
    return replace(
        data,
        receivers=positions[keep],
        receiver_directions=ports.take(keep).directions,
        scattered=data.scattered[..., keep],
        incident=None if data.incident is None else data.incident[..., keep],
        mask=data.mask[..., keep],
    )


def side_files(path: Path) -> tuple[Path, Path]:
    """Where the empty chamber and the antennas' positions are written, beside the target."""
    return path.with_suffix(f".empty{path.suffix}"), path.with_suffix(".antennas.csv")


def write(data: Measurements, path: Path, overwrite: bool) -> None:
    import skrf  # it loads pandas, which is slow

    data = rows.with_reflections(data)
    if (
        data.total is None
        or data.incident is None
        or (data.receiver_directions is not None and data.dimension == 2)
        or data.enclosure
        or data.background != VACUUM
        or data.source_type != "line"
    ):
        raise InputError(
            "Touchstone holds total and incident fields only: no background, wall, plane waves, TE "
            "directions, dipoles or one field alone. Write .nc, .npz, .mat or .csv instead."
        )
    listed, header = np.concatenate([data.transmitters, data.receivers]), "x_m,y_m"
    if data.dimension == 3 and not data.has_pattern:
        header += ",z_m"
    if data.transmitter_directions is not None:
        listed = np.hstack([listed, np.concatenate([data.transmitter_directions, data.directions])])
        header += ",z_m,direction_x,direction_y,direction_z"
    ports, port = rows.antennas(listed.T)
    if path.suffix.lower() != f".s{len(ports)}p":
        raise InputError(
            f"The data have {len(ports)} antennas, so name the file {path.stem}.s{len(ports)}p."
        )
    empty, positions = side_files(path)
    for target in (path, empty, positions):
        require_writable(target, overwrite)
    source, receiver = np.split(port, [len(data.transmitters)])
    for target, field in ((path, data.total), (empty, data.incident)):
        matrix = np.zeros((len(data.frequencies), len(ports), len(ports)), complex)
        matrix[:, receiver, source[:, None]] = field
        comments = f"{WRITER_MARK} {version_of(data)}. Polarization: {data.polarization.upper()}"
        network = skrf.Network(
            f=data.frequencies,
            f_unit="hz",
            s=matrix,
            z0=data.impedance,
            name="n",
            comments=comments,
        )
        with replacing(target, overwrite) as scratch:
            scratch.write_text(network.write_touchstone(return_string=True, skrf_comment=False))
    with replacing(positions, overwrite) as scratch:
        np.savetxt(scratch, ports, "%.17g", ",", header=header, comments="")


def _comparable(paths: list[Path], antennas: Antennas) -> list[Sweep]:
    """The sweeps at the same frequencies and impedances. It says what had to be left out."""
    whole, path, empty = read_sweeps(paths, antennas), paths[0], paths[-1]
    sweeps = in_common(whole)
    if (kept := len(sweeps[0].frequencies)) < len(whole[0].frequencies):
        warn_about_data(
            f"Only {kept} of the {len(whole[0].frequencies)} frequencies of {path} are in {empty} "
            "too. The others are left out."
        )
    is_transmission = ~np.eye(len(antennas.positions), dtype=bool)
    if (filled := (sweeps[0].filled | sweeps[-1].filled) & is_transmission).any():
        warn_about_data(
            f"{filled.sum()} values of {filled.any(axis=0).sum()} antenna pairs in "
            f"{' or '.join(map(str, paths))} are fillers, such as 0 dB at 0° or a floor. "
            "They are masked as unmeasured."
        )
    return at_one_impedance(sweeps)
