"""The result file."""

import json
from pathlib import Path

import numpy as np

from jaxccsi.core.version import __version__
from jaxccsi.io import arrays, netcdf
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
    permittivity, conductivity = group.variables["permittivity"], group.variables["conductivity"]
    x_min, y_min, cell = (group.attributes.pop(name) for name in ("x_min", "y_min", "cell"))
    ny, nx = permittivity.shape
    return Image(Grid(x_min, y_min, cell, (nx, ny)), permittivity, conductivity)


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
            **{name: variables[name] for name in ("misfit", "noise", "measured", "predicted")},
            mask=variables["mask"].astype(bool),
            likely_false=bool(attributes.pop("likely_false")),
            warnings=tuple(json.loads(attributes.pop("warnings"))),
        )
    return Record(
        **vars(image),
        frequencies=variables["frequency"],
        background=variables["background"],
        cost=variables["cost"],
        history={
            name.removeprefix(HISTORY): values
            for name, values in variables.items()
            if name.startswith(HISTORY)
        },
        stage=variables["stage"],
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


def write_mat(result: Record, path: Path) -> None:
    group = to_group(result)
    versions = {"format_version": NEWEST_VERSION, "package_version": __version__}
    arrays.write_mat(group.variables | versions | {"attributes": group.attributes}, path)


WRITERS = {".nc": write_netcdf, ".mat": write_mat}
