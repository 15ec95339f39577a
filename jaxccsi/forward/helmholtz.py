"""The sparse FDFD system with a PML, on the host. NumPy and SciPy only: callbacks run this."""

from __future__ import annotations

import atexit
import queue
import threading
import weakref
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxccsi.scene.grid import Grid
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.phantoms import Phantom

PML_CELLS = 8
PML_ORDER = 3
PML_LOG_REFLECTION = 10.0

Unknowns = Complex[np.ndarray, "unknown column"]


# Of all queues and events, only this kind is safe to use from the garbage collector.
_owners: dict[threading.Thread, queue.SimpleQueue[None]] = {}


@dataclass(frozen=True, eq=False)
class Helmholtz:
    """Maxwell's equations at one frequency on ``grid``, whose outer PML_CELLS absorb.

    Components lie as on the imaging grid, one set per cell. ``window`` indexes those that belong
    to the imaging domain.
    """

    grid: Grid
    frequency: float
    scene: Phantom
    permittivity: Complex[np.ndarray, "component x y"]
    window: np.ndarray


def stretch(
    places: Float[Any, " n"], count: int, phase: Any, cells: int = PML_CELLS
) -> Complex[Any, " n"]:
    """The PML's complex factor on lengths, at ``places`` along an axis of ``count`` cells."""
    peak = (PML_ORDER + 1) * PML_LOG_REFLECTION / (2 * cells * phase)
    depth = (abs(places - count / 2) - count / 2) / cells + 1
    return 1 - 1j * peak * depth.clip(min=0) ** PML_ORDER


def pml_factors(
    shape: tuple[int, ...], phase: float
) -> tuple[Complex[np.ndarray, " edge"], Complex[np.ndarray, " cell"]]:
    """What that stretch makes of the links across edges, and of the cells' areas."""
    (x, left), (y, lower) = (
        [stretch(index.ravel() + offset, count, phase) for offset in (0.5, 0.0)]
        for index, count in zip(np.indices(shape), shape, strict=True)
    )
    return np.concatenate([x / lower, y / left]), x * y


def curl(nx: int, ny: int) -> sparse.csr_array:
    """(∂y, −∂x) from cell centres to lower and left edges, in cells."""
    along_x, along_y = (sparse.eye_array(n) - sparse.eye_array(n, k=-1) for n in (nx, ny))
    parts = sparse.kron(sparse.eye_array(nx), along_y), -sparse.kron(along_x, sparse.eye_array(ny))
    return sparse.vstack(parts, format="csr")


class Factors:
    """The LU factors of a Helmholtz system, to which ``contrast`` is added inside the window.

    Both polarizations solve one scalar, complex symmetric equation: for Ez in TM, for Hz in TE.
    """

    def __init__(
        self,
        system: Helmholtz,
        dtype: np.dtype,
        contrast: Complex[np.ndarray, "component x y"] | None = None,
    ) -> None:
        self.system, self.dtype, self.contrast = system, dtype, contrast
        self.is_te = len(system.permittivity) == 2
        permittivity = system.permittivity.flatten()
        if contrast is not None:
            permittivity[system.window] += contrast.ravel()
        grid, wavenumber = system.grid, system.scene.background.wavenumber(system.frequency)
        links, areas = pml_factors(grid.shape, float(abs(wavenumber)) * grid.cell)
        self.phase = vacuum_wavenumber(system.frequency) * grid.cell
        mass, turn = self.phase**2 * areas, curl(*grid.shape)
        if self.is_te:
            links = links / permittivity
            self.reciprocal = (1 / permittivity).astype(dtype)
            self.to_field = (sparse.diags_array(1 / permittivity) @ turn).astype(dtype)
        else:
            mass = mass * permittivity
            self.to_field = (self.phase * sparse.eye_array(len(mass), format="csr")).astype(dtype)
        self.to_window = self.to_field[system.window]
        matrix = turn.T @ sparse.diags_array(links) @ turn - sparse.diags_array(mass)
        self.lu = LU(matrix.tocsc().astype(dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        """SuperLU's factors cannot be pickled, so they are computed again."""
        return Factors, (self.system, self.dtype, self.contrast)

    def scalar_field(
        self, sources: Inexact[np.ndarray, "unknown column"] | sparse.sparray
    ) -> Unknowns:
        dense = sources if isinstance(sources, np.ndarray) else sources.toarray()
        return self.lu.solve(np.asfortranarray(dense, self.dtype))

    def green(
        self, sources: Complex[np.ndarray, "source component x y"]
    ) -> Complex[np.ndarray, "source component x y"]:
        """The electric field in the window of contrast sources in the window."""
        columns = np.ascontiguousarray(sources.reshape(len(sources), -1).T)
        field = self.to_window @ self.scalar_field(self.to_window.T @ columns)
        if self.is_te:
            field -= self.reciprocal[self.system.window, None] * columns
        return field.T.reshape(sources.shape)


class LU:
    """SuperLU leaks factors unless the thread that made them frees them, so each has its own."""

    def __init__(self, matrix: sparse.csc_array, order: str = "MMD_AT_PLUS_A") -> None:
        self._factors: list[Any] = []
        made: Future[None] = Future()
        job = [matrix], order, self._factors, made
        owner = threading.Thread(target=_own, args=job, daemon=True)
        _owners[owner] = queue.SimpleQueue()
        weakref.finalize(self, _owners[owner].put, None)
        owner.start()
        made.result()

    def solve(self, right: Complex[np.ndarray, "row column"]) -> Complex[np.ndarray, "row column"]:
        return self._factors[0].solve(right)


def _own(matrices: list[Any], order: str, factors: list[Any], made: Future) -> None:
    try:
        options = {"SymmetricMode": True}
        factors.append(splu(matrices.pop(), order, 0.01, options=options))
        made.set_result(None)
        _owners[threading.current_thread()].get()
    except BaseException as error:  # or the maker would wait for ever
        made.set_exception(error)
    finally:
        factors.clear()
        del _owners[threading.current_thread()]


@atexit.register
def _release_all() -> None:
    """SciPy fails if the interpreter ends a thread that still holds factors."""
    for owner, dropped in _owners.copy().items():
        dropped.put(None)
        owner.join()
