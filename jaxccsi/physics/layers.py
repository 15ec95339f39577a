"""The reflection of a radial wave by concentric layers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

# The value and the slope of a radial function, for every order.
Radial = Callable[[complex], tuple[np.ndarray, np.ndarray]]


class Layered(NamedTuple):
    centre: Float[np.ndarray, " axis"]
    radii: list[float]  # ascending
    wavenumbers: list[complex]  # of each layer, then of the background

    def reflection(
        self, standing: Radial, leaving: Radial, magnetic: bool
    ) -> Complex[np.ndarray, " order"]:
        """In each layer the field is standing + reflection · leaving; carry that ratio outward.

        ``magnetic`` says that the scalar is H, whose slope is continuous only when divided by ε.
        """
        reflection: Any = 0
        for index, radius in enumerate(self.radii):
            inner, outer = (k * radius for k in self.wavenumbers[index : index + 2])
            within = np.array(standing(inner))
            value, slope = within + reflection * np.array(leaving(inner)) if index else within
            admittance = slope / value * (inner / outer) ** (-1 if magnetic else 1)
            (j, j_slope), (h, h_slope) = standing(outer), leaving(outer)
            reflection = (admittance * j - j_slope) / (h_slope - admittance * h)
        return reflection
