"""``simulate``."""

from pathlib import Path
from typing import Annotated

import jaxccsi as cs
from jaxccsi.cli import values
from jaxccsi.cli.options import KNOWN, SOLVER, Overwrite, argument, flag, option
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
}
LAYOUTS = "ring:COUNT,RADIUS, line:COUNT,X0,Y0,X1,Y1, or a table with x_m,y_m."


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
    background: Annotated[
        str | None, option("EPS,SIGMA", "The medium around the antennas; SIGMA in S/m.")
    ] = None,
    known: Annotated[str | None, option("PHANTOM", KNOWN)] = None,
    snr: Annotated[
        float | None, option("DB", "Add noise this far below the scattered field.")
    ] = None,
    seed: Annotated[int, option("N", "Of the noise (default 0).")] = 0,
    cell: Annotated[
        str | None, option("LENGTH", "By default 1/30 of the shortest wavelength in the phantom.")
    ] = None,
    solver: Annotated[str, option("fft|fdfd", SOLVER)] = "fft",
    exact: Annotated[bool, flag("Use the exact series; for concentric disks.", "--exact")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate measurements of a phantom.

    \b
    jaxccsi simulate austria1 --snr 30 -o austria_tm.csv
    jaxccsi simulate rod.toml --frequencies 1,2GHz --sources ring:8,0.5m \\
        --receivers ring:32,0.5m -o rod_te.nc
    """
    from jaxccsi.core.files import by_suffix, require_writable
    from jaxccsi.io import touchstone
    from jaxccsi.io.measurements import WRITERS
    from jaxccsi.io.names import polarization_in_name

    require_writable(output, overwrite, [phantom, known, sources, receivers])
    if not touchstone.SUFFIX.fullmatch(output.suffix):
        by_suffix(WRITERS, output)
    target = values.phantom(phantom, values.medium(background))
    objects = values.phantom(known, target.background) if known else None
    own = SETUPS.get(phantom.lower(), ("", "", ""))
    if not all((frequencies or own[0], sources or own[1], receivers or own[2])):
        raise cs.InputError("A phantom from a file needs --frequencies, --sources and --receivers.")
    experiment = cs.experiment(
        values.frequencies(frequencies or own[0]),
        values.antennas(sources or own[1], "--sources"),
        values.antennas(receivers or own[2], "--receivers"),
        polarization or polarization_in_name(output) or "tm",
        gap=(0 if receivers else 60) if gap is None else gap,
        background=(objects or target).background,
        source_type="plane" if plane_waves else "line",
    )
    if exact and known:
        raise cs.InputError("The exact series has no known objects. Leave out --exact or --known.")
    if exact:
        data = cs.exact_cylinder(target.shapes, experiment)  # type: ignore[arg-type]
    else:
        grid = target.grid(experiment.frequencies[-1])
        if (size := values.length(cell, "--cell")) is not None:
            grid = cs.Grid.covering(target.extent, size)
        note(f"Simulating on {grid}")
        data = cs.measure(target, experiment, grid, solver=solver, background=objects)
    data = data if snr is None else cs.add_noise(data, snr, seed)
    cs.write(data, output, overwrite=overwrite)
    say(f"Wrote {output}: {data}")
