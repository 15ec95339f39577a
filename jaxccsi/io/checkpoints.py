"""A checkpoint is a result file with one more group per loop that the run has entered."""

import json
from pathlib import Path

from jaxccsi.errors import InputError
from jaxccsi.io import netcdf, results
from jaxccsi.io.files import reading, replacing
from jaxccsi.result import Result
from jaxccsi.solvers.leg import Leg


def write(result: Result, legs: list[Leg], path: Path) -> None:
    root = results.to_group(result)
    for index, leg in enumerate(legs):
        group = netcdf.Group() if leg.image is None else results.image_to_group(leg.image)
        group.attributes |= {
            "label": leg.label,
            "names": json.dumps(leg.names),
            "reason": leg.reason,
        }
        group.add("records", leg.records)
        for number, leaf in enumerate(leg.state):
            group.add(f"state{number}", leaf)
        root.groups[f"leg{index}"] = group
    with replacing(path, overwrite=True) as scratch:
        netcdf.write(root, "checkpoint", scratch)


def read(path: Path) -> tuple[Result, list[Leg]]:
    with reading(path, "checkpoint"):
        root = netcdf.read(path, groups=True)
        if root.attributes.get("kind") != "checkpoint":
            raise InputError(
                "It is not a checkpoint. Resume from the checkpoint that the run wrote."
            )
        legs = [_leg(root.groups[f"leg{i}"]) for i in range(len(root.groups))]
        return results.from_group(root), legs


def _leg(group: netcdf.Group) -> Leg:
    attributes, variables = group.attributes, group.variables
    image = results.image_from_group(group) if "permittivity" in variables else None
    count = sum(name.startswith("state") for name in variables)
    state = [variables[f"state{i}"] for i in range(count)]
    names = json.loads(attributes["names"])
    return Leg(attributes["label"], names, variables["records"], attributes["reason"], image, state)
