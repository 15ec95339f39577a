"""Move an image to another problem's grid."""

import numpy as np
from jaxtyping import Complex
from scipy.ndimage import map_coordinates

from jaxccsi.forward.problem import Problem
from jaxccsi.scene.image import Image


def resample(image: Image, problem: Problem) -> Image:
    """Interpolate the image's excess over the background, which is zero beyond its domain."""
    old, new, setup = image.grid, problem.grid, problem.setup
    if new == old or setup is None:
        return image
    indices = [(axis - start[0]) / old.cell for axis, start in zip(new.axes, old.axes, strict=True)]
    points = np.meshgrid(*indices[::-1], indexing="ij")

    def relative(frequency: float) -> Complex[np.ndarray, "*pixel"]:
        before, after = (
            setup.background.image(g, frequency).relative(frequency) for g in (old, new)
        )
        excess = image.relative(frequency) - before
        return after + new.inside.T * map_coordinates(excess, points, order=1, mode="grid-constant")

    return problem.image(problem.model.of(relative))
