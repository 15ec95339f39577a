"""A liquid whose permittivity and conductivity changed between two scans, as when it warms."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.materials import Medium, Substance, Tabulated, complex_permittivity
from jaxccsi.scene.measurements import Measurements, Samples


class Warming(NamedTuple):
    """The change of the relative permittivity, and of the conductivity in S/m."""

    permittivity: float = 0.0
    conductivity: float = 0.0

    @classmethod
    def fitted(
        cls, effects: Complex[np.ndarray, "2 ..."], left: Complex[np.ndarray, "..."]
    ) -> Warming:
        """By least squares, given the ``effects`` of a unit of each."""
        rows = effects.reshape(2, -1)
        normal, overlaps = (rows.conj() @ rows.T).real, (rows.conj() @ left.ravel()).real
        return cls(*np.linalg.lstsq(normal, overlaps)[0].tolist())

    def plus(self, other: Warming) -> Warming:
        return Warming(*np.add(self, other).tolist())

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, " frequency"]:
        return complex_permittivity(self.permittivity, self.conductivity, frequencies)

    def liquid(self, before: Substance, frequencies: Float[np.ndarray, " table"]) -> Substance:
        def changed(own: Medium | Tabulated) -> tuple[np.ndarray, np.ndarray]:
            return (
                np.maximum(np.add(own.permittivity, self.permittivity), 1),
                np.maximum(np.add(own.conductivity, self.conductivity), 0),
            )

        if isinstance(before, Medium):
            return Medium(*map(float, changed(before)))
        table = Tabulated.of(before, frequencies)
        return Tabulated(table.frequencies, *(column.tolist() for column in changed(table)))

    def ratios(self, data: Measurements) -> Samples:
        """Of the direct wave after it to that before."""
        before = direct_field(data)
        after = direct_field(
            replace(data, background=self.liquid(data.background, data.frequencies))
        )
        return np.where(before != 0, after / np.where(before != 0, before, 1), 1)

    def __str__(self) -> str:
        return (
            f"The liquid's permittivity moved by {self.permittivity:+z.2f} and its conductivity by "
            f"{self.conductivity:+z.3f} S/m between the scans, as when it warms or cools."
        ).replace("-", "−")


NUDGE = Warming(1e-3)  # small enough for a derivative


def unit_effects(slopes: Samples, frequencies: ArrayLike) -> Complex[np.ndarray, "2 ..."]:
    """Of each of the two changes, given the ``slopes`` of the data in the complex permittivity."""
    units = Warming(1, 0), Warming(0, 1)
    return np.array([unit.relative(frequencies)[:, None, None] * slopes for unit in units])
