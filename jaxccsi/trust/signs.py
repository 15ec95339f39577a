"""Signs that an image is false although it fits. Each is cheap to look for."""

from collections.abc import Iterator

import numpy as np

from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Prediction, echo_of, predict
from jaxccsi.instrument.faults import examine
from jaxccsi.instrument.stations import middle
from jaxccsi.scene.grid import mesh
from jaxccsi.scene.image import Image
from jaxccsi.scene.units import place
from jaxccsi.trust import features
from jaxccsi.trust.bodies import bodies, has_spikes, may_skip_cycles

NOTABLE = 0.25  # of the image's contrast


def signs_of_falsehood(
    problem: Problem, prediction: Prediction, image: Image, was_challenged: bool
) -> Iterator[str]:
    """Each with a remedy. Some no longer count if the image ``was_challenged`` by rivals."""
    if features.is_too_dense(problem, image):
        yield (
            f"Its permittivity reaches {image.permittivity.max():.0f}, which is the mark of metal "
            "or of a false solution. Bound it, or add lower frequencies."
        )
    if (setup := problem.setup) is None:
        return
    if not was_challenged and may_skip_cycles(problem, image, setup.data.frequencies):
        waves = max(body.waves for body in bodies(problem, image))
        if waves > 1 or has_spikes(problem, image):
            yield (
                "In so narrow a band, an image with a wave more or less inside this body could fit "
                "as well. Add a frequency that is a third lower, or use the method auto."
            )
    if not was_challenged and _mimics_a_drift(problem, prediction, image):
        yield (
            "The cells beside the antennas scatter much as a drift of the instrument would. "
            "Use the method auto, which tests for one, or repeat both scans."
        )
    if was_challenged and setup.data.source_type != "plane":
        yield from _behind_the_antennas(problem, image)


def _mimics_a_drift(problem: Problem, prediction: Prediction, image: Image) -> bool:
    """Whether gains would explain what is left once those cells are emptied."""
    assert problem.setup
    contrast, is_near = (
        np.asarray(problem.model.of(image.relative)),
        features.nearness(problem) == 1,
    )
    cleared = (contrast.T * ~is_near.T).T
    if not np.linalg.norm(contrast - cleared) > NOTABLE / 2 * np.linalg.norm(contrast):
        return False
    echo = echo_of(problem, predict(problem, cleared, prediction.field))
    return examine(problem.setup.scan, echo).freedom != problem.setup.scan.given


def _behind_the_antennas(problem: Problem, image: Image) -> Iterator[str]:
    assert problem.setup
    data, centres = problem.setup.data, mesh(*problem.grid.axes)
    reach = np.linalg.norm(data.antennas - middle(data), axis=1).max()
    values = features.strength(problem, image)
    behind = values * (np.linalg.norm(centres - middle(data), axis=-1) > reach)
    if np.linalg.norm(behind) > NOTABLE * np.linalg.norm(values):
        peak = centres[behind == behind.max()][0]
        yield (
            f"Something stands behind the antennas, at about {place(peak)}, "
            "where they can hardly tell its shape. Remove it, or leave it there for both scans."
        )
