"""Materials in files: a dielectric probe's table, and the background of measurements."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import reading
from jaxccsi.io.columns import Columns
from jaxccsi.io.names import FRACTIONS, NO_UNIT, SIEMENS_PER_METRE
from jaxccsi.io.text import Table, decode
from jaxccsi.scene.materials import (
    Medium,
    Substance,
    Tabulated,
    complex_permittivity,
    split_permittivity,
)
from jaxccsi.scene.measurements import Measurements

_EPSILON = r"(rel(ative)?_)?(permittivity|eps(ilon)?|e|dielectric_constant)(_?r)?"
_SYNONYMS = {
    "frequency": r"f(req(uency)?)?",
    "loss_factor": rf"(dielectric_)?loss_factor|{_EPSILON}_im(ag(inary)?)?(_?r|_part)?"
    rf"|im(ag(inary)?)?_{_EPSILON}",
    "permittivity": rf"(re(al)?_)?{_EPSILON}(_re(al)?(_?r|_part)?)?|dk",
    "conductivity": r"((eff(ective)?|electric(al)?)_)?(conductivity|sigma)",
    "loss_tangent": r"loss_tan(gent)?(_delta)?|tan_?d(elta)?|dissipation_factor|df",
}
_NAME = re.compile(rf"({'|'.join(_SYNONYMS)})(_\w+)?")
# Of |ε|: by how much two sweeps, or two measures of the loss, may differ and still be one liquid.
ALIKE = 0.1


# Each with its units and its default.
LAYERS = {
    "background_permittivity": (NO_UNIT, 1.0),
    "background_conductivity": (SIEMENS_PER_METRE, 0.0),
}


def read_material(path: str | Path) -> Tabulated:
    """Read a material's table, with the columns ``frequency_hz,permittivity,conductivity``.

    Args:
        path: A text file. The frequency and the conductivity may name their units. ``loss_factor``
            (ε″) or ``loss_tangent`` may replace the conductivity. Repeated sweeps are averaged.
    """
    with reading(Path(path), "table of a material"):
        table = Table.parse(decode(Path(path)), lambda n: bool(_NAME.fullmatch(_usual(n))), 2)
        if table.header is None:
            raise InputError(
                "It has no header. Begin it with frequency_hz,permittivity,conductivity."
            )
        named = Columns(table, list(map(_usual, table.header)))
        frequencies = named.frequencies()
        permittivity = named.in_si("permittivity", NO_UNIT)
        loss = _loss(named, frequencies.clip(min=1), permittivity)
        named.require_one_decimal_mark()
        # Of these, only an uncertainty or a range says nothing new about the values.
        named.require_understood(
            rf"({'|'.join(_SYNONYMS)}|loss)(?!\w*_(s[dt]|err|unc|dev|m(in|ax)))\w*"
        )
        used = frequencies > 0
        frequencies, relative = _averaged(frequencies[used], (permittivity - 1j * loss)[used])
        kept = _passive_part(relative)
        return Tabulated(frequencies[kept], *split_permittivity(relative[kept], frequencies[kept]))  # type: ignore[arg-type]


def _usual(name: str) -> str:
    """The name with our word for its quantity."""
    for word, spellings in _SYNONYMS.items():
        if match := re.fullmatch(rf"(?:{spellings})(?P<rest>_\w+|\d+)?", name):
            return word + re.sub(r"^(?=\d)", "_", match["rest"] or "")
    return name


def _loss(
    named: Columns, frequencies: Float[np.ndarray, " row"], permittivity: Float[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    """ε″, by each of the columns that give it."""
    measures = {
        "conductivity": (SIEMENS_PER_METRE, -complex_permittivity(0, 1, frequencies).imag),
        "loss_factor": (NO_UNIT, 1.0),
        "loss_tangent": (FRACTIONS, permittivity),
    }
    present = [name for name in measures if named.has(name)] or ["conductivity"]
    first, *others = (named.in_si(name, measures[name][0]) * measures[name][1] for name in present)
    for name, other in zip(present[1:], others, strict=True):
        if np.median(np.abs(np.abs(other) - np.abs(first)) - ALIKE * np.abs(first)) > 1e-3:
            raise InputError(
                f"Its {present[0]} and its {name} give different losses. "
                "Check their units, and delete the one that is wrong or only a part."
            )
    return first


def _averaged(
    frequencies: Float[np.ndarray, " row"], relative: Complex[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " frequency"], Complex[np.ndarray, " frequency"]]:
    distinct, index = np.unique(frequencies, return_inverse=True)
    sums = np.bincount(index, relative.real) + 1j * np.bincount(index, relative.imag)
    means = sums / np.bincount(index)
    gaps = 2 * np.abs(relative / means[index] - 1)[np.bincount(index)[index] > 1]
    if len(gaps) and np.median(gaps) > ALIKE:
        raise InputError(
            f"It has several sweeps, which differ by {np.median(gaps):.0%}, too much for one "
            "liquid. Keep only those of the liquid in the tank."
        )
    return distinct, means


def _passive_part(relative: Complex[np.ndarray, " frequency"]) -> slice:
    """The longest run of rows without gain. A probe is noisy at the ends of its range."""
    is_passive = (relative.real > 0) & (relative.imag <= 0)
    if not is_passive.any():
        raise InputError(
            "None of its rows is a passive material. Give the permittivity and the loss as "
            "positive numbers, as in ε = ε′ − iε″."
        )
    runs = np.flatnonzero(np.diff(np.r_[False, is_passive, False])).reshape(-1, 2)
    return slice(*runs[np.ptp(runs, axis=1).argmax()])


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
