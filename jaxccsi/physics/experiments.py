"""Set-ups to simulate."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import untraceable
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.measurements import USE_SIMULATE, Measurements


@untraceable("experiment", USE_SIMULATE)
def experiment(
    frequencies: ArrayLike,
    transmitters: ArrayLike,
    receivers: ArrayLike,
    polarization: str = "tm",
    *,
    gap: float = 0.0,
    **options: Any,
) -> Measurements:
    """The measurements of an empty chamber with unit sources.

    Receivers less than ``gap`` degrees from a source, seen from the centre of the array, are left
    out for it, as is one at the source itself. ``options`` go to ``Measurements``.

    Args:
        frequencies: In Hz.
        transmitters, receivers: Positions in m, as (x, y) or (x, y, z) rows.
        polarization: ``"tm"`` or ``"te"``; ignored in 3-D.

    Examples:
        >>> from jaxccsi import ring
        >>> int(experiment([1e8], ring(12, 3.0), ring(72, 3.0), gap=60).mask[0, 0].sum())
        49
    """
    positions = [np.atleast_2d(np.asarray(points, float)) for points in (transmitters, receivers)]
    zeros = np.zeros((np.size(frequencies), *map(len, positions)), complex)
    empty = Measurements(
        np.ravel(frequencies), positions[0], positions[1], zeros, polarization, **options
    )
    mask = empty.mask & (empty.angles >= gap - 1e-6) & ~empty.coincident
    return replace(empty, incident=direct_field(empty), mask=mask)
