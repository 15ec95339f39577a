"""What an image shows: its conductors, its shortest wavelength and its reach."""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import (
    binary_dilation,
    binary_erosion,
    binary_fill_holes,
    maximum_filter,
    uniform_filter,
)
from scipy.spatial import KDTree

from jaxccsi.forward.problem import Problem
from jaxccsi.instrument.stations import middle
from jaxccsi.scene.grid import Domain, Grid, bounding_box, mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import VACUUM, Medium

EDGE_SHARE = 0.25  # of the peak contrast
EMPTY_BELOW = 0.05  # likewise; ripples of a fair image stay under it
DENSEST_SHARE = 0.05  # of the target, whose wavelength the cells must resolve
LARGEST_GRID_ERROR = 0.2
FEWEST_CELLS_PER_WAVELENGTH = 6  # with fewer, no wave is carried well
LOSS_TANGENT = 0.6  # from which a material counts as conducting
GOOD_CONDUCTOR, METAL = 4.0, 12.0  # their least loss, as an imaginary permittivity
# No tissue is denser than water, but an image's edges overshoot by up to this factor. A denser
# patch is how a false solution mimics a light body.
WATER, DENSEST = 80.0, 1.6
ROOM = 0.15  # of the antennas' distance from the centre; a smaller gap is not worth closing
FEWEST_FREE_CELLS = 2.5  # nor is one that a grid, which keeps a cell from each antenna, cannot use
LIGHTEST_LIQUID = 2.0  # of |ε|; the lightest in use, oils, have 2.5
STAIRCASE = 0.03  # the misfit of a conductor, whose outline the cells cannot follow
BEADS = 25.0  # a permittivity in air
LEAST_VARIATION = 1e-3  # so that an empty image does not win
# Of the domain's width. Cells nearer to an antenna than the first can mimic a change of its gain,
# and those beyond the second cannot.
NEAR = 0.12, 0.25
Indices = Complex[np.ndarray, "*pixel"]
Marks = Bool[np.ndarray, "*cell"]


def is_in_air(problem: Problem) -> bool:
    """Whether the domain's background is about as light as air, and not a liquid or a soil."""
    return bool(np.median(np.abs(problem.background)) < LIGHTEST_LIQUID)


def conducts(
    problem: Problem, relative: Complex[np.ndarray, "*cells"]
) -> Bool[np.ndarray, "*cells"]:
    """Where a wave dies within its own length, and far sooner than in the background."""
    least = 0 if is_in_air(problem) else 2 * np.median(np.abs(problem.background))
    return -relative.imag > np.maximum(LOSS_TANGENT * relative.real, least)


def is_too_dense(problem: Problem, image: Image) -> bool:
    """A dielectric far denser than water mimics a light body in a liquid, or stands for metal."""
    liquid = np.median(np.asarray(problem.background).real)
    return bool(_dielectric(problem, image).max() > DENSEST * max(WATER, liquid))


def _dielectric(problem: Problem, image: Image) -> Float[np.ndarray, "*pixel"]:
    """The permittivity of all but the conductors, averaged over each cell's neighbours."""
    relative = image.relative(problem.band[0])
    values = np.where(conducts(problem, relative), 1, relative.real)
    return uniform_filter(values, 3, mode="nearest")


def beads(problem: Problem, image: Image) -> Bool[np.ndarray, "*pixel"]:
    """Where a dielectric is so dense that it reflects much as metal does."""
    outside = np.abs(problem.background).T
    return _dielectric(problem, image) > np.where(outside < LIGHTEST_LIQUID, BEADS, DENSEST * WATER)


def mirrors(
    problem: Problem, image: Image, beads: Bool[np.ndarray, "*pixel"]
) -> Bool[np.ndarray, "*pixel"]:
    """The cells that reflect at least half as much as the ``beads``."""
    sizes = np.abs(reflection(*indices(problem, image, problem.band[0])))
    return sizes > 0.7 * sizes[beads].mean()


def indices(problem: Problem, image: Image, frequency: float) -> tuple[Indices, Indices]:
    """The refractive index of the image, and that of the background."""
    own, outside = (one.relative(frequency) for one in (image, problem.image(problem.model.zero)))
    return np.sqrt(own + 0j), np.sqrt(outside + 0j)


def reflection(index: Indices, outside: Indices) -> Indices:
    return (index - outside) / (index + outside)


def variation(problem: Problem, image: Image) -> float:
    """V = ∫|∇Γ| of the reflection coefficient, in wavelengths. For metal too it is finite."""
    frequency = problem.band[-1]
    index, outside = indices(problem, image, frequency)
    padded = np.pad(reflection(index, outside), 1)
    slopes = [np.diff(padded, axis=axis, append=0) for axis in range(padded.ndim)]
    face = (image.grid.cell / VACUUM.wavelength(frequency)) ** (padded.ndim - 1)
    return float(face * np.linalg.norm(slopes, axis=0).sum()) + LEAST_VARIATION


def nearness(problem: Problem) -> Float[np.ndarray, "*cell"]:
    """From 1 beside an antenna to 0 where a cell cannot mimic a change of its gain."""
    grid, setup = problem.grid, problem.setup
    assert setup
    gaps = KDTree(setup.data.antennas).query(mesh(*grid.axes))[0] / (grid.cell * min(grid.shape))
    return grid.inside * np.interp(gaps, NEAR, (1, 0))


