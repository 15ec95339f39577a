"""Notice positions that are in another unit than they claim."""

from dataclasses import replace

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.physics.diagnosis import AGREEING, phase_scatter
from jaxccsi.scene.measurements import Measurements, gigahertz

USUAL_SIZES = (0.3, 100)  # of an array, in its longest wavelength
SUSPECT_SIZE = 1000
SLIPS = {
    1e-3: "in millimetres, under a heading in metres",
    1e-2: "in centimetres, under a heading in metres",
    0.0254: "in inches, under a heading in metres",
    1e3: "in metres, under a heading in millimetres",
}


def require_right_unit(data: Measurements) -> None:
    """Refuse an array of odd size whose incident field fits it only in another unit."""
    size, (least, most) = _size(data), USUAL_SIZES
    if least < size < most or data.incident is None or data.source_type == "plane":
        return
    few = replace(data.thinned(4), enclosure=None)
    if not phase_scatter(few) > AGREEING:
        return
    for factor, slip in SLIPS.items():
        if least < factor * size < most:
            ends = {end: factor * getattr(few, end) for end in ("transmitters", "receivers")}
            if phase_scatter(replace(few, **ends)) < AGREEING:
                raise InputError(
                    f"{_spans(data)}, and the incident field fits them only if that is "
                    f"{factor:g} times as much. The positions seem to be {slip}. Correct their "
                    "unit, as in tx_x_mm, or else that of the frequencies."
                )


def require_searchable(data: Measurements) -> None:
    """Refuse to search a huge array for its target, unless the incident field confirms its size."""
    if data.source_type == "plane" or _size(data) <= SUSPECT_SIZE:
        return
    if data.incident is None or not phase_scatter(data.thinned(4)) < AGREEING:
        raise InputError(
            f"{_spans(data)}. If the positions are in millimetres, name that unit, as in tx_x_mm. "
            "If they are right, say where the target is, with --domain."
        )


def _size(data: Measurements) -> float:
    return np.ptp(data.antennas, axis=0).max() / data.background.wavelength(data.frequencies[0])


def _spans(data: Measurements) -> str:
    return (
        f"The antennas span {np.ptp(data.antennas, axis=0).max():.4g} m, or {_size(data):.4g} "
        f"wavelengths at {gigahertz(data.frequencies[0])}"
    )
