"""The materials that a region may have, as the maps of the problem's spectrum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.cost.bounds import Bounds
from jaxccsi.forward.contrast import Spectrum, recombined
from jaxccsi.scene.materials import Substance, complex_permittivity, split_permittivity

Maps = Float[np.ndarray, " _map"]  # the first two are the contrast at the reference frequency

BACKGROUND = "background"  # the name of a hole's material
DISPERSION, LIKE_THE_LIQUID = 0.04, 0.3  # of |ε|, and of the liquid's own
TOLERANCE = 0.05  # of |ε|, by which a sample may differ from a known material
EXACTLY = 1e-5


@dataclass(frozen=True, eq=False)
class MaterialModel:
    background: Substance
    spectrum: Spectrum
    bounds: Bounds
    materials: Mapping[str, Substance]
    span: float = 1.0  # the largest contrast in the pixel image

    def curves(self, frequencies: Float[np.ndarray, " band"]) -> Complex[np.ndarray, "map band"]:
        return self.spectrum.curves[:, self.spectrum.rows(frequencies)]

    @cached_property
    def liquid(self) -> complex:
        return complex(self.background.relative(self.spectrum.reference))

    @cached_property
    def known(self) -> dict[str, Maps]:
        table = self.spectrum.frequencies
        materials = {BACKGROUND: self.background, **self.materials}
        return {name: self.fitted(material.relative(table)) for name, material in materials.items()}

    @cached_property
    def limits(self) -> tuple[Maps, Maps]:
        ranges = np.array([self.bounds.permittivity, self.bounds.conductivity], float)
        return self.spectrum.limits(np.array(self.liquid), *ranges)

    def fitted(self, relative: Complex[np.ndarray, " table"]) -> Maps:
        return self.spectrum.fitted(relative - self.spectrum.medium, np.arange(len(relative)))

    def plain(self, contrast: complex) -> Maps:
        """A material without dispersion that has this contrast, within the bounds."""
        return self._steady(contrast).clip(*self.limits)

    def prior(self, maps: Maps, name: str | None) -> tuple[Maps, Maps]:
        """The mean and the deviation of each map."""
        size = abs(self.liquid + complex(*maps[:2]))
        if name:
            share = EXACTLY if name == BACKGROUND else TOLERANCE
            return self.known[name], share * size * np.append([1, 0.5], 0.2 + 0 * maps[2:])
        spread = np.hypot(DISPERSION * size, LIKE_THE_LIQUID * np.linalg.norm(self._undispersed))
        mean = np.append([0, 0], self._steady(complex(*maps[:2]))[2:])
        return mean, np.append([self.span] * 2, spread + 0 * maps[2:])

    def relative(self, maps: Float[np.ndarray, "..."]) -> Complex[np.ndarray, "..."]:
        return self.spectrum.medium + maps @ self.spectrum.curves

    @cached_property
    def _undispersed(self) -> Maps:
        return self._steady(0j)

    def _steady(self, contrast: complex) -> Maps:
        values = split_permittivity(np.array(self.liquid + contrast), self.spectrum.reference)
        return self.fitted(complex_permittivity(*values, self.spectrum.frequencies))


def of_tissues(spectrum: Spectrum) -> Spectrum:
    """A region is large enough to show how a relaxation also lowers its permittivity."""
    if len(spectrum.curves) == 2:
        return spectrum
    bending = (spectrum.frequencies / spectrum.reference) ** 2
    return replace(
        spectrum,
        curves=recombined(np.vstack([spectrum.curves, bending, 1j * bending**1.5]), spectrum.row),
    )
