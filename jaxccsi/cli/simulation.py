"""``simulate``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jaxccsi as cs
from jaxccsi.cli import values
from jaxccsi.cli.job import Outputs
from jaxccsi.cli.options import (
    BACKGROUND,
    ENCLOSURE,
    KNOWN,
    SOLVER,
    Overwrite,
    argument,
    flag,
    option,
)
from jaxccsi.cli.output import note, say

# Frequencies, sources and receivers, by built-in phantom.
SETUPS = {
    "austria1": ("0.1,0.2,0.3,0.4,0.5GHz", "ring:12,3m", "ring:72,3m"),
    "austria2": ("0.1,0.2,0.3,0.4,0.5GHz", "ring:12,3m", "ring:72,3m"),
    "foam-twin-diel": ("2,4,6,8,10GHz", "ring:18,1.67m", "ring:360,1.67m"),
    "foam-diel-ext": ("2,4,6,8,10GHz", "ring:8,1.67m", "ring:360,1.67m"),
    "diel": ("2,4,6,8GHz", "ring:36,0.72m", "ring:72,0.76m"),
    "rect": ("4,8,12,16GHz", "ring:36,0.72m", "ring:72,0.76m"),
    "u-shape": ("2,4,6,8GHz", "ring:36,0.72m", "ring:72,0.76m"),
    "limb": ("0.7,0.9,1.1GHz", "ring:24,85mm", "ring:24,85mm"),
    "spheres": ("2.5,4GHz", "dome:15,0.3m", "dome:15,0.3m"),
}
LAYOUTS = (
    "ring:COUNT,RADIUS, line:COUNT,X0,Y0,X1,Y1, or a table with x_m,y_m. In 3-D, dome:COUNT,RADIUS,"
    " hemisphere:COUNT,RADIUS, or a table."
)
FLAWS = "Flaws of a real tank"
flaw = partial(option, section=FLAWS)


def simulate(
    phantom: Annotated[
        str, argument("PHANTOM", f"{', '.join(SETUPS)}, or a .toml or result file.")
    ],
    output: Annotated[
        Path, option("FILE", "The measurements: .nc, .csv, .npz, .mat or .sNp.", "--output", "-o")
    ],
    frequencies: Annotated[
        str | None, option("LIST", "As in 1,2,3GHz. Built-in phantoms have their own set-up.")
    ] = None,
    sources: Annotated[str | None, option("LAYOUT", LAYOUTS)] = None,
    receivers: Annotated[str | None, option("LAYOUT", "As for the sources.")] = None,
    gap: Annotated[
        float | None,
        option("DEGREES", "Leave out receivers this near to the source (60 in built-in set-ups)."),
    ] = None,
    polarization: Annotated[
        str | None, option("tm|te", "By default what the output's name tells, or tm.")
    ] = None,
    plane_waves: Annotated[
        bool, flag("Plane waves from the sources' directions.", "--plane-waves")
    ] = False,
    background: Annotated[str | None, option("MEDIUM", BACKGROUND)] = None,
    known: Annotated[str | None, option("PHANTOM", KNOWN)] = None,
    snr: Annotated[
        float | None, option("DB", "Add noise this far below the scattered field.")
    ] = None,
    seed: Annotated[int, option("N", "Of the noise (default 0).")] = 0,
    cell: Annotated[
        str | None, option("LENGTH", "By default 1/30 of the shortest wavelength; in 3-D, 1/16.")
    ] = None,
    solver: Annotated[str, option("fft|fdfd", SOLVER)] = "fft",
    exact: Annotated[
        bool, flag("Use the exact series; for concentric disks or spheres.", "--exact")
    ] = False,
    overwrite: Overwrite = False,
    enclosure: Annotated[str | None, option("RADIUS", ENCLOSURE)] = None,
    flaws: Annotated[
        bool, flag("Add typical ones: 1.5 dB, 0.15 ns and 1 mm.", "--flaws", section=FLAWS)
    ] = False,
    port_gain: Annotated[float | None, flaw("DB", "The spread of the ports' gains.")] = None,
    port_delay: Annotated[str | None, flaw("TIME", "Of their delays, as in 0.15ns.")] = None,
    position_error: Annotated[
        str | None, flaw("LENGTH", "Of the antennas' places, as in 1mm.")
    ] = None,
    radius_error: Annotated[
        str | None, flaw("LENGTH", "How much further out they all radiate.")
    ] = None,
    dead_ports: Annotated[str | None, flaw("LIST", "Their numbers, from 1.")] = None,
    flaw_seed: Annotated[int, flaw("N", "The same gives the same instrument (default 0).")] = 0,
    dipoles: Annotated[
        str | None, option("X,Y", "TE: all antennas are electric dipoles along this direction.")
    ] = None,
    total_only: Annotated[
        bool, flag("Leave out the measurement without the target.", "--total-only")
    ] = False,
) -> None:
    """Simulate measurements of a phantom.

    \b
    jaxccsi simulate austria1 --snr 30 -o austria_tm.csv
    jaxccsi simulate rod.toml --frequencies 1,2GHz --sources ring:8,0.5m \\
        --receivers ring:32,0.5m -o rod_te.nc
    jaxccsi simulate limb --flaws --enclosure 100mm --snr 35 -o limb_tm.csv
    """
    from jaxccsi.io.measurements import files_of
    from jaxccsi.io.names import polarization_in_name
    from jaxccsi.physics import series

    target = values.phantom(phantom, values.medium(background))
    objects = values.phantom(known, target.background) if known else None
    usual = SETUPS.get(phantom.lower(), ("", "", ""))
    if not all((frequencies or usual[0], sources or usual[1], receivers or usual[2])):
        raise cs.InputError("A phantom from a file needs --frequencies, --sources and --receivers.")
    sending = values.antennas(sources or usual[1], "--sources")
    sensing = values.antennas(receivers or usual[2], "--receivers")
    if dipoles:
        direction = values.numbers(dipoles, "--dipoles", "0,1", 2)
        sending, sensing = (end._replace(directions=[direction]) for end in (sending, sensing))  # type: ignore[arg-type]
    usual_gap = 0 if receivers or phantom.lower() in ("limb", "spheres") else 60
    is_directed = bool(dipoles) or sending.positions.shape[1] == 3
    experiment = cs.experiment(
        values.frequencies(frequencies or usual[0]),
        sending.positions,
        sensing.positions,
        polarization or polarization_in_name(output) or ("te" if dipoles else "tm"),
        gap=usual_gap if gap is None else gap,
        background=(objects or target).background,
        source_type="plane" if plane_waves else "dipole" if dipoles else "line",
        transmitter_directions=sending.directions if is_directed else None,
        receiver_directions=sensing.directions,
        enclosure=values.length(enclosure, "--enclosure"),
    )
    named: dict[str, Any] = {
        "gain": port_gain,
        "delay": port_delay and values.duration(port_delay, "--port-delay"),
        "position": values.length(position_error, "--position-error"),
        "radius": values.length(radius_error, "--radius-error"),
        "dead": dead_ports and values.numbers(dead_ports, "--dead-ports", "3,7"),
    }
    named = {name: value for name, value in named.items() if value is not None}
    typical = cs.Flaws(seed=flaw_seed) if flaws else cs.Flaws(0, 0, 0, seed=flaw_seed)
    instrument = replace(typical, **named) if flaws or named else None
    if exact and known:
        raise cs.InputError("The exact series has no known objects. Leave out --exact or --known.")
    Outputs(overwrite).claim(*files_of(output))
    if exact:
        data = series.exact(
            target.shapes, instrument.displace(experiment) if instrument else experiment
        )
        data = instrument.distort(data, experiment) if instrument else data
    else:
        grid = target.grid(experiment.frequencies[-1], 30 if experiment.dimension == 2 else 16)
        if (size := values.length(cell, "--cell")) is not None:
            grid = cs.Grid.covering(target.extent, size)
        note(f"Simulating on {grid}")
        data = cs.measure(
            target, experiment, grid, solver=solver, background=objects, flaws=instrument
        )
    data = data if snr is None else cs.add_noise(data, snr, seed)
    if total_only and data.total is not None:
        data = replace(data, scattered=data.total, incident=None, total_only=True)
    cs.write(data, output, overwrite=overwrite)
    say(f"Wrote {output}: {data}")
