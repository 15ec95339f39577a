"""The field equation in the plane by finite differences, which a sparse LU solves at any contrast.

The convolution's kernel is nearly the inverse of these stencils, and the material is the same. So
each solve with one gains about two digits on the true equation. NumPy and SciPy only.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

from jaxccsi.forward.helmholtz import LU, PML_CELLS, curl, pml_factors, stretch

Fields = Complex[np.ndarray, "1 source component u v"]
Diagonal = Complex[np.ndarray, "component u v"]
Coupling = Complex[np.ndarray, "x y"] | None
STEPS_WORTH = 35  # Krylov steps, which cost as much as the factors and their solves
STATIC_MODES = 5  # of the charges on its surface, which even a tiny target has
MOST_NODES = 300**2  # the factors then take 0.1 GB for each frequency
DIAGONAL_MASS = 1 / 64  # with it, the scalar kernel is matched to 1 % at every wavenumber


class Stencil(eqx.Module):
    phases: Float[Any, " frequency"]  # of a wave in vacuum, across one cell
    permittivities: Complex[Any, " frequency"]  # of the background

    def factors(self, diagonal: Diagonal, coupling: Coupling) -> Factors | None:
        """For one frequency's material, unless Krylov's steps are expected to be cheaper.

        Each mode that the target holds takes about as many steps as its highest refractive index.
        """
        phase, outside = self.phases.item(), self.permittivities.item()
        sizes = np.abs(outside + diagonal).mean(axis=0)
        modes = phase**2 * (sizes - abs(outside)).clip(min=0).sum() / (4 * np.pi)
        steps = (modes + STATIC_MODES) * np.sqrt(sizes.max() / abs(outside))
        if not steps > STEPS_WORTH or sizes.size > MOST_NODES:
            return None
        system = _scalar if len(diagonal) == 1 else _vector
        matrix, spread, window = system(phase, outside, diagonal, coupling)
        lu = LU(matrix.tocsc().astype(np.complex64), "NATURAL")
        return Factors(lu, spread.astype(np.complex64), window.indices)


class System(NamedTuple):
    """Sources j radiate the field ``window`` · ``matrix``⁻¹ · ``spread`` · j."""

    matrix: sparse.csr_array
    spread: sparse.csr_array
    window: sparse.csr_array


def _scalar(phase: float, outside: complex, diagonal: Diagonal, _: Coupling) -> System:
    """Ez, by Collatz's nine-point stencil of fourth order."""
    free, spread, window = _scalar_background(phase, outside, *diagonal.shape[1:])
    return System(free - spread @ sparse.diags_array(diagonal.ravel()) @ window, spread, window)


@lru_cache(maxsize=16)
def _scalar_background(phase: float, outside: complex, *counts: int) -> System:
    shape, wave = [count + 2 * PML_CELLS for count in counts], abs(phase * np.sqrt(outside))
    (x, y), unit = (_bends(count, wave) for count in shape), sparse.eye_array(math.prod(shape))
    laplacian, across = sparse.kronsum(y, x), sparse.kron(x, y)
    mass = phase**2 * (unit + laplacian / 12 + DIAGONAL_MASS * across)
    cells = np.arange(math.prod(shape)).reshape(shape)
    order, inner = np.concatenate(_separated(cells)), slice(PML_CELLS, -PML_CELLS)
    free, mass = (matrix.tocsr()[order][:, order] for matrix in (-laplacian - across / 6, mass))
    window = unit.tocsr()[np.argsort(order)[cells[inner, inner].ravel()]]
    return System(free - outside * mass, mass @ window.T, window)


def _bends(count: int, wave: float) -> sparse.csr_array:
    """Second differences along one axis, through its absorbing layers."""
    slopes = sparse.eye_array(count + 1, count) - sparse.eye_array(count + 1, count, k=-1)
    cells, edges = (
        sparse.diags_array(1 / stretch(places, count, wave))
        for places in (np.arange(count) + 0.5, np.arange(count + 1.0))
    )
    return -cells @ slopes.T @ edges @ slopes


