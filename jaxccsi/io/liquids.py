"""The background: a dielectric probe's table, and its columns in files of measurements."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import HERTZ
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.dispersive import Tabulated
from jaxccsi.scene.materials import Medium, Substance, split_permittivity
from jaxccsi.scene.measurements import Measurements

LOSSES = ("conductivity", "loss_factor", "loss_tangent")
_NAME = re.compile(r"frequency(_[a-z]+)?|(relative_)?permittivity|conductivity(_s_m)?|loss_\w+")


def read_material(path: str | Path) -> Tabulated:
    """Read a material's table, with the columns ``frequency_hz,permittivity,conductivity``.

    Args:
        path: A text file. The frequency may have any unit. ``loss_factor`` (ε″) or
            ``loss_tangent`` may replace the conductivity, which is in S/m.
    """
    with reading(Path(path), "table of a material"):
        table = Table.parse(decode(Path(path)), lambda name: bool(_NAME.fullmatch(name)), 2)
        if table.header is None:
            raise InputError(
                "It has no header. Begin it with frequency_hz,permittivity,conductivity."
            )
        named = Columns(table, [re.sub("^relative_|_s_m$", "", name) for name in table.header])
        frequencies, (permittivity,) = (
            named.in_si("frequency", HERTZ),
            named.numbers(["permittivity"]),
        )
        loss = next((name for name in LOSSES if name in named.names), LOSSES[0])
        (values,) = named.numbers([loss])
        named.require_one_decimal_mark()
        if loss != "conductivity":
            imaginary = values * (permittivity if loss == "loss_tangent" else 1)
            values = split_permittivity(-1j * imaginary, frequencies)[1]
        return Tabulated(*np.unique([frequencies, permittivity, values], axis=1))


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
