"""A checkpoint is a result file with one more group per loop that the run has entered."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxccsi.errors import InputError
from jaxccsi.io import netcdf, results
from jaxccsi.io.files import reading, replacing
from jaxccsi.phantoms import Image
from jaxccsi.result import Result


@dataclass
class Leg:
    """One loop of a run: its history, and its image once it is over or its state until then."""

    label: str
    names: list[str]
    records: Float[np.ndarray, "iteration name"]
    reason: str = ""
    image: Image | None = None
    state: list[np.ndarray] = field(default_factory=list)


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
        return results.from_group(root), [
            _leg(root.groups[f"leg{i}"]) for i in range(len(root.groups))
        ]


def _leg(group: netcdf.Group) -> Leg:
    attributes, variables = group.attributes, group.variables
    image = results.image_from_group(group) if "permittivity" in variables else None
    state = [
        variables[f"state{i}"] for i in range(sum(name.startswith("state") for name in variables))
    ]
    return Leg(
        attributes["label"],
        json.loads(attributes["names"]),
        variables["records"],
        attributes["reason"],
        image,
        state,
    )