def _separated(cells: Int[np.ndarray, "x y"]) -> list[Int[np.ndarray, " _cell"]]:
    """The cells of each half of a block, and then the line between them."""
    if max(cells.shape) < 4:
        return [cells.ravel()]
    if len(cells) < cells.shape[1]:
        return _separated(cells.T)
    half = len(cells) // 2
    return [*_separated(cells[:half]), *_separated(cells[half + 1 :]), cells[half]]


def _vector(phase: float, outside: complex, diagonal: Diagonal, coupling: Coupling) -> System:
    """Ex and Ey, on the edges of the cells."""
    mesh, wave = _mesh(*diagonal.shape[1:]), phase * np.sqrt(outside)
    links, areas = pml_factors(mesh.shape, abs(wave))
    # Averaged over directions, differences shorten the background's waves by this much.
    squared = phase**2 * (1 - wave**2 / 16)
    stiffness = mesh.curl @ sparse.diags_array(1 / (squared * areas)) @ mesh.curl.T
    free = stiffness - sparse.diags_array(outside / links[mesh.order])
    # They also overstate the field of short waves, which would shift every resonance.
    medium = (outside + diagonal).ravel()
    waves = sparse.diags_array(squared / 8 * (medium.real / np.abs(medium)) ** 2)  # none in metal
    spread = mesh.window.T - free @ mesh.window.T @ waves
    matrix = free - spread @ sparse.diags_array(diagonal.ravel()) @ mesh.window
    if coupling is not None:
        across = mesh.means[0].T @ sparse.diags_array(coupling.ravel()) @ mesh.means[1]
        matrix = matrix - across - across.T
    return System(matrix, spread, mesh.window)


class Factors(NamedTuple):
    lu: LU
    spread: sparse.csr_array
    window: Int[np.ndarray, " node"]

    def radiate(self, sources: Fields) -> Fields:
        """Nearly (I − G χ)⁻¹ G j: the field of sources inside the material."""
        columns = self.spread @ sources.reshape(sources.shape[1], -1).T.astype(np.complex64)
        return self.lu.solve(np.asfortranarray(columns)).T[:, self.window].reshape(sources.shape)


class Mesh(NamedTuple):
    """The edges of a grid and its absorbing layer, in the order of their elimination."""

    shape: tuple[int, int]
    order: Int[np.ndarray, " edge"]
    window: sparse.csr_array  # picks the field's own nodes
    curl: sparse.csr_array
    means: list[sparse.csr_array]  # of each component, at the centres of the grid's own cells


@lru_cache(maxsize=4)
def _mesh(*nodes: int) -> Mesh:
    width, height = (count + 2 * PML_CELLS - 1 for count in nodes)
    x, y = np.arange(2 * width * height).reshape(2, width, height)
    order = np.concatenate([x[:, 0], y[0], *_dissected(x, y)])
    places = np.argsort(order).reshape(2, width, height)
    window = places[:, PML_CELLS : PML_CELLS + nodes[0], PML_CELLS : PML_CELLS + nodes[1]]
    unit = sparse.eye_array(len(order), format="csr")
    ends = (window[0, :-1, :-1], window[0, :-1, 1:]), (window[1, :-1, :-1], window[1, 1:, :-1])
    means = [(unit[low.ravel()] + unit[high.ravel()]) / 2 for low, high in ends]
    return Mesh((width, height), order, unit[window.ravel()], curl(width, height)[order], means)


def _dissected(
    lower: Int[np.ndarray, "x y"], left: Int[np.ndarray, "x y"]
) -> list[Int[np.ndarray, " _edge"]]:
    """The inner edges of a block of cells: those of each half, and then those between them."""
    if lower.size == 1:
        return []
    if len(lower) < lower.shape[1]:
        return _dissected(left.T, lower.T)
    half = len(lower) // 2
    halves = _dissected(lower[:half], left[:half]), _dissected(lower[half:], left[half:])
    return [*halves[0], *halves[1], left[half]]
