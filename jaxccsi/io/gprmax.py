"""The output of the FDTD simulator gprMax: one HDF5 file of traces for each source."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Float

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import reading, require_room
from jaxccsi.io import rows
from jaxccsi.io.names import settle_polarization
from jaxccsi.io.table import scattered_and_incident
from jaxccsi.io.traces import Band, spectra
from jaxccsi.scene.measurements import Measurements

SUFFIXES = (".h5", ".out")  # of versions 4 and 3
AXES = "xyz"
SAME_PULSE = 1e-5
Antenna = tuple[float, ...]  # its position, and then its direction


class Model(NamedTuple):
    """What all files of one experiment share."""

    polarization: str
    source_type: str
    time_step: float


class Trace(NamedTuple):
    model: Model
    source: Antenna
    receiver: Antenna
    values: Float[np.ndarray, " time"]
    waveform: Float[np.ndarray, " _time"] | None  # of the source; version 3 does not store it
    path: Path


def files(path: Path) -> list[Path]:
    """Those with a source and receivers, unlike snapshots, merged files and a cluster's logs."""

    def is_shot(candidate: Path) -> bool:
        if candidate.suffix.lower() not in SUFFIXES or candidate.name.startswith("."):
            return False
        with reading(candidate, "gprMax file"):
            if not h5py.is_hdf5(candidate):
                return False
            with h5py.File(candidate) as file:
                has_receivers = any("rxs" in grid for grid in _grids(file))
                is_model = "gprMax" in file.attrs and _along_axes(file, "n") is not None
                return is_model and has_receivers and not file.attrs.get("MergedOutput")

    return list(filter(is_shot, sorted(path.iterdir()) if path.is_dir() else [path]))


def read(path: Path, empty: Path | None, polarization: str | None, band: Band) -> Measurements:
    """``empty`` is the same experiment without the target."""
    scans = {"total": _scan(path)} | ({"incident": _scan(empty)} if empty else {})
    pairs = list(scans["total"])
    if empty and (lacking := [pair for pair in pairs if pair not in scans["incident"]]):
        raise InputError(
            f"{empty} lacks a source or a receiver of {scans['total'][lacking[0]].path.name}. "
            "Simulate the empty scene with the same antennas and the same cells."
        )
    first, *others = traces = [scan[pair] for scan in scans.values() for pair in pairs]
    if odd := next((trace for trace in others if trace.model != first.model), None):
        raise InputError(
            f"{odd.path} differs from {first.path} in its time step, its polarization or its kind "
            "of source. Simulate all of them alike."
        )
    if empty:
        for pair in pairs:
            _require_same_pulse(scans["total"][pair], scans["incident"][pair])

    (sources, source), (receivers, receiver) = (
        rows.antennas(np.array(end).T) for end in zip(*pairs, strict=True)
    )
    samples = min(len(trace.values) for trace in traces)
    require_room(64 * samples * len(sources) * len(receivers))
    stacks = np.zeros((len(scans), samples, len(sources), len(receivers)))
    for stack, scan in zip(stacks, scans.values(), strict=True):
        stack[:, source, receiver] = np.array([scan[pair].values[:samples] for pair in pairs]).T
    mask = np.zeros(stacks.shape[1:], bool)
    mask[:, source, receiver] = True
    times = first.model.time_step * np.arange(samples)
    frequencies, fields, mask = spectra(times, dict(zip(scans, stacks, strict=True)), mask, band)

    (transmitters, sending), (receivers, sensing) = (
        np.hsplit(end, 2) for end in (sources, receivers)
    )
    return Measurements(
        frequencies,
        transmitters,
        receivers,
        polarization=settle_polarization(path, first.model.polarization, polarization),
        mask=mask,
        source_type=first.model.source_type,
        transmitter_directions=sending if sending.any() else None,
        receiver_directions=sensing if sensing.any() else None,
        **scattered_and_incident(fields),
    )


def _require_same_pulse(target: Trace, empty: Trace) -> None:
    if target.waveform is None or empty.waveform is None:
        return
    count = min(len(target.waveform), len(empty.waveform))
    first, second = target.waveform[:count], empty.waveform[:count]
    if np.linalg.norm(first - second) > SAME_PULSE * np.linalg.norm(first):
        raise InputError(
            f"{empty.path} has another waveform than {target.path}. Simulate the empty scene with "
            "the same #waveform."
        )


def _grids(file: h5py.File) -> list[h5py.Group]:
    return [file, *file.get("subgrids", {}).values()]


