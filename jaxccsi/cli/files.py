"""``info``, ``plot`` and ``convert``. None of them loads JAX."""

from functools import partial
from pathlib import Path
from typing import Annotated

import jaxccsi as cs
from jaxccsi.cli import values
from jaxccsi.cli.options import Overwrite, argument, option
from jaxccsi.cli.output import say, summary, table
from jaxccsi.cli.reading import Reading, with_reading_options

File = Annotated[Path, argument("FILE", "Measurements, a result or a checkpoint.")]


@with_reading_options
def info(
    *,
    file: File,
    figure: Annotated[
        Path | None,
        option("FILE", "Draw the ports' calibration into this .png.", "--plot", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
    reading: Reading,
) -> None:
    """Describe measurements or a result.

    For measurements: the geometry, and how well ideal sources or a calibration of the ports fit the
    incident field. For a result: its settings, and whether to trust it.
    """
    from jaxccsi.core.files import require_writable

    if figure:
        require_writable(figure, overwrite, [file])
    if _holds_result(file):
        result = cs.load(file)
        table((name, _shortened(str(value))) for name, value in result.settings.items())
        say()
        summary(result)
        ports = result.calibration
        for message in (
            *(ports.doubts if ports else ()),
            *(result.assessment.warnings if result.assessment else ()),
        ):
            say(f"Warning: {message}")
    else:
        from jaxccsi.cli.description import describe

        ports = describe(reading.read(file), always_fit=bool(figure))
    if figure:
        from jaxccsi.results import figures, port_figure

        if ports is None:
            raise cs.InputError(
                f"{file} holds no calibration of ports. Draw it with 'jaxccsi plot'."
            )
        figures.render(partial(port_figure.draw_ports, ports=ports), figure, overwrite)
        say(f"Wrote {figure}")


def plot(
    result: Annotated[Path, argument("RESULT", "A result or a checkpoint.")],
    output: Annotated[
        Path | None,
        option("FILE", "A .png, .pdf or .svg; by default the result's own PNG.", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
    slices: Annotated[
        list[str] | None,
        option("AXIS=LENGTH", "Where to cut a 3-D image, as in z=10mm,x=0.", "--slice"),
    ] = None,
) -> None:
    """Draw the figure of a result."""
    from jaxccsi.core.files import require_writable

    loaded, figure = cs.load(result), output or result.with_suffix(".png")
    # The result's own figure holds nothing that the result does not, so it may be drawn anew.
    overwrite = overwrite or output is None
    require_writable(figure, overwrite, [result])
    loaded.plot(figure, overwrite=overwrite, slices=values.slices(slices or []))
    say(f"Wrote {figure}")


@with_reading_options
def convert(
    *,
    file: File,
    target: Annotated[
        Path | None,
        argument("OUTPUT", ".nc, .csv, .npz, .mat or .sNp; a result goes to .mat or .vti."),
    ] = None,
    output: Annotated[
        Path | None, option("FILE", "Another way to name OUTPUT.", "--output", "-o")
    ] = None,
    overwrite: Overwrite = False,
    reading: Reading,
) -> None:
    """Change the format of measurements or of a result."""
    from jaxccsi.core.files import require_writable

    if (path := target or output) is None or (target and output):
        raise cs.InputError("Name one output file, as in: jaxccsi convert data.csv data.nc")
    require_writable(path, overwrite, [file, reading.empty, reading.antennas])
    content = cs.load(file) if _holds_result(file) else reading.read(file)
    cs.write(content, path, overwrite=overwrite)
    say(f"Wrote {path}")


def _shortened(setting: str, width: int = 72) -> str:
    """The stages of auto would fill a screen."""
    return setting if len(setting) <= width else f"{setting[: width - 3]}..."


def _holds_result(path: Path) -> bool:
    from jaxccsi.core.files import reading
    from jaxccsi.io import netcdf

    with reading(path, "NetCDF file"):
        return path.suffix.lower() == ".nc" and netcdf.kind(path) != "measurements"
