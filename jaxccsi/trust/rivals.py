"""What the explanations that lost say about the one that won."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxccsi.forward.problem import Problem
from jaxccsi.forward.resampling import resample
from jaxccsi.scene.image import Image
from jaxccsi.trust import features
from jaxccsi.trust.bodies import bodies, has_spikes, may_skip_cycles

# Scores that differ by less cannot decide. An image with the marks of a false one must win by more.
TIE, SUSPECT_TIE = 0.1, 0.3
UNLIKE = 0.5  # the distance from which two images tell different stories


class Rival(NamedTuple):
    name: str
    margin: float  # its score, less the winner's
    image: Image | None


def margins(rivals: Sequence[Rival]) -> dict[str, float]:
    """The least of each kind."""
    names = dict.fromkeys(rival.name for rival in rivals if rival.name)
    return {name: min(own.margin for own in rivals if own.name == name) for name in names}


def distance(problem: Problem, image: Image, other: Image) -> float:
    """Relative to the first one's contrast or, if that is more, in waves across its largest body.

    In a dense body a whole wave is little of the contrast. No data fix the values of metal, so two
    images of it are alike.
    """
    other = resample(other, problem)
    if features.has_metal(problem, image) and features.has_metal(problem, other):
        return 0.0
    own, others = (np.asarray(problem.model.of(one.relative)) for one in (image, other))
    index, _ = features.indices(problem, other, problem.band[0])
    waves = [
        abs((index[body.cells].mean() - body.mean).real) / body.turn
        for body in bodies(problem, image)[:1]
    ]
    return float(max([np.linalg.norm(own - others) / (np.linalg.norm(own) or 1), *waves]))


def ties(problem: Problem, image: Image, rivals: Sequence[Rival]) -> Iterator[tuple[float, Image]]:
    """The distance to each rival that scores about as well, and its image."""
    data = problem.setup.data if problem.setup and rivals else None
    is_suspect = (
        data and may_skip_cycles(problem, image, data.frequencies) and has_spikes(problem, image)
    )
    for rival in rivals:
        if rival.image and rival.margin < (SUSPECT_TIE if is_suspect else TIE):
            other = resample(rival.image, problem)
            yield distance(problem, image, other), other


def tie_doubt(problem: Problem, image: Image, others: Sequence[Image]) -> str:
    found = bodies(problem, image)
    cells = found[0].cells if found else problem.grid.inside.T
    values = [own.permittivity[cells].mean() for own in (image, *others)]
    remedy = "A second frequency, a third lower," if len(problem.band) == 1 else "Lower frequencies"
    return (
        f"Unlike images explain the data about as well. Their mean permittivity in the body ranges "
        f"from {min(values):.3g} to {max(values):.3g}. {remedy} or tighter bounds would decide."
    )
