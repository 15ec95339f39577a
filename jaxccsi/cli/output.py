"""Printing. Text from a user's file is shown as text: no markup and no control characters."""

import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

import jaxccsi as cs


def say(text: str = "", file: TextIO | None = None) -> None:
    if (file := file or sys.stdout) is None:  # the command was started with it closed
        return
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = file.encoding or "utf-8"
    print(shown.encode(encoding, "replace").decode(encoding), file=file, flush=True)


def note(text: str) -> None:
    """On standard error, whose loss must not end a run."""
    with suppress(OSError):
        if sys.stderr:
            say(text, sys.stderr)


def table(rows: Iterable[Sequence[str]]) -> None:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def percent(fraction: float) -> str:
    return f"{100 * fraction:.1f} %" if math.isfinite(fraction) else "unknown"


def span(values: Any) -> str:
    """The lowest and the highest value, without what rounding leaves of a zero."""
    noise = 1e-5 * abs(values).max()
    return " to ".join(f"{v if abs(v) > noise else 0:.3g}" for v in (values.min(), values.max()))


def summary(result: "cs.Result") -> None:
    from jaxccsi.scene.units import frequency_unit, hertz

    if result.indicator is not None:
        return _places(result)
    rows = {
        "Grid": str(result.grid),
        "Run": f"{len(result.cost)} iterations in {result.seconds:.1f} s; {result.stop_reason}",
        "Permittivity": span(result.permittivity),
        "Conductivity": f"{span(result.conductivity)} S/m",
    }
    if result.dispersion:
        rows["Frequency"] = f"{hertz(result.dispersion.reference)}; the image has the whole band"
    if (change := result.permittivity_change) is not None:
        rows["Change"] = f"{span(change)} in permittivity, most at {_peak(result, abs(change))}"
        if (deviation := result.permittivity_change_std) is not None:
            rows["Change"] += f", give or take {deviation.flat[abs(change).argmax()]:.2g}"
    if str(result.settings.get("calibration")).lower().startswith("estimated"):
        rows["Sources"] = "their strengths were estimated with the image, from the total field"
    table(rows.items())
    if result.calibration:
        say(str(result.calibration))
    if result.regions:
        for line in ["", *str(result.regions).splitlines()]:
            say(line)
    elif reason := result.settings.get("no_regions"):
        say(f"No regions: {reason}.")
    if (assessment := result.assessment) is None:
        return
    levels = zip(result.frequencies, assessment.misfit, assessment.noise, strict=True)
    unit, size = frequency_unit(result.frequencies)
    fits = [(f"{f / size:.6g}", percent(misfit), percent(noise)) for f, misfit, noise in levels]
    say()
    table([(unit, "misfit", "noise"), *fits])
    say()
    for finding in assessment.findings:
        say(finding)
    if assessment.rivals:
        say(f"Also tried, with no better score: {'; '.join(assessment.rivals)}.")
    if assessment.likely_false:
        say("Do not trust this image: it does not explain the data.")
    elif assessment.uncertain:
        say("This image is uncertain.")
    else:
        say(f"No sign of a false solution{', but see the warnings' * bool(assessment.warnings)}.")
    for doubt in assessment.doubts:
        say(f"- {doubt}")


def _places(result: "cs.Result") -> None:
    from jaxccsi.run.record import PLACES_ONLY

    rows = {"Grid": str(result.grid), "Peak": _peak(result, result.indicator)}
    if result.assessment:
        rows["Coherence"] = f"{percent(result.assessment.evidence['coherence'])} at the peak"
    table(rows.items())
    say()
    for text in result.assessment.remarks if result.assessment else ():
        say(text)
    say(PLACES_ONLY)


def _peak(result: "cs.Result", values: Any) -> str:
    import numpy as np

    from jaxccsi.scene.units import place

    indices, grid = np.unravel_index(values.argmax(), values.shape)[::-1], result.grid
    return place([axis[i] for axis, i in zip(grid.axes, indices, strict=True)], like=grid.domain)
