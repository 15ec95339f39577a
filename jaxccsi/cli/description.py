"""What ``info`` says about measurements."""

import numpy as np

from jaxccsi.cli.output import note, percent, say, table
from jaxccsi.physics.antennas import direct_field
from jaxccsi.physics.calibration import incident_misfit
from jaxccsi.physics.diagnosis import diagnose
from jaxccsi.scene.layouts import Points, circle_centre
from jaxccsi.scene.measurements import MOST_LISTED, Measurements, gigahertz


def describe(data: Measurements) -> None:
    counts, medium = data.mask.sum(axis=-1), data.background
    heard = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    material = f"permittivity {medium.permittivity:g}, conductivity {medium.conductivity:g} S/m"
    rows = {
        "Polarization": data.polarization.upper(),
        "Frequencies": f"{len(data.frequencies)}: {gigahertz(data.frequencies)}",
        "Sources": _layout(data.transmitters) + ", plane waves" * (data.source_type == "plane"),
        "Receivers": f"{_layout(data.receivers)}; {heard} per source",
        "Data": f"{counts.sum()} values" + ", scattered field only" * (data.incident is None),
        "Background": material,
    }
    table(rows.items())
    if data.incident is not None:
        _incident_fit(data)


def _layout(points: Points) -> str:
    if (centre := circle_centre(points)) is not None:
        x, y = centre.round(6) + 0.0
        radius = np.linalg.norm(points[0] - centre)
        return f"{len(points)} on a circle of radius {radius:.4g} m about ({x:.4g}, {y:.4g})"
    (x_min, y_min), (x_max, y_max) = points.min(axis=0), points.max(axis=0)
    return f"{len(points)} within x {x_min:.4g} to {x_max:.4g} m, y {y_min:.4g} to {y_max:.4g} m"


def _incident_fit(data: Measurements) -> None:
    data = data.thinned(MOST_LISTED)
    say()
    say("Misfit of ideal sources to the incident field, by angle from the opposite receiver:")
    fits = zip(
        data.frequencies, incident_misfit(data, degrees=5), incident_misfit(data), strict=True
    )
    rows = [(f"{f / 1e9:.6g}", percent(near), percent(wide)) for f, near, wide in fits]
    table([("GHz", "within 5°", "within 60°"), *rows])
    for doubt in diagnose(data, direct_field(data)):
        note(f"Warning: {doubt}")
