"""A checkpoint is a result file with one more group per loop that the run has entered."""

import json
from pathlib import Path
from typing import NamedTuple

from jaxccsi.core.errors import InputError
from jaxccsi.core.files import reading, replacing
from jaxccsi.io import netcdf
from jaxccsi.io.netcdf import Group
from jaxccsi.io.versions import NEWEST_VERSION
from jaxccsi.results import histories, storage
from jaxccsi.results.leg import Cause, Leg, Stop
from jaxccsi.results.migrations import upgraded
from jaxccsi.results.record import Record

LEG = "leg"


class Checkpoint(NamedTuple):
    record: Record
    legs: list[Leg]
    version: int = NEWEST_VERSION  # of the file that it was read from


def write(checkpoint: Checkpoint, path: Path) -> None:
    root = storage.to_group(checkpoint.record)
    root.groups = {f"{LEG}{index}": _to_group(leg) for index, leg in enumerate(checkpoint.legs)}
    with replacing(path, overwrite=True) as scratch:
        netcdf.write(root, "checkpoint", scratch)


def read(path: Path) -> Checkpoint:
    with reading(path, "checkpoint"):
        root = netcdf.read(path, groups=(LEG, histories.PREFIX))
        if root.attributes.get("kind") != "checkpoint":
            raise InputError(
                "It is not a checkpoint. Resume from the checkpoint that the run wrote."
            )
        version, root = root.attributes["format_version"], upgraded(root)
        count = sum(name.startswith(LEG) for name in root.groups)
        legs = [_from_group(root.groups[f"{LEG}{index}"]) for index in range(count)]
        return Checkpoint(storage.from_group(root), legs, version)


def _to_group(leg: Leg) -> Group:
    group = Group() if leg.image is None else storage.image_to_group(leg.image)
    cause, reason = leg.stop or (Cause.UNFINISHED, "")
    group.attributes |= {
        "solver": leg.solver,
        "shape": json.dumps(leg.shape),
        "names": json.dumps(leg.names),
        "cause": cause.value,
        "reason": reason,
        "inherited": int(leg.inherited),
        "functions": json.dumps(leg.functions),
    }
    group.add("records", leg.records)
    for number, leaf in enumerate(leg.state):
        group.add(f"state{number}", leaf)
    return group


def _from_group(group: Group) -> Leg:
    attributes, variables = group.attributes, group.variables
    image = storage.image_from_group(group) if "permittivity" in variables else None
    count = sum(name.startswith("state") for name in variables)
    return Leg(
        attributes["solver"],
        tuple(json.loads(attributes["shape"])),
        json.loads(attributes["names"]),
        variables["records"],
        Stop(Cause(attributes["cause"]), attributes["reason"]) if image else None,
        image,
        [variables[f"state{i}"] for i in range(count)],
        bool(attributes["inherited"]),
        json.loads(attributes.get("functions", "null")),
    )
