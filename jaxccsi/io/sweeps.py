"""S-parameters over frequency, from one Touchstone file or from a folder of antenna pairs."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.core.files import about, reading
from jaxccsi.io import exports
from jaxccsi.io.exports import scikit_rf
from jaxccsi.io.names import touchstone_suffix
from jaxccsi.io.pair_names import Pair, first_number, pair_files
from jaxccsi.io.text import decode
from jaxccsi.io.touchstone_text import Matrices, parse
from jaxccsi.io.versions import known_version

WRITER_MARK = "jaxccsi format version"
USUAL_IMPEDANCE = 50.0
ROUNDING = (1e-6, 1e-3)  # the least and the most by which one frequency's spellings may differ
# A level that several values share exactly is a floor if it is a whole number of dB below the
# first of these. Below the second, no analyser measures anything.
HIGHEST_FLOOR_DB, DEAF_DB = -80, -180


@dataclass(frozen=True)
class Sweep:
    """Ascending, distinct frequencies. Parameters that were not measured are zero."""

    frequencies: Float[np.ndarray, " frequency"]
    rounding: float
    matrices: Matrices
    filled: Bool[np.ndarray, "frequency port port"]  # where the file had a filler other than zero
    impedances: Float[np.ndarray, " port"]
    comments: str

    def at(self, rows: np.ndarray, frequencies: np.ndarray) -> Sweep:
        matrices, filled = self.matrices[rows], self.filled[rows]
        return replace(self, frequencies=frequencies, matrices=matrices, filled=filled)

    def referred_to(self, impedances: np.ndarray) -> Sweep:
        if np.array_equal(impedances, self.impedances):
            return self
        if not np.diagonal(self.matrices, axis1=1, axis2=2).all():
            raise InputError(
                "The files have different reference impedances, and converting between them needs "
                "every port's reflection. Export all of them at one impedance."
            )
        old, new = (np.tile(z, (len(self.matrices), 1)) for z in (self.impedances, impedances))
        matrices = scikit_rf().network.renormalize_s(self.matrices, old, new)
        return replace(self, matrices=matrices * (self.matrices != 0), impedances=impedances)


def read_sweeps(paths: Sequence[Path], ports: int, first: int | None) -> list[Sweep]:
    """Of files or folders. ``first`` is the number of the first port in the table of antennas."""
    folders = {}
    for path in filter(Path.is_dir, paths):
        with about(path):
            folders[path] = pair_files(path, ports)
    if folders:
        first = first_number([pair for files in folders.values() for pair in files], ports, first)
    return [
        _read_folder(path, folders[path], ports, first or 0)
        if path in folders
        else _read_file(path, ports)
        for path in paths
    ]


def in_common(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """The sweeps at the frequencies that all have, named as the most precise one writes them."""
    finest = min(sweeps, key=lambda sweep: sweep.rounding)
    rows, found = zip(*(_matches(sweep, finest) for sweep in sweeps), strict=True)
    wanted, shared = finest.frequencies, np.all(found, axis=0)
    if not shared.any():
        raise InputError("Its sweeps have no frequency in common. Measure all with one sweep.")
    return [sweep.at(own[shared], wanted[shared]) for sweep, own in zip(sweeps, rows, strict=True)]


def common_impedances(sweeps: Sequence[Sweep]) -> Float[np.ndarray, " port"]:
    usual = (sweep for sweep in sweeps if np.all(sweep.impedances == USUAL_IMPEDANCE))
    return next(usual, sweeps[0]).impedances


def _matches(sweep: Sweep, other: Sweep) -> tuple[np.ndarray, Bool[np.ndarray, " frequency"]]:
    """The nearest row to each of the other's frequencies, and whether it is the same one."""
    own, wanted = sweep.frequencies, other.frequencies
    rows = np.searchsorted((own[1:] + own[:-1]) / 2, wanted)
    slack = np.clip(1.01 * (sweep.rounding + other.rounding), *np.outer(ROUNDING, wanted))
    half_step = np.diff(wanted).min(initial=np.inf) / 2
    return rows, np.abs(own[rows] - wanted) < np.minimum(slack, half_step)


