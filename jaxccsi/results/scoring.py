"""The error of an image against a true phantom, among known objects too."""

import numpy as np
from jaxtyping import Complex

from jaxccsi.core.errors import InputError
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.phantoms import Phantom

ROUNDING = 1e-5  # a background may have been kept in single precision


def error(image: Image, known: Image, truth: Phantom, medium: Medium, frequency: float) -> float:
    """(23): ‖χ − χ_true‖/‖χ_true‖, both against the ``known`` objects in their ``medium``.

    Those are known only as cell averages, so a phantom that repeats them would count their edges
    twice. A cell that its first shapes explain is therefore painted from the phantom alone.
    """

    def painted(*shapes: object) -> Complex[np.ndarray, "*pixel"]:
        return Phantom(shapes, medium).image(image.grid, frequency).relative(frequency)  # type: ignore[arg-type]

    background, shapes = known.relative(frequency), truth.shapes
    repeated = np.zeros(background.shape, bool)
    for count in range(len(shapes) + 1):
        same = np.isclose(first := painted(*shapes[:count]), background, ROUNDING, 0)
        background, repeated = np.where(same, first, background), repeated | same
        if repeated.all():
            break
    true = painted(*shapes)
    true = true if repeated.all() else np.where(repeated, true, painted(known, *shapes))
    if np.allclose(true, background, ROUNDING, 0):
        raise InputError(
            "The phantom has no contrast inside the image, so there is no error to measure."
        )
    difference = image.relative(frequency) - true
    return float(np.linalg.norm(difference) / np.linalg.norm(true - background))
