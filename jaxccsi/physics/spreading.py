"""A long target among short dipoles, whose waves spread in 3-D, as a 2-D problem.

Such a wave is a sum of 2-D waves, each with k² − k_z² for its squared wavenumber. Along the path of
steepest descent k_z² is imaginary, and one value, ik/L for a typical path L, stands for all. So the
spreading acts as a little more loss in every material, with the contrast unchanged. What is left is
a factor for each pair of antennas.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Inexact
from numpy.typing import ArrayLike

from jaxccsi.physics.waves import hankel
from jaxccsi.scene.materials import Substance, vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements, Samples

# Against the antennas' distance from their centre. Both matter only in the second order.
TYPICAL_PATH, TYPICAL_TARGET = 1.8, 0.4


@dataclass(frozen=True)
class Spreading(Substance):
    medium: Substance
    path: float

    def relative(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        axial = 1j * self.medium.wavenumber(frequencies) / self.path
        return self.medium.relative(frequencies) - axial / vacuum_wavenumber(frequencies) ** 2


def wave_medium(data: Measurements) -> Substance:
    """The background as the 2-D waves between the antennas and the target feel it."""
    return (
        Spreading(data.background, TYPICAL_PATH * _radius(data))
        if data.spreads
        else data.background
    )


def dipole_field(phase: Inexact[np.ndarray, "*pair"]) -> Complex[np.ndarray, "*pair"]:
    """Across a short dipole, at kr; far away it is H₀⁽²⁾(kr)/√(kr)."""
    return np.sqrt(2j / np.pi) * np.exp(-1j * phase) / phase * (1 - 1j / phase - 1 / phase**2)


def echo_factors(data: Measurements) -> Samples | float:
    """The echo between dipoles, over that between line sources in the ``wave_medium``."""
    if not data.spreads:
        return 1.0
    centre, ends = data.antennas.mean(axis=0), (data.transmitters[:, None], data.receivers[None])
    middle = (ends[0] + ends[1]) / 2 - centre
    reach = np.linalg.norm(middle, axis=-1, keepdims=True) / (TYPICAL_TARGET * _radius(data))
    out, back = (centre + middle / reach.clip(min=1) - end for end in ends)
    first, second = (np.linalg.norm(leg, axis=-1) for leg in (out, back))
    true, felt = (
        np.multiply.outer(medium.wavenumber(data.frequencies), first + second)
        for medium in (data.background, wave_medium(data))
    )
    # Tilted waves have a field in the plane too, which scatters as the cosine of the angle turned.
    turned = 1 + np.sum(out * back, axis=-1) / (first * second)
    return dipole_field(true) / hankel(0, felt) * (1 - 1j * turned[None] / true)


def flattened(data: Measurements) -> Measurements:
    """With the echo that line sources would have given."""
    return replace(data, scattered=data.scattered / echo_factors(data)) if data.spreads else data


def _radius(data: Measurements) -> float:
    return float(np.linalg.norm(data.antennas - data.antennas.mean(axis=0), axis=1).mean())
