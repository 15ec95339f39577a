"""What an image shows: its conductors, its shortest wavelength and its reach."""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import binary_dilation, binary_fill_holes, uniform_filter

from jaxccsi.model.problem import Problem
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import Medium

EDGE_SHARE = 0.25  # of the peak contrast


def conducts(relative: Complex[np.ndarray, "*cells"]) -> Bool[np.ndarray, "*cells"]:
    """Where a complex permittivity is so lossy that a wave dies within its own length."""
    return -relative.imag > 0.6 * relative.real


def shortest_wavelength(problem: Problem, image: Image, frequency: float) -> float:
    """In the densest twentieth of the target. Conductors do not count, since no wave enters."""
    sizes = strength(problem, image).T
    entered = ~conducts(image.relative(problem.frequencies[0]))
    target = np.where(entered, image.permittivity, 1)[sizes >= 0.05 * sizes.max()]
    densest = max(np.quantile(target, 0.95), np.max(np.asarray(problem.background).real))
    return Medium(float(densest)).wavelength(frequency)


def strength(problem: Problem, image: Image) -> Float[np.ndarray, "x y"]:
    """|χ| at the highest frequency, averaged over 3 × 3 cells."""
    contrast = image.relative(problem.frequencies[0]).T - np.asarray(problem.background)
    sizes = np.hypot(contrast.real, problem.loss_ratios[-1] * contrast.imag)
    return uniform_filter(sizes, 3, mode="nearest")


def touched_sides(problem: Problem, image: Image) -> list[bool]:
    """Whether the target reaches the left, right, lower and upper edge."""
    values = strength(problem, image)
    sides = values[0], values[-1], values[:, 0], values[:, -1]
    return [bool(side.max() > EDGE_SHARE * values.max()) for side in sides]


def near_conductors(problem: Problem, image: Image) -> Bool[np.ndarray, "*cell"]:
    """The image's own conductors, what they enclose, and two cells around them."""
    found = conducts(image.relative(problem.frequencies[0]).T)
    enclosed = binary_fill_holes(found & ~conducts(np.asarray(problem.background)))
    return binary_dilation(enclosed, iterations=2)
