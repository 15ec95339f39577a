"""S-parameters over frequency, from one Touchstone file or from a folder of antenna pairs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import about, reading
from jaxccsi.io.text import decode
from jaxccsi.io.touchstone_text import Matrices, parse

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


def read_sweep(path: Path, ports: int) -> Sweep:
    """``ports`` is the number that a folder's pairs are taken from."""
    if not path.is_dir():
        return _read_file(path)
    with about(path):
        return _read_folder(path, ports)


def in_common(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """The sweeps at the frequencies that all have, named as the most precise one writes them."""
    finest = min(sweeps, key=lambda sweep: sweep.rounding)
    wanted, shared, rows = finest.frequencies, np.ones(len(finest.frequencies), bool), []
    half_step = np.diff(wanted).min(initial=np.inf) / 2
    for sweep in sweeps:
        own = sweep.frequencies
        rows.append(np.searchsorted((own[1:] + own[:-1]) / 2, wanted))
        slack = np.clip(1.01 * (sweep.rounding + finest.rounding), *np.outer(ROUNDING, wanted))
        shared &= np.abs(own[rows[-1]] - wanted) < np.minimum(slack, half_step)
    if not shared.any():
        raise InputError("Its sweeps have no frequency in common. Measure all with one sweep.")
    return [sweep.at(own[shared], wanted[shared]) for sweep, own in zip(sweeps, rows, strict=True)]


def common_impedances(sweeps: Sequence[Sweep]) -> Float[np.ndarray, " port"]:
    usual = (sweep for sweep in sweeps if np.all(sweep.impedances == USUAL_IMPEDANCE))
    return next(usual, sweeps[0]).impedances


def scikit_rf() -> ModuleType:
    try:
        import skrf
    except ImportError:
        raise InputError("This needs scikit-rf. Install it with: pip install scikit-rf") from None
    return skrf


def _read_file(path: Path) -> Sweep:
    with reading(path, "Touchstone file"):
        network = parse(decode(path), path.suffix)
        if not (used := network.frequencies > 0).any():  # 0 Hz is there for time-domain tools
            raise InputError("It has no frequency above 0 Hz. Export the whole sweep.")
        matrices, filled = network.matrices[used], np.zeros(network.matrices[used].shape, bool)
        if network.parameter != "s":
            convert = getattr(scikit_rf().network, f"{network.parameter}2s")
            impedances = np.tile(network.impedances, (len(matrices), 1))
            matrices = convert(matrices, 1.0 if network.normalized else impedances)
        if WRITER_MARK not in network.comments:
            filled = _fillers(matrices)
        # Where two segments meet, a point is measured twice.
        frequencies, point = np.unique(network.frequencies[used], return_inverse=True)
        sums, counts = np.zeros((2, len(frequencies), *matrices.shape[1:]), complex)
        np.add.at(sums, point, matrices * ~filled)
        np.add.at(counts, point, ~filled)
        means = sums / np.maximum(counts.real, 1)
        return Sweep(
            frequencies, network.rounding, means, counts == 0, network.impedances, network.comments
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


def _read_folder(folder: Path, ports: int) -> Sweep:
    files = _pair_files(folder, ports)
    pairs = in_common([_read_file(path) for path in files.values()])
    impedance = common_impedances(pairs)[0]
    matrices = np.zeros((len(pairs[0].frequencies), ports, ports), complex)
    filled = np.zeros(matrices.shape, bool)
    pairs = [pair.referred_to(np.full(2, impedance)) for pair in pairs]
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


def _pair_files(folder: Path, ports: int) -> dict[tuple[int, int], Path]:
    """The files by their two ports, counted from 0."""
    files: dict[tuple[int, int], Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() != ".s2p" or path.name.startswith("."):
            continue
        if len(numbers := re.findall("[0-9]+", path.stem)) < 2:
            raise InputError(f"{path.name} does not name two ports. Rename it as in tx1_rx2.s2p.")
        if (pair := (int(numbers[-2]), int(numbers[-1]))) in files:
            raise InputError(
                f"{files[pair].name} and {path.name} both end in the ports {pair}. "
                "Keep one measurement in a folder, and end each name in its two ports."
            )
        files[pair] = path
    if not files:
        raise InputError("This folder has no .s2p file. Name a file, or a folder of antenna pairs.")
    first = min(1, *map(min, files))
    if (last := max(map(max, files))) - first >= ports:
        raise InputError(
            f"Its names go from port {first} to {last}, but there are {ports} antenna positions. "
            "Give one per port, and end each name in its two ports."
        )
    return {(a - first, b - first): path for (a, b), path in files.items()}
