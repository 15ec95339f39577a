"""What ``info`` says about measurements."""

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.cli.output import note, percent, say, table
from jaxccsi.instrument.calibration import incident_misfit
from jaxccsi.instrument.diagnosis import diagnose, require_right_unit, require_searchable
from jaxccsi.instrument.ports import PortFit, fitted_ports
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.layouts import Points, circle_centre
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.units import MOST_LISTED, frequency_unit, hertz

SOURCES = {
    "line": "",
    "plane": ", plane waves",
    "dipole": ", dipoles",
    None: ", of unknown pattern",
}


def describe(data: Measurements, always_fit: bool = False) -> PortFit | None:
    counts, middle = data.mask.sum(axis=-1), data.frequencies[len(data.frequencies) // 2]
    medium = data.background.at(middle)
    counted = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    material = f"permittivity {medium.permittivity:g}, conductivity {medium.conductivity:g} S/m"
    kind = "total" if data.total_only else "scattered"
    rows = {
        "Polarization": data.polarization.upper(),
        "Frequencies": f"{len(data.frequencies)}: {hertz(data.frequencies)}",
        "Sources": _layout(data.transmitters)
        + SOURCES[data.source_type if data.has_pattern else None],
        "Receivers": f"{_layout(data.receivers)}; {counted} per source",
        "Data": f"{counts.sum()} values" + f", {kind} field only" * (data.incident is None),
        "Background": material + f" at {hertz(middle)}" * (medium is not data.background),
    }
    if data.enclosure:
        rows["Wall"] = f"metal, of radius {data.enclosure:g} m"
    table(rows.items())
    if not data.gives_values:
        return None
    require_right_unit(data)
    try:
        require_searchable(data)
    except InputError as error:  # only a search for the domain is refused for it
        note(f"Warning: {error}")
    if ports := fitted_ports(data, "ports" if always_fit else None):
        say()
        say(str(ports))
        for doubt in ports.doubts:
            note(f"Warning: {doubt}")
    elif data.incident is not None:
        _incident_fit(data)
    return ports


def _layout(points: Points) -> str:
    if (centre := circle_centre(points)) is not None:
        shape, radius = (
            "circle" if len(centre) == 2 else "sphere",
            np.linalg.norm(points[0] - centre),
        )
        about = ", ".join(f"{value:z.10g}" for value in centre.round(4))
        return f"{len(points)} on a {shape} of radius {radius:.4g} m about ({about})"
    spans = zip("xyz", points.min(axis=0), points.max(axis=0), strict=False)
    return f"{len(points)} within " + ", ".join(f"{n} {a:.4g} to {b:.4g} m" for n, a, b in spans)


def _incident_fit(data: Measurements) -> None:
    data = data.thinned(MOST_LISTED)
    say()
    say("Misfit of ideal sources to the incident field, by angle from the opposite receiver:")
    fits = zip(
        data.frequencies, incident_misfit(data, degrees=5), incident_misfit(data), strict=True
    )
    unit, size = frequency_unit(data.frequencies)
    rows = [(f"{f / size:.6g}", percent(near), percent(wide)) for f, near, wide in fits]
    table([(unit, "within 5°", "within 60°"), *rows])
    for doubt in diagnose(data, direct_field(data)):
        note(f"Warning: {doubt}")
