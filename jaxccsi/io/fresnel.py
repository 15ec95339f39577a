"""The Institut Fresnel's seven-column files of 2001 and 2005."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxccsi.base.errors import InputError, require_choice, warn_about_data
from jaxccsi.io import rows
from jaxccsi.io.names import settle_polarization
from jaxccsi.io.text import Table
from jaxccsi.scene.layouts import ring
from jaxccsi.scene.measurements import Measurements

COLUMNS = 7
BLIND_ANGLE = 60  # degrees on either side of the source that the receiver cannot reach


@dataclass(frozen=True)
class FresnelLayout:
    """Two rings of antennas, numbered from 1. ``source_start`` turns the sources, in degrees.

    Args:
        sources, receivers: How many there are on each ring.
        source_radius, receiver_radius: In m.

    Examples:
        >>> FresnelLayout.named("2001").receivers
        72
    """

    sources: int
    source_radius: float
    receivers: int
    receiver_radius: float
    source_start: float = 0.0

    @staticmethod
    def named(name: str) -> FresnelLayout:
        """A published layout, by its ``name``: ``"2001"``, ``"2005-8"`` or ``"2005-18"``."""
        require_choice("layout", name, PUBLISHED)
        return PUBLISHED[name]


PUBLISHED = {
    "2001": FresnelLayout(36, 0.72, 72, 0.76),
    "2005-8": FresnelLayout(8, 1.67, 360, 1.67),
    "2005-18": FresnelLayout(18, 1.67, 360, 1.67),
}


def from_table(
    table: Table, path: Path, polarization: str | None, layout: FresnelLayout | str | None
) -> Measurements:
    values = table.numbers(range(COLUMNS))
    wrong = (
        (values[:2] % 1 != 0).any(axis=0)
        | (values[:2] < 1).any(axis=0)
        | (values[2] <= 0)
        | (values[:3] > 1e4).any(axis=0)
    )
    if wrong.any():
        raise InputError(
            f"Line {table.lines[wrong.argmax()]} does not start as in a Fresnel file, "
            "with a source number, a receiver number and a frequency in GHz. "
            "Correct it, or name the columns with --columns."
        )
    source, receiver = values[:2].astype(int) - 1
    if isinstance(layout, str):
        layout = FresnelLayout.named(layout)
    layout = layout or _recognize(source, receiver)
    if (beyond := (source >= layout.sources) | (receiver >= layout.receivers)).any():
        raise InputError(
            f"Line {table.lines[beyond.argmax()]} names an antenna beyond the layout's "
            f"{layout.sources} sources and {layout.receivers} receivers. "
            "Correct it, or choose another layout."
        )
    gigahertz, frequency = rows.distinct(values[2:3])
    present, source = np.unique(source, return_inverse=True)
    shape = len(gigahertz), len(present), layout.receivers
    (total, incident), mask = rows.stack(
        (frequency, source, receiver), values[3::2] + 1j * values[4::2], table.lines, shape
    )
    if mask.sum() < (whole := len(gigahertz) * len(present) * mask.sum(axis=-1).max()):
        warn_about_data(
            f"{path} lacks {whole - mask.sum()} of its {whole} rows. They are left out; "
            "if that is unintended, download the file again."
        )
    return Measurements(
        gigahertz[:, 0] * 1e9,
        ring(layout.sources, layout.source_radius, layout.source_start)[present],
        ring(layout.receivers, layout.receiver_radius),
        total - incident,
        settle_polarization(path, stated_polarization(table.title), polarization),
        incident,
        mask,
    )


def stated_polarization(title: str) -> str | None:
    match = re.search(r"(?i)polari[sz]ation\W*(tm\b|te\b|e *//|h *//)", title)
    return match and ("tm" if match[1].lower().startswith(("tm", "e")) else "te")


def _recognize(source: np.ndarray, receiver: np.ndarray) -> FresnelLayout:
    """The one published layout under which no receiver comes too close to its source."""
    fitting = {}
    for layout in PUBLISHED.values():
        angle = (360 * (receiver / layout.receivers - source / layout.sources)).round(6) % 360
        if (
            source.max() < layout.sources
            and receiver.max() < layout.receivers
            and np.all(np.abs(angle - 180) <= 180 - BLIND_ANGLE)
        ):
            fitting[layout.receivers, source.max() / layout.sources] = layout
    if len(fitting) != 1:
        raise InputError(
            f"Its antenna numbers fit {'several' if fitting else 'none'} of the Fresnel layouts. "
            f"Pass --layout {', '.join(PUBLISHED)} (layout=...), "
            "or name the columns with --columns."
        )
    return next(iter(fitting.values()))