def fills_the_domain(problem: Problem, image: Image) -> bool:
    """Whether the target reaches much of an edge that the antennas keep from moving outward."""
    inside, values = problem.grid.inside, strength(problem, image)
    edge = inside & ~binary_erosion(inside) & (nearness(problem) > 0)
    typical = np.sum(values**2) / (values.sum() or 1)
    return bool(edge.any() and values[edge].mean() > EDGE_SHARE * typical)


def strongest_beyond(problem: Problem, image: Image, grid: Grid) -> Domain:
    """The box of the cell outside a ``grid`` that has the most contrast."""
    centres = mesh(*problem.grid.axes)
    values = strength(problem, image) * ~grid.contains(centres)
    return bounding_box(centres[values == values.max()])


def shortest_wavelength(problem: Problem, image: Image, frequency: float) -> float:
    """In the densest part of the target. Conductors do not count, since no wave enters."""
    sizes = strength(problem, image).T
    entered = ~conducts(problem, image.relative(problem.frequencies[0]))
    target = np.where(entered, image.permittivity, 1)[sizes >= EMPTY_BELOW * sizes.max()]
    densest = max(
        np.quantile(target, 1 - DENSEST_SHARE), np.max(np.asarray(problem.background).real)
    )
    return Medium(float(densest)).wavelength(frequency)


def strength(problem: Problem, image: Image) -> Float[np.ndarray, "*cell"]:
    """|χ| at the highest frequency, averaged over each cell's neighbours."""
    contrast = image.relative(problem.frequencies[0]).T - np.asarray(problem.background)
    sizes = np.hypot(contrast.real, problem.band[0] / problem.band[-1] * contrast.imag)
    return uniform_filter(sizes, 3, mode="nearest")


def touched_edge(problem: Problem, image: Image) -> Marks:
    """The cells on the domain's edge that the target reaches, and beyond which there is room."""
    grid, values = problem.grid, strength(problem, image)
    touched = grid.inside & ~binary_erosion(grid.inside) & (values > EDGE_SHARE * values.max())
    if (setup := problem.setup) is not None and touched.any():
        antennas, points = setup.data.antennas, mesh(*grid.axes)[touched]
        centre = middle(setup.data)
        nearest = np.linalg.norm(antennas - centre, axis=1).min()
        gaps = np.linalg.norm(points[:, None] - antennas, axis=-1).min(axis=1)
        if grid.region:  # it grows as a whole, and must pass between no two antennas
            gaps = np.minimum(gaps, np.abs(nearest - np.linalg.norm(points - centre, axis=1)))
        touched[touched] = gaps > max(ROOM * nearest, FEWEST_FREE_CELLS * grid.cell)
    return touched


def touched_sides(problem: Problem, image: Image) -> list[bool]:
    """Whether that is so on the low and the high side of each axis."""
    touched = touched_edge(problem, image)
    return [bool(touched.take(end, axis).any()) for axis in range(touched.ndim) for end in (0, -1)]


def near_conductors(problem: Problem, image: Image) -> Marks:
    """The image's own conductors, what they enclose, and two cells around them."""
    found = conducts(problem, image.relative(problem.frequencies[0]).T)
    enclosed = binary_fill_holes(found & ~conducts(problem, np.asarray(problem.background)))
    return binary_dilation(enclosed, iterations=2)


def good_conductors(problem: Problem, image: Image, frequency: float) -> Float[np.ndarray, "*cell"]:
    """Their imaginary permittivity as a multiple of the background's |ε|, and 0 elsewhere."""
    relative = image.relative(frequency).T / np.abs(problem.background)
    good = -relative.imag > np.maximum(relative.real, GOOD_CONDUCTOR)
    return np.where(good, -relative.imag, 0)


def has_metal(problem: Problem, image: Image) -> bool:
    return bool(good_conductors(problem, image, problem.frequencies[0]).max() > METAL)


def permittivity_ceiling(problem: Problem, image: Image) -> Float[np.ndarray, "*cell"]:
    """The most that keeps the good conductors of an image conducting; elsewhere infinite.

    A dense dielectric reflects much as metal does, but its resonances slow every solve tenfold.
    """
    # What conducts only at the lowest frequency is on its way to becoming such a dielectric.
    lowest, highest = (
        maximum_filter(good_conductors(problem, image, problem.frequencies[end]), 5)
        for end in (0, -1)
    )
    outside = np.abs(problem.background)
    most = np.minimum(outside * highest.clip(GOOD_CONDUCTOR), np.maximum(outside, WATER))
    return np.where(lowest > 0, most, np.inf)


def grid_error(problem: Problem, image: Image) -> float:
    """The misfit that cells this coarse would leave, however good the image."""
    phase = (
        2 * np.pi * problem.grid.cell / shortest_wavelength(problem, image, problem.frequencies[-1])
    )
    return min(problem.physics.coarseness * phase**2, LARGEST_GRID_ERROR)


def grid_errors(problem: Problem, image: Image) -> Float[np.ndarray, " frequency"]:
    """The same at each frequency, and not the highest alone."""
    return grid_error(problem, image) * np.divide(problem.frequencies, problem.frequencies[-1]) ** 2


def error_of_cells(problem: Problem, image: Image) -> float:
    """The grid's error, with that of any conductor's outline."""
    return float(np.hypot(grid_error(problem, image), STAIRCASE * has_metal(problem, image)))
