"""``focus``: an image of places, for data from which no values can be had."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxccsi.analysis.focusing import focus_grid, focused, point_echo
from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.core.progress import doing
from jaxccsi.results.record import PLACES_ONLY, Assessment
from jaxccsi.results.result import Result
from jaxccsi.scene.measurements import Measurements, require_alike
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.scene.regions import Domain, Region

# By chance, the best of a few thousand independent points has this many times 1/pairs.
BY_CHANCE = 8


def focus(
    data: Measurements,
    baseline: Measurements | None = None,
    *,
    domain: Domain | Region | None = None,
    cell: float | None = None,
) -> Result:
    """Show where echoes come from, as ``result.indicator``. It tells places, and not materials.

    It needs neither the antennas' patterns nor a calibration, but their phases must be alike. Waves
    are taken to travel straight, at the speed of the data's background.

    Args:
        data: The measurements.
        baseline: Another scan, to subtract. Without it, the data need an incident field.
        domain: As in ``choose_grid``; by default the room within the antennas.
        cell: In m; by default a sixteenth of the shortest wavelength.
    """
    started, echoes = time.monotonic(), _difference(data, baseline)
    grid, frequencies = focus_grid(echoes, domain, cell), echoes.frequencies
    with doing("Focusing"):
        indicator, peak, coherence = focused(echoes, grid)
    predicted, doubts = point_echo(echoes, peak), []
    if coherence < min(BY_CHANCE / echoes.mask.any(axis=0).sum(), 0.5):
        doubts.append(
            f"The echoes hardly focus: at the peak their coherence is {coherence:.0%}, as by "
            "chance. Check the background's permittivity, the positions and the convention."
        )
        warnings.warn(doubts[0], QualityWarning, stacklevel=2)
    left, whole = (
        np.linalg.norm(own, axis=(1, 2)) for own in (echoes.scattered - predicted, echoes.scattered)
    )
    misfit = left / whole.clip(min=1e-300)
    fit = misfit, misfit * np.nan, echoes.scattered, predicted, echoes.mask
    reference = float(frequencies[len(frequencies) // 2])
    empty = Phantom((), echoes.background).image(grid, reference)
    liquid = echoes.background.at(reference)
    return Result(
        **vars(empty),
        frequencies=frequencies,
        background=empty.relative(frequencies[0]),
        cost=np.zeros(0),
        history={},
        stage=np.zeros(0, int),
        stages=(),
        stop_reason="the echoes were focused",
        seconds=time.monotonic() - started,
        settings={
            "method": "focus",
            "polarization": echoes.polarization,
            "background_permittivity": liquid.permittivity,
            "background_conductivity": liquid.conductivity,
        },
        assessment=Assessment(*fit, False, (PLACES_ONLY, *doubts), True, {"coherence": coherence}),
        reference_frequency=reference,
        indicator=indicator.T,
        notes=(*data.notes, *(baseline.notes if baseline else ())),
    )


def _difference(data: Measurements, baseline: Measurements | None) -> Measurements:
    if data.source_type == "plane":
        raise InputError("Focusing needs the sources' positions. Invert plane waves with auto.")
    if baseline is None and data.total_only:
        raise InputError(
            "In a total field alone, the direct waves drown any echo. Give another scan to "
            "subtract, with --baseline (baseline=...), or the incident field."
        )
    if baseline is not None:
        data = require_alike(baseline, data)
        fields: list[Any] = [data.total, baseline.total]
        if data.total is None or baseline.total is None:
            if data.total_only or baseline.total_only:
                raise InputError("One scan is a total field and one is scattered. Give two alike.")
            fields = [data.scattered, baseline.scattered]
        difference = {"scattered": np.subtract(*fields), "mask": data.mask & baseline.mask}
        data = replace(data, incident=None, total_only=False, **difference)
    if not (data.scattered * ~data.coincident).any():
        raise InputError("The two scans are the same, so there is no echo. Check their files.")
    return data