def _read_file(path: Path, ports: int) -> Sweep:
    with reading(path, "Touchstone file"):
        suffix = touchstone_suffix(path)
        export = None if suffix else exports.kind(path)
        network = (
            exports.parse(path, export, ports) if export else parse(decode(path), suffix or "")
        )
        if ours := re.search(rf"{WRITER_MARK} (\d+)", network.comments):
            known_version(ours[1])
        if not (used := network.frequencies > 0).any():  # 0 Hz is there for time-domain tools
            raise InputError("It has no frequency above 0 Hz. Export the whole sweep.")
        matrices = network.matrices[used]
        if network.parameter != "s":
            if np.isnan(matrices).any():
                raise InputError(
                    f"Some of its {network.parameter.upper()}-parameters are NaN, and converting "
                    "them needs all. Export S-parameters."
                )
            convert = getattr(scikit_rf().network, f"{network.parameter}2s")
            impedances = np.tile(network.impedances, (len(matrices), 1))
            matrices = convert(matrices, 1.0 if network.normalized else impedances)
        matrices = np.where(np.isnan(matrices), 0, matrices)
        filled = np.zeros(matrices.shape, bool) if ours else _fillers(matrices)
        # Where two segments meet, a point is measured twice.
        frequencies, point = np.unique(network.frequencies[used], return_inverse=True)
        sums, counts, fillers = np.zeros((3, len(frequencies), *matrices.shape[1:]), complex)
        for total, values in (
            (sums, matrices * ~filled),
            (counts, ~filled & (matrices != 0)),
            (fillers, filled),
        ):
            np.add.at(total, point, values)
        means, filled = sums / np.maximum(counts.real, 1), (fillers != 0) & (counts == 0)
        return Sweep(
            frequencies, network.rounding, means, filled, network.impedances, network.comments
        )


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


def _read_folder(folder: Path, named: dict[Pair, Path], ports: int, first: int) -> Sweep:
    files = {(a - first, b - first): path for (a, b), path in named.items()}
    pairs = [_read_file(path, 2) for path in files.values()]
    with about(folder):
        if {len(pair.impedances) for pair in pairs} != {2}:
            raise InputError("Not all of its files have two ports. Keep only the antenna pairs.")
        impedance = common_impedances(pairs)[0]
        pairs = [pair.referred_to(np.full(2, impedance)) for pair in pairs]
        pairs = _aligned(pairs, list(files.values()))
    matrices = np.zeros((len(pairs[0].frequencies), ports, ports), complex)
    filled = np.zeros(matrices.shape, bool)
    # S21 goes last: where each direction has a file, that is the one that it was made for.
    for row, column in ((0, 0), (1, 1), (0, 1), (1, 0)):
        for ends, pair in zip(files, pairs, strict=True):
            own, values = (slice(None), ends[row], ends[column]), pair.matrices[:, row, column]
            matrices[own] = np.where(values != 0, values, matrices[own])
            filled[own] |= pair.filled[:, row, column]
    return replace(
        pairs[0],
        matrices=matrices,
        filled=filled & (matrices == 0),
        impedances=np.full(ports, impedance),
    )


def _aligned(pairs: list[Sweep], paths: list[Path]) -> list[Sweep]:
    """On the frequencies that half of the pairs have. The others are zero where they lack one."""
    union, *rest = sorted(pairs, key=lambda pair: pair.rounding)
    for pair in rest:
        further = pair.frequencies[~_matches(union, pair)[1]]
        union = replace(union, frequencies=np.union1d(union.frequencies, further))
    rows, found = map(np.array, zip(*(_matches(pair, union) for pair in pairs), strict=True))
    if not (found.mean(axis=0) > 0.5).any():
        raise InputError("Its sweeps have no frequency in common. Measure all with one sweep.")
    kept = found.mean(axis=0) >= 0.5
    if odd := [path.name for path, own in zip(paths, found, strict=True) if (own != kept).any()]:
        warnings.warn(
            f"In {paths[0].parent}, the sweep of {', '.join(odd[:3])}{', ...' * (len(odd) > 3)} "
            "is not that of the other pairs. Such a pair is masked where it has no value, and "
            "frequencies that most pairs lack are left out.",
            QualityWarning,
            stacklevel=7,
        )
    aligned = (p.at(own[kept], union.frequencies[kept]) for p, own in zip(pairs, rows, strict=True))
    return [
        replace(pair, matrices=pair.matrices * has[kept, None, None], rounding=union.rounding)
        for pair, has in zip(aligned, found, strict=True)
    ]
