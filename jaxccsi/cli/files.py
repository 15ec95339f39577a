"""``info``, ``plot`` and ``convert``. None of them loads JAX."""

from pathlib import Path
from typing import Annotated

import typer

import jaxccsi as cs
from jaxccsi.cli.output import note, percent, say, summary, table
from jaxccsi.cli.reading import Overwrite, Reading, option, with_reading_options

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="Measurements, a result or a checkpoint.")
]


@with_reading_options
def info(*, file: File, reading: Reading) -> None:
    """Describe a file: its geometry and incident field, or its image and settings."""
    if not _holds_result(file):
        return _describe(reading.read(file))
    result = cs.load(file)
    table((name, str(value)) for name, value in result.settings.items())
    say()
    summary(result)
    for message in result.assessment.warnings if result.assessment else ():
        say(f"Warning: {message}")


def plot(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result or a checkpoint.")],
    output: Annotated[
        Path | None,
        option("FILE", "A .png, .pdf or .svg; by default the result's own PNG.", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw the figure of a result."""
    from jaxccsi.io.files import require_writable

    loaded, figure = cs.load(result), output or result.with_suffix(".png")
    # The result's own figure holds nothing that the result does not, so it may be drawn anew.
    overwrite = overwrite or output is None
    require_writable(figure, overwrite, [result])
    loaded.plot(figure, overwrite=overwrite)
    say(f"Wrote {figure}")


@with_reading_options
def convert(
    *,
    file: File,
    target: Annotated[
        Path | None,
        typer.Argument(
            metavar="[OUTPUT]", help=".nc, .csv, .npz, .mat or .sNp; a result goes to .mat."
        ),
    ] = None,
    output: Annotated[Path | None, option("FILE", "The same as OUTPUT.", "--output", "-o")] = None,
    reading: Reading,
    overwrite: Overwrite = False,
) -> None:
    """Write measurements in another format, or export a result to MATLAB."""
    from jaxccsi.io.files import require_writable

    if (path := target or output) is None or (target and output):
        raise cs.InputError("Name one output file, as in: jaxccsi convert data.csv data.nc")
    require_writable(path, overwrite, [file, reading.empty, reading.antennas])
    cs.write(
        cs.load(file) if _holds_result(file) else reading.read(file), path, overwrite=overwrite
    )
    say(f"Wrote {path}")


def _holds_result(path: Path) -> bool:
    from jaxccsi.io import netcdf
    from jaxccsi.io.files import reading

    with reading(path, "NetCDF file"):
        return path.suffix.lower() == ".nc" and netcdf.kind(path) != "measurements"


def _describe(data: "cs.Measurements") -> None:
    import numpy as np

    from jaxccsi.geometry import circle_centre
    from jaxccsi.measurements import gigahertz
    from jaxccsi.operators.calibration import CONJUGATED, fits_better_conjugated, incident_misfit

    def layout(points: np.ndarray) -> str:
        if (centre := circle_centre(points)) is not None:
            x, y = centre.round(6) + 0.0
            radius = np.linalg.norm(points[0] - centre)
            return f"{len(points)} on a circle of radius {radius:.4g} m about ({x:.4g}, {y:.4g})"
        (x_min, y_min), (x_max, y_max) = points.min(axis=0), points.max(axis=0)
        return (
            f"{len(points)} within x {x_min:.4g} to {x_max:.4g} m, y {y_min:.4g} to {y_max:.4g} m"
        )

    heard = sorted({int(data.mask.sum(axis=-1).min()), int(data.mask.sum(axis=-1).max())})
    table(
        [
            ("Polarization", data.polarization.upper()),
            ("Frequencies", f"{len(data.frequencies)}: {gigahertz(data.frequencies)}"),
            (
                "Sources",
                layout(data.transmitters)
                + (", plane waves" if data.source_type == "plane" else ""),
            ),
            ("Receivers", f"{layout(data.receivers)}; {' to '.join(map(str, heard))} per source"),
            (
                "Data",
                f"{data.mask.sum()} values"
                + (", scattered field only" if data.incident is None else ""),
            ),
            (
                "Background",
                f"permittivity {data.background.permittivity:g}, conductivity "
                f"{data.background.conductivity:g} S/m",
            ),
        ]
    )
    if data.incident is None:
        return
    say()
    say("Misfit of ideal sources to the incident field, by angle from the opposite receiver:")
    fits = zip(
        data.frequencies, incident_misfit(data, degrees=5), incident_misfit(data), strict=True
    )
    table(
        [
            ("GHz", "within 5°", "within 60°"),
            *((f"{f / 1e9:.6g}", percent(near), percent(wide)) for f, near, wide in fits),
        ]
    )
    if fits_better_conjugated(data):
        note(f"Warning: {CONJUGATED}")
