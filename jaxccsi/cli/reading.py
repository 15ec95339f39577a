"""The options that say how to read a measurement file, shared by several commands."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import jaxccsi as cs
from jaxccsi.base.errors import InputError
from jaxccsi.cli import options, values

option = functools.partial(options.option, section="Reading measurements")


@dataclass(frozen=True)
class Reading:
    frequencies: Annotated[
        str | None, option("LIST", "Use only these, as in 7,8,9,10GHz or 7-10GHz.")
    ] = None
    polarization: Annotated[
        str | None, option("tm|te", "Needed if neither the file nor its name tells.")
    ] = None
    convention: Annotated[
        str | None,
        option("plus|minus", "The file's time factor: exp(+iwt), the default, or exp(-iwt)."),
    ] = None
    background: Annotated[str | None, option("MEDIUM", options.BACKGROUND)] = None
    enclosure: Annotated[str | None, option("RADIUS", options.ENCLOSURE)] = None
    receiver_direction: Annotated[
        str | None, option("X,Y", "TE: the component that all receivers measure.")
    ] = None
    columns: Annotated[
        str | None, option("NAMES", "The columns of a table that has no header, in order.")
    ] = None
    layout: Annotated[
        str | None, option("NAME", "Fresnel files: 2001, 2005-8 or 2005-18, if it cannot be told.")
    ] = None
    radii: Annotated[
        str | None, option("TX,RX", "With --layout: other radii, as in 1.81,1.81m.")
    ] = None
    source_start: Annotated[
        float, option("DEGREES", "With --layout: turn the sources against the receivers.")
    ] = 0.0
    empty: Annotated[
        Path | None,
        option(
            "FILE", "The same file or folder without the target, if it has no such field; or none."
        ),
    ] = None
    antennas: Annotated[
        Path | None,
        option(
            "FILE", "Touchstone: x_m,y_m of each port; in 3-D also z_m and direction_x, _y and _z."
        ),
    ] = None
    antenna_model: Annotated[
        str | None,
        option("NAME", "In TM: line, short-dipole or coupled. The empty tank decides if left out."),
    ] = None
    axes: Annotated[
        str | None,
        option("ORDER", "Of arrays with axes of equal length, as in receiver,source,frequency."),
    ] = None

    def read_like(self, baseline: cs.Measurements, path: Path) -> cs.Measurements:
        """At the baseline's frequencies, which traces would otherwise choose for themselves."""
        from jaxccsi.base.files import about
        from jaxccsi.scene.measurements import require_alike

        try:
            frame = self.read(path, baseline.frequencies)
        except InputError:  # if its antennas differ too, that is the cause to name
            frame = self.read(path)
        with about(path):
            return require_alike(baseline, frame)

    def read(self, path: Path, frequencies: Any = None) -> cs.Measurements:
        data = cs.read(
            path,
            polarization=self.polarization,
            background=values.medium(self.background),
            columns=self.columns,
            layout=self._layout(),
            empty=self.empty,
            antennas=self.antennas,
            enclosure=values.length(self.enclosure, "--enclosure"),
            frequencies=values.band(self.frequencies) if frequencies is None else frequencies,
            antenna_model=self.antenna_model,
            convention=self.convention,
            axes=self.axes,
        )
        if self.receiver_direction is not None:
            direction = values.numbers(self.receiver_direction, "--receiver-direction", "0,1", 2)
            data = replace(data, receiver_directions=[direction])  # type: ignore[arg-type]
        return data

    def _layout(self) -> cs.FresnelLayout | None:
        if self.layout is None:
            if self.radii or self.source_start:
                raise InputError(
                    "--radii and --source-start change a Fresnel layout. Name it with --layout."
                )
            return None
        layout = replace(cs.FresnelLayout.named(self.layout), source_start=self.source_start)
        if self.radii is None:
            return layout
        source_radius, receiver_radius = values.lengths(self.radii, "--radii", "1.81,1.81m", 2)
        return replace(layout, source_radius=source_radius, receiver_radius=receiver_radius)


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's ``reading`` parameter to typer as the fields of ``Reading``."""
    shared = inspect.signature(Reading, eval_str=True).parameters
    declared = inspect.signature(command, eval_str=True).parameters
    expanded = [
        p for name in declared for p in (shared.values() if name == "reading" else [declared[name]])
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        reading = Reading(**{name: arguments.pop(name) for name in shared})
        command(reading=reading, **arguments)

    wrapper.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in expanded])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in expanded}
    return wrapper
