"""The separate bodies in an image, and how many waves fit inside each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import binary_fill_holes, gaussian_filter, label

from jaxccsi.forward.problem import Problem
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import VACUUM
from jaxccsi.trust import features

OUTLINE = 0.4  # the level of an outline, as a share of the typical peak
# A surplus wave at the lowest frequency is nearly half a wave off at this multiple of it.
NARROW = 1.4
SPIKE = 2.0  # times the body's median excess of the index


class Body(NamedTuple):
    cells: Bool[np.ndarray, "*pixel"]  # with its hollows filled
    mean: complex  # of the refractive index
    turn: float  # the change of index that adds one wave across it: λ over its width
    waves: float  # how many more or fewer its densest part would hold than the background

    @property
    def has_rivals(self) -> bool:
        return self.waves > 1 / 2


def bodies(problem: Problem, image: Image) -> list[Body]:
    """At the lowest frequency, and the largest first."""
    index, outside = features.indices(problem, image, problem.band[0])
    excess = gaussian_filter(np.abs((index - outside).real), 0.7)
    labels, count = label(binary_fill_holes(excess > OUTLINE * _typical_peak(excess)))
    found = []
    for cells in (labels == own for own in range(1, count + 1)):
        ball = np.pi / (4 if cells.ndim == 2 else 6)
        width = image.grid.cell * (cells.sum() / ball) ** (1 / cells.ndim)
        turn = VACUUM.wavelength(problem.band[0]) / width
        densest = np.quantile(excess[cells], 0.9)
        found.append(Body(cells, complex(index[cells].mean()), turn, densest / turn))
    return sorted(found, key=lambda body: body.turn)


def may_skip_cycles(
    problem: Problem, image: Image, frequencies: Float[np.ndarray, " frequency"]
) -> bool:
    """Whether an image with a wave more or less in some body could fit these ``frequencies``."""
    return bool(
        frequencies[-1] < NARROW * frequencies[0]
        and not features.has_metal(problem, image)
        and any(body.has_rivals for body in bodies(problem, image))
    )


def has_spikes(problem: Problem, image: Image) -> bool:
    """Parts that are far denser than the rest are how a false image fits a narrow band."""
    index, outside = features.indices(problem, image, problem.band[0])
    excess = np.abs((index - outside).real)
    return bool(excess.max() > SPIKE * np.median(excess[excess >= OUTLINE * _typical_peak(excess)]))


def _typical_peak(excess: Float[np.ndarray, "*pixel"]) -> float:
    """The maximum is often a single false spot."""
    return float(np.quantile(excess[excess >= features.EMPTY_BELOW * excess.max()], 0.95))
