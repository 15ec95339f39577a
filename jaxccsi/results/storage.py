"""The result file."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.core.version import __version__
from jaxccsi.io import netcdf
from jaxccsi.io.matlab import write_mat
from jaxccsi.io.names import METRES
from jaxccsi.io.netcdf import STACKED, Group
from jaxccsi.io.versions import NEWEST_VERSION
from jaxccsi.results.leg import Cause
from jaxccsi.results.record import Assessment, Record
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image

HISTORY = "history_"


def image_to_group(image: Image) -> Group:
    grid = image.grid
    group = Group({"x_min": grid.x_min, "y_min": grid.y_min, "cell": grid.cell})
    group.add("x", grid.x, "x", units="m", long_name="cell centre")
    group.add("y", grid.y, "y", units="m", long_name="cell centre")
    group.add(
        "permittivity", image.permittivity, "y", "x", units="1", long_name="relative permittivity"
    )
    group.add("conductivity", image.conductivity, "y", "x", units="S/m", long_name="conductivity")
    return group


def image_from_group(group: Group) -> Image:
    layers = (_pixels(group, name) for name in ("permittivity", "conductivity"))
    return Image(_grid(group), *layers)


def _pixels(group: Group, name: str) -> np.ndarray:
    """A map with y and x ascending, however the file has been turned."""
    orders = (np.argsort(group.arranged(axis, axis)) for axis in "yx")
    return group.arranged(name, "y", "x")[np.ix_(*orders)]


def _grid(group: Group) -> Grid:
    """From the coordinates, which follow when the file is cropped, as its attributes do not."""
    x, y = (np.sort(group.arranged(name, name)) * group.unit(name, METRES, "m") for name in "xy")
    cell = float(np.ptp(x)) / max(len(x) - 1, 1)
    found = Grid(float(x[0]) - cell / 2, float(y[0]) - cell / 2, cell, (len(x), len(y)))
    stated = {name: group.attributes.pop(name, 0.0) for name in ("x_min", "y_min", "cell")}
    # Where the attributes agree, they have the last digits, by which a checkpoint knows its grid.
    for grid in ([replace(found, **stated)] if stated["cell"] > 0 else []) + [found]:
        if np.allclose(np.concatenate(grid.axes), [*x, *y], rtol=0, atol=1e-3 * cell):
            return grid
    raise InputError("Its x and y are not one even step apart. Crop or thin both axes alike.")


def to_group(result: Record) -> Group:
    group = image_to_group(result)
    group.attributes = result.settings | group.attributes
    group.attributes |= {
        "format_version": NEWEST_VERSION,
        "stop_reason": result.stop_reason,
        "stop_cause": result.stop_cause.value,
        "solvers": json.dumps(result.solvers),
        "seconds": result.seconds,
        "stages": json.dumps(result.stages),
    }
    group.add("frequency", result.frequencies, "frequency", units="Hz")
    group.add("background", result.background, "y", "x")
    group.add("iteration", np.arange(1, len(result.cost) + 1), "iteration")
    group.add("cost", result.cost, "iteration")
    group.add("stage", result.stage, "iteration")
    for name, values in result.history.items():
        group.add(HISTORY + name, values, "iteration")
    if assessment := result.assessment:
        group.attributes |= {
            "likely_false": int(assessment.likely_false),
            "warnings": json.dumps(assessment.warnings),
        }
        for name in ("misfit", "noise"):
            group.add(name, getattr(assessment, name), "frequency")
        for name in ("measured", "predicted", "mask"):
            group.add(name, getattr(assessment, name), *STACKED)
    return group


def from_group(group: Group) -> Record:
    attributes, variables = group.attributes, group.variables
    del attributes["kind"], attributes["format_version"]
    image, assessment = image_from_group(group), None
    if "misfit" in variables:
        assessment = Assessment(
            **{name: group.arranged(name, "frequency") for name in ("misfit", "noise")},
            **{name: group.arranged(name, *STACKED) for name in ("measured", "predicted")},
            mask=group.arranged("mask", *STACKED).astype(bool),
            likely_false=bool(attributes.pop("likely_false")),
            warnings=tuple(json.loads(attributes.pop("warnings"))),
        )
    return Record(
        **vars(image),
        frequencies=group.arranged("frequency", "frequency"),
        background=_pixels(group, "background"),
        cost=group.arranged("cost", "iteration"),
        history={
            name.removeprefix(HISTORY): values
            for name, values in variables.items()
            if name.startswith(HISTORY)
        },
        stage=group.arranged("stage", "iteration"),
        stages=tuple(json.loads(attributes.pop("stages"))),
        stop_reason=attributes.pop("stop_reason"),
        stop_cause=Cause(attributes.pop("stop_cause")),
        solvers=tuple(json.loads(attributes.pop("solvers"))),
        seconds=attributes.pop("seconds"),
        settings=attributes,
        assessment=assessment,
    )


def write_netcdf(result: Record, path: Path) -> None:
    netcdf.write(to_group(result), "result", path)


def _export_mat(result: Record, path: Path) -> None:
    group = to_group(result)
    versions = {"format_version": NEWEST_VERSION, "package_version": __version__}
    write_mat(group.variables | versions | {"attributes": group.attributes}, path)


WRITERS = {".nc": write_netcdf, ".mat": _export_mat}
