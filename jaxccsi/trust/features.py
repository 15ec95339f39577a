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

from jaxccsi.forward.problem import Problem
from jaxccsi.instrument.stations import middle
from jaxccsi.scene.grid import mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import Medium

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
    """In a liquid, a patch far denser than water mimics a light body, or else stands for metal."""
    liquid = np.median(np.asarray(problem.background).real)
    peak = uniform_filter(image.permittivity, 3, mode="nearest").max()
    return bool(not is_in_air(problem) and peak > DENSEST * max(WATER, liquid))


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
    """Their imaginary permittivity, and 0 elsewhere. Only in air do they stand out."""
    relative = image.relative(frequency).T
    good = is_in_air(problem) & (-relative.imag > np.maximum(relative.real, GOOD_CONDUCTOR))
    return np.where(good, -relative.imag, 0)


def has_metal(problem: Problem, image: Image) -> bool:
    return bool(good_conductors(problem, image, problem.frequencies[0]).max() > METAL)


def permittivity_ceiling(problem: Problem, image: Image) -> Float[np.ndarray, "*cell"]:
    """The most that keeps the good conductors of an image in air conducting; elsewhere infinite.

    A dense dielectric reflects much as metal does, but its resonances slow every solve tenfold.
    """
    # What conducts only at the lowest frequency is on its way to becoming such a dielectric.
    lowest, highest = (
        maximum_filter(good_conductors(problem, image, problem.frequencies[end]), 5)
        for end in (0, -1)
    )
    return np.where(lowest > 0, np.maximum(highest, GOOD_CONDUCTOR), np.inf)


def grid_error(problem: Problem, image: Image) -> float:
    """The misfit that cells this coarse would leave, however good the image."""
    phase = (
        2 * np.pi * problem.grid.cell / shortest_wavelength(problem, image, problem.frequencies[-1])
    )
    return min(problem.physics.coarseness * phase**2, LARGEST_GRID_ERROR)


def grid_errors(problem: Problem, image: Image) -> Float[np.ndarray, " frequency"]:
    """The same at each frequency, and not the highest alone."""
    return grid_error(problem, image) * np.divide(problem.frequencies, problem.frequencies[-1]) ** 2
