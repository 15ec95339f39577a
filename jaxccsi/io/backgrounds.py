"""The background, as files of measurements hold it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.io.names import NO_UNIT, SIEMENS_PER_METRE
from jaxccsi.scene.dispersive import Tabulated
from jaxccsi.scene.materials import Medium, Substance
from jaxccsi.scene.measurements import Measurements

# Each with its units and its default.
LAYERS = {
    "background_permittivity": (NO_UNIT, 1.0),
    "background_conductivity": (SIEMENS_PER_METRE, 0.0),
}


def background_of(
    frequencies: ArrayLike, permittivity: ArrayLike, conductivity: ArrayLike
) -> Substance:
    """From one number each, or one for each frequency."""
    layers = [np.ravel(values).astype(float) for values in (permittivity, conductivity)]
    if {len(layer) for layer in layers} - {1, np.size(frequencies)}:
        raise InputError("Give its background as one number, or as one for each frequency.")
    if not any(map(np.ptp, layers)):
        return Medium(*(float(layer[0]) for layer in layers))
    return Tabulated(*np.broadcast_arrays(np.ravel(frequencies), *layers))  # type: ignore[arg-type]


def background_columns(data: Measurements) -> dict[str, Any]:
    medium = data.background
    medium = medium if isinstance(medium, Medium) else Tabulated.of(medium, data.frequencies)
    layers = {
        name: np.array(getattr(medium, name), float) for name in ("permittivity", "conductivity")
    }
    return {f"background_{name}": v if v.ndim else float(v) for name, v in layers.items()}