def _along_axes(grid: h5py.Group, letter: str) -> np.ndarray | None:
    """The attribute nx_ny_nz or dx_dy_dz, which had commas in its name until 2018."""
    names = (joint.join(letter + axis for axis in AXES) for joint in ("_", ", "))
    return next((np.asarray(grid.attrs[name]) for name in names if name in grid.attrs), None)


def _scan(path: Path) -> dict[tuple[Antenna, Antenna], Trace]:
    with reading(path, "folder of gprMax files"):
        found: dict[tuple[Antenna, Antenna], Trace] = {}
        for shot in files(path):
            with reading(shot, "gprMax file"), h5py.File(shot) as file:
                traces = list(_traces(file, shot))
            for trace in traces:
                earlier = found.setdefault((trace.source, trace.receiver), trace)
                if not np.array_equal(earlier.values, trace.values):
                    raise InputError(
                        f"{earlier.path.name} and {shot.name} have the same source and receiver. "
                        "Keep one scene in a folder, and give the empty one with --empty."
                    )
        if not found:
            raise InputError(
                "It has no gprMax output in which a receiver records the electric field of a "
                "source. Name the folder of the .h5 or .out files."
            )
        return found


def _traces(file: h5py.File, path: Path) -> Iterator[Trace]:
    """One for each receiver and each component of E that the model has."""
    counts, step = _along_axes(file, "n"), float(file.attrs["dt"])
    assert counts is not None
    # A 2-D model is one cell thick in TM, and two in TE.
    polarization = {1: "tm", 2: "te"}.get(int(counts.min()), "3d")
    kept = [axis for axis in range(3) if polarization == "3d" or axis != counts.argmin()]
    components = [int(counts.argmin())] if polarization == "tm" else kept

    def cell_of(group: h5py.Group) -> np.ndarray:
        return np.asarray(_along_axes(group.parent.parent, "d"), float)

    def every(*kinds: str) -> list[h5py.Group]:
        return [own for grid in _grids(file) for k in kinds for own in grid.get(k, {}).values()]

    def on_the_main_clock(samples: h5py.Dataset, group: h5py.Group) -> np.ndarray:
        """A subgrid takes a whole number of steps for each of the main grid's."""
        return np.asarray(samples, float)[:: round(step / group.parent.parent.attrs["dt"])]

    def antenna(group: h5py.Group, shift: np.ndarray, direction: np.ndarray) -> Antenna:
        """On Yee's grid, a component lies half a cell from the position that the file states."""
        position = np.asarray(group.attrs["Position"], float) + shift * cell_of(group) / 2
        return *position[kept].round(9).tolist(), *direction[kept].tolist()

    sources = every("srcs", "tls")
    if len(sources) != 1:
        raise InputError(f"It has {len(sources)} sources. Simulate one source in each file.")
    is_magnetic = sources[0].attrs.get("Type") == "MagneticDipole"
    if is_magnetic and polarization != "te":
        raise InputError("Its source is a magnetic dipole. Simulate with #hertzian_dipole.")
    if polarization == "tm" or is_magnetic:  # a line source, across the plane
        along = np.eye(3)[counts.argmin()]
    else:
        along = np.eye(3)[_axis_of(sources[0])]
    source = antenna(sources[0], 1 - along if is_magnetic else along, along)
    is_dipole = polarization == "te" and not is_magnetic
    model = Model(polarization, "dipole" if is_dipole else "line", step)
    pulse = sources[0].get("excitation/samples")
    waveform = None if pulse is None else on_the_main_clock(pulse, sources[0])

    for group in every("rxs"):
        gap = np.abs(group.attrs["Position"] - sources[0].attrs["Position"]) / cell_of(sources[0])
        if gap[kept].max() < 0.5:  # the field in the source's own cell depends on the cell's size
            continue
        for axis in components:
            if (name := f"E{AXES[axis]}") in group:
                receiver = antenna(group, np.eye(3)[axis], np.eye(3)[axis])
                values = on_the_main_clock(group[name], group)
                yield Trace(model, source, receiver, values, waveform, path)


def _axis_of(source: h5py.Group) -> int:
    for holder in (source, source.get("excitation", source)):
        if stated := holder.attrs.get("Polarisation"):
            return AXES.index(stated)
    raise InputError(
        "It does not state its dipole's direction, as no 3-D file of version 3 does. "
        "Simulate with gprMax 4, or save the traces as arrays with tx_direction."
    )
