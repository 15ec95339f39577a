"""``info``, ``plot`` and ``convert``."""

from functools import partial
from pathlib import Path
from typing import Annotated

import jaxccsi as cs
from jaxccsi.cli import values
from jaxccsi.cli.job import Outputs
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
    content = cs.load(file) if _holds_result(file) else reading.read(file)
    if figure:
        from jaxccsi.run.figure_files import file_format

        Outputs(overwrite).claim(figure)
        file_format(figure)
    if isinstance(content, cs.Measurements):
        from jaxccsi.cli.description import describe

        ports = describe(content, always_fit=bool(figure))
    else:
        _describe_result(content)
        ports = content.calibration
    if figure:
        from jaxccsi.run import figures

        if ports is None:
            raise cs.InputError(
                f"{file} holds no calibration of ports. Draw it with 'jaxccsi plot'."
            )
        figures.render(partial(figures.draw_ports, ports=ports), figure, overwrite)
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
    from jaxccsi.run.figure_files import is_figure_of

    outputs, figure = Outputs(overwrite), output or result.with_suffix(".png")
    if _kind(result) == "series":
        outputs.claim(figure)
        cs.Series.load(result).plot(figure, overwrite=outputs.may_replace(figure))
        return say(f"Wrote {figure}")
    loaded, cuts = cs.load(result), values.slices(slices or [])
    outputs.claim(figure, is_own=None if output else partial(is_figure_of, loaded))
    loaded.plot(figure, overwrite=outputs.may_replace(figure), slices=cuts)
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
    from jaxccsi.io.measurements import files_of

    if (path := target or output) is None or (target and output):
        raise cs.InputError("Name one output file, as in: jaxccsi convert data.csv data.nc")
    content = cs.load(file) if _holds_result(file) else reading.read(file)
    Outputs(overwrite).claim(*(files_of(path) if isinstance(content, cs.Measurements) else [path]))
    cs.write(content, path, overwrite=overwrite)
    say(f"Wrote {path}")


def _describe_result(result: "cs.Result") -> None:
    table((name, _shortened(str(value))) for name, value in result.settings.items())
    say()
    summary(result)
    for message in (
        *result.notes,
        *(result.calibration.doubts if result.calibration else ()),
        *(result.assessment.warnings if result.assessment else ()),
    ):
        say(f"Warning: {message}")


def _shortened(setting: str, width: int = 72) -> str:
    """The stages of auto would fill a screen."""
    return setting if len(setting) <= width else f"{setting[: width - 3]}..."


def _holds_result(path: Path) -> bool:
    return _kind(path) != "measurements"


def _kind(path: Path) -> str:
    from jaxccsi.base.files import reading
    from jaxccsi.io import netcdf

    with reading(path, "NetCDF file"):
        return netcdf.kind(path) if path.suffix.lower() == ".nc" else "measurements"
