"""A checkpoint is a result file with one more group per loop that the run has entered."""

import json
from pathlib import Path
from typing import NamedTuple

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import not_as_input, reading, replacing
from jaxccsi.base.version import NEWEST_VERSION
from jaxccsi.io import netcdf
from jaxccsi.io.netcdf import Group
from jaxccsi.run import storage
from jaxccsi.run.migrations import upgraded
from jaxccsi.run.record import Cause, Record, Segment, Stop

LEG = "leg"


class Checkpoint(NamedTuple):
    record: Record
    segments: list[Segment]
    version: int = NEWEST_VERSION  # of the file that it was read from


def write(checkpoint: Checkpoint, path: Path) -> None:
    root = storage.to_group(checkpoint.record)
    root.groups = {
        f"{LEG}{index}": _to_group(segment) for index, segment in enumerate(checkpoint.segments)
    }
    with replacing(path, overwrite=True) as scratch:
        netcdf.write(root, "checkpoint", scratch)


def read(path: Path) -> Checkpoint:
    with not_as_input(), reading(path, "checkpoint"):
        root = netcdf.read(path, groups=(LEG, storage.HISTORY_PREFIX))
        if root.attributes.get("kind") != "checkpoint":
            raise InputError(
                "It is not a checkpoint. Resume from the checkpoint that the run wrote."
            )
        version, root = root.attributes["format_version"], upgraded(root)
        count = sum(name.startswith(LEG) for name in root.groups)
        segments = [_from_group(root.groups[f"{LEG}{index}"]) for index in range(count)]
        return Checkpoint(storage.from_group(root), segments, version)


def _to_group(segment: Segment) -> Group:
    group = Group() if segment.image is None else storage.image_to_group(segment.image)
    cause, reason = segment.stop or (Cause.UNFINISHED, "")
    group.attributes |= {
        "solver": segment.solver,
        "shape": json.dumps(segment.shape),
        "names": json.dumps(segment.names),
        "cause": cause.value,
        "reason": reason,
        "inherited": int(segment.inherited),
        "functions": json.dumps(segment.functions),
    }
    group.add("records", segment.records)
    for number, leaf in enumerate(segment.state):
        group.add(f"state{number}", leaf)
    return group


def _from_group(group: Group) -> Segment:
    attributes, variables = group.attributes, group.variables
    image = storage.image_from_group(group) if "permittivity" in variables else None
    count = sum(name.startswith("state") for name in variables)
    return Segment(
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
