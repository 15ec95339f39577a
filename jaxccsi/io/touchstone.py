"""Measurements as S-parameters: port j transmits and port i receives Sᵢⱼ.

They come in one file for all ports, or in a folder with one file for each pair.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, warn_about_data
from jaxccsi.base.files import about, reading, replacing, require_writable
from jaxccsi.base.version import NEWEST_VERSION, known_version
from jaxccsi.io import analysers, rows
from jaxccsi.io.analysers import Matrices, parse_export, parse_touchstone
from jaxccsi.io.antennas import Antennas, Pair, first_number, names_a_sender, pair_files, port_order
from jaxccsi.io.fresnel import stated_polarization
from jaxccsi.io.names import settle_polarization, touchstone_suffix
from jaxccsi.io.table import scattered_and_incident
from jaxccsi.io.text import decode
from jaxccsi.scene.materials import VACUUM
from jaxccsi.scene.measurements import USUAL_IMPEDANCE, Measurements

Frequencies = Float[np.ndarray, " _frequency"]

WRITER_MARK = "jaxccsi format version"
FEWEST_DIGITS = 4  # a sweep with fewer, such as 1 and 1.25 GHz, was chosen so and not rounded
SAME_FREQUENCY = 1e-6  # relative; what single precision may do to one
# A level that several values share exactly is a floor if it is a whole number of dB below the
# first of these. Below the second, no analyser measures anything.
HIGHEST_FLOOR_DB, DEAF_DB = -80, -180
LOPSIDED = 0.25  # a ratio between the two directions of a pair that few ports' gains give


SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


@dataclass(frozen=True)
class Sweep:
    """Ascending, distinct frequencies. Parameters that were not measured are zero."""

    frequencies: Float[np.ndarray, " frequency"]
    matrices: Matrices
    filled: Bool[np.ndarray, "frequency port port"]  # where the file had a filler other than zero
    impedances: Complex[np.ndarray, "frequency port"]
    waves: str
    comments: str

    def at(self, rows: np.ndarray, frequencies: Frequencies) -> Sweep:
        arrays = {name: getattr(self, name)[rows] for name in ("matrices", "filled", "impedances")}
        return replace(self, frequencies=frequencies, **arrays)

    def reordered(self, ports: np.ndarray) -> Sweep:
        matrices, filled = (array[:, ports][:, :, ports] for array in (self.matrices, self.filled))
        return replace(self, matrices=matrices, filled=filled, impedances=self.impedances[:, ports])

    @property
    def has_reflections(self) -> bool:
        """Whether every port that was measured has its reflection."""
        is_measured = self.matrices.any(axis=1) | self.matrices.any(axis=2)
        return bool(np.diagonal(self.matrices, axis1=1, axis2=2)[is_measured].all())

    def referred_to(self, impedance: float) -> Sweep:
        if np.allclose(self.impedances, impedance, rtol=1e-9):
            return self
        if not self.has_reflections:
            raise InputError(
                "The reference impedances differ between its ports or files, and converting them "
                "needs every port's reflection. Export everything at 50 ohms."
            )
        from skrf.network import renormalize_s

        impedances = np.full(self.impedances.shape, impedance, complex)
        matrices = renormalize_s(self.matrices, self.impedances, impedances, "power", self.waves)
        return replace(self, matrices=matrices * (self.matrices != 0), impedances=impedances)


def read_sweeps(paths: Sequence[Path], antennas: Antennas) -> list[Sweep]:
    """Of files or folders, with their ports in the order of the antennas."""
    ports, folders, first = len(antennas.positions), {}, 0
    for path in filter(Path.is_dir, paths):
        with about(path):
            folders[path] = pair_files(path, ports)
    if folders:
        pairs = [pair for files in folders.values() for pair in files]
        first = first_number(pairs, ports, antennas.first)
    return [
        _read_folder(path, folders[path], ports, first)
        if path in folders
        else _read_array(path, antennas)
        for path in paths
    ]


def in_common(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """The sweeps at the frequencies that all have, named as the most precise one writes them."""
    wanted = min((sweep.frequencies for sweep in sweeps), key=_coarseness)
    rows, found = zip(*(_matches(sweep.frequencies, wanted) for sweep in sweeps), strict=True)
    if not (shared := np.all(found, axis=0)).any():
        raise InputError("Its sweeps have no frequency in common. Measure all with one sweep.")
    return [
        sweep.at(kept[shared], wanted[shared]) for sweep, kept in zip(sweeps, rows, strict=True)
    ]


def at_one_impedance(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """At 50 Ω. Sweeps that lack the reflections to get there may keep another, if all share it."""
    stuck = next((sweep for sweep in sweeps if not sweep.has_reflections), None)
    impedance = USUAL_IMPEDANCE if stuck is None else stuck.impedances[0, 0].real
    return [sweep.referred_to(impedance) for sweep in sweeps]


def _rounding(frequencies: Frequencies) -> Frequencies:
    """By how much each may have been rounded on writing, to fixed decimals or to fixed digits."""
    leading = np.floor(np.log10(frequencies) + 1e-12)

    def is_whole(places: np.ndarray | float) -> bool:
        counts = frequencies / 10.0**places
        return bool(np.all(np.abs(counts - counts.round()) <= 1e-13 * counts))

    digits = next((count for count in range(1, 10) if is_whole(leading + 1 - count)), 10)
    if digits < FEWEST_DIGITS:
        return 0 * frequencies
    last_place = next((place for place in range(12, -3, -1) if is_whole(place)), -3)
    return 10.0 ** np.maximum(leading + 1 - digits, last_place) / 2


def _coarseness(frequencies: Frequencies) -> float:
    return float(_rounding(frequencies).max())


def _matches(known: Frequencies, wanted: Frequencies) -> tuple[np.ndarray, Bool[np.ndarray, " _n"]]:
    """The nearest row to each wanted frequency, and whether one of the two rounds to the other."""
    if np.array_equal(known, wanted):
        return np.arange(len(known)), np.ones(len(known), bool)
    rows = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
    slack = np.maximum(_rounding(known)[rows], _rounding(wanted)) + SAME_FREQUENCY * wanted
    half_step = np.diff(wanted).min(initial=np.inf) / 2
    return rows, np.abs(known[rows] - wanted) < np.minimum(slack, half_step)


def _read_array(path: Path, antennas: Antennas) -> Sweep:
    """One file with all of the ports."""
    sweep = _read_file(path, ports := len(antennas.positions))
    if sweep.matrices.shape[1] != ports:
        raise InputError(
            f"{path} has {sweep.matrices.shape[1]} ports, but there are {ports} antenna "
            "positions. Give one per port."
        )
    with about(path):
        return sweep.reordered(port_order(sweep.comments, antennas))


def _read_file(path: Path, ports: int) -> Sweep:
    with reading(path, "Touchstone file"):
        suffix = touchstone_suffix(path)
        export = None if suffix else analysers.kind(path)
        network = (
            parse_export(path, export, ports)
            if export
            else parse_touchstone(decode(path), suffix or "")
        )
        if ours := re.search(rf"{WRITER_MARK} (\d+)", network.comments):
            known_version(ours[1])
        if not np.isfinite(network.frequencies).all() or np.isinf(network.matrices).any():
            raise InputError("It has a frequency or a value that is not finite. Correct that line.")
        if not (used := network.frequencies > 0).any():  # 0 Hz is there for time-domain tools
            raise InputError("It has no frequency above 0 Hz. Export the whole sweep.")
        matrices = np.nan_to_num(network.matrices[used])
        filled = np.zeros(matrices.shape, bool) if ours else _fillers(matrices)
        filled |= _repeated_reflections(matrices * ~filled)
        # Where two segments meet, a point is measured twice.
        frequencies, first, point = np.unique(
            network.frequencies[used], return_index=True, return_inverse=True
        )
        sums, counts, fillers = np.zeros((3, len(frequencies), *matrices.shape[1:]), complex)
        for total, values in (
            (sums, matrices * ~filled),
            (counts, ~filled & (matrices != 0)),
            (fillers, filled),
        ):
            np.add.at(total, point, values)
        means, filled = sums / np.maximum(counts.real, 1), (fillers != 0) & (counts == 0)
        impedances = network.impedances[used][first]
        return Sweep(frequencies, means, filled, impedances, network.waves, network.comments)


def _fillers(matrices: Matrices) -> Bool[np.ndarray, "_frequency port port"]:
    """What analysers write where they measured nothing: 0 dB at 0°, a floor, or one constant."""
    present = matrices != 0
    levels = 20 * np.log10(np.abs(matrices), out=np.full(matrices.shape, np.inf), where=present)
    filled = np.abs(matrices - 1) < 1e-9
    if levels[present & ~filled].max(initial=-np.inf) > DEAF_DB + 60:  # else all is that small
        filled |= levels < DEAF_DB
    if (lowest := levels.min()) <= HIGHEST_FLOOR_DB and abs(lowest - round(lowest)) < 1e-3:
        at_floor = levels < lowest + 1e-3
        filled |= at_floor & (at_floor.sum() > 1)
    constant = (matrices == matrices[:1]).all(axis=0) & ~np.eye(matrices.shape[1], dtype=bool)
    if not (constant | np.eye(len(constant), dtype=bool)).all():
        filled |= constant & present
    return filled


def _repeated_reflections(matrices: Matrices) -> Bool[np.ndarray, "port port"]:
    """Some programs write a reflection again where they have no transmission."""
    is_measured = matrices.any(axis=0) & ~np.eye(matrices.shape[1], dtype=bool)
    own = np.diagonal(matrices, axis1=1, axis2=2)
    copies = (own[:, :, None], own[:, None], own[:, :1, None])
    is_copy = is_measured & np.any([(matrices == copy).all(axis=0) for copy in copies], axis=0)
    if is_copy.any() and np.array_equal(is_copy, is_measured):
        raise InputError(
            "Its transmissions only repeat a reflection: the column of S21 equals that of S11 or "
            "S22. Measure S21, and export the file again."
        )
    return is_copy


def _unsent(matrices: Matrices) -> Bool[np.ndarray, "port port"]:
    """The directions in which an analyser that sends one way has recorded mere noise.

    Both directions of a pair are equal but for the ports' gains.
    """
    levels = np.linalg.norm(matrices, axis=0)
    is_weaker = (levels > 0) & (levels < levels.T)
    is_deaf = is_weaker & (levels < LOPSIDED * levels.T)
    if 2 * is_deaf.sum() <= is_weaker.sum():  # a few are a port's fault, which is named later
        return np.zeros_like(is_deaf)
    return is_deaf | is_weaker & (levels * LOPSIDED < np.median(levels[is_deaf]))


def _read_folder(folder: Path, named: dict[Pair, Path], ports: int, first: int) -> Sweep:
    files = {(a - first, b - first): path for (a, b), path in named.items()}
    pairs = [_read_pair(path) for path in files.values()]
    with about(folder):
        pairs = _aligned(at_one_impedance(pairs), list(files.values()))
    matrices = np.zeros((len(pairs[0].frequencies), ports, ports), complex)
    filled = np.zeros(matrices.shape, bool)
    # S21 goes last: where each direction has a file, that is the one that it was made for.
    for row, column in ((0, 0), (1, 1), (0, 1), (1, 0)):
        for ends, pair in zip(files, pairs, strict=True):
            place, values = (slice(None), ends[row], ends[column]), pair.matrices[:, row, column]
            matrices[place] = np.where(values != 0, values, matrices[place])
            filled[place] |= pair.filled[:, row, column]
    impedances = np.full(matrices.shape[:2], pairs[0].impedances[0, 0])
    return replace(
        pairs[0], matrices=matrices, filled=filled & (matrices == 0), impedances=impedances
    )


def _read_pair(path: Path) -> Sweep:
    pair = _read_file(path, 2)
    if touchstone_suffix(path) == ".s1p":  # the one antenna is at both ends
        return pair.reordered(np.array([0, 0]))
    if pair.matrices.shape[1] != 2:
        raise InputError(f"{path} has not two ports. Keep only the antenna pairs in its folder.")
    # If only the analyser's second port sent, that one was on the antenna that the name calls tx.
    if names_a_sender(path) and not pair.matrices[:, 1, 0].any():
        return pair.reordered(np.array([1, 0]))
    return pair


def _aligned(pairs: list[Sweep], paths: list[Path]) -> list[Sweep]:
    """On the frequencies that half of the pairs have. The others are zero where they lack one."""
    union, *rest = sorted((pair.frequencies for pair in pairs), key=_coarseness)
    for frequencies in rest:
        union = np.union1d(union, frequencies[~_matches(union, frequencies)[1]])
    rows, found = map(np.array, zip(*(_matches(p.frequencies, union) for p in pairs), strict=True))
    if not (found.mean(axis=0) > 0.5).any():
        raise InputError("Its sweeps have no frequency in common. Measure all with one sweep.")
    kept = found.mean(axis=0) >= 0.5
    if odd := [
        path.name for path, present in zip(paths, found, strict=True) if (present != kept).any()
    ]:
        warn_about_data(
            f"In {paths[0].parent}, the sweep of {', '.join(odd[:3])}{', ...' * (len(odd) > 3)} "
            "is not that of the other pairs. Such a pair is masked where it has no value, and "
            "frequencies that most pairs lack are left out."
        )
    aligned = (pair.at(row[kept], union[kept]) for pair, row in zip(pairs, rows, strict=True))
    return [
        replace(pair, matrices=pair.matrices * has[kept, None, None])
        for pair, has in zip(aligned, found, strict=True)
    ]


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
        kind: sweep.matrices.mT for kind, sweep in zip(("total", "incident"), sweeps, strict=False)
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
        comments = f"{WRITER_MARK} {NEWEST_VERSION}. Polarization: {data.polarization.upper()}"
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
    if (unsent := _unsent(sweeps[-1].matrices)).any():
        warn_about_data(
            f"In {empty}, {unsent.sum()} antenna pairs have mere noise in one direction, as from "
            "an analyser that sends one way. Those values are masked as unmeasured."
        )
        sweeps = [replace(sweep, matrices=sweep.matrices * ~unsent) for sweep in sweeps]
    return at_one_impedance(sweeps)
