"""The self-calibration in a result file."""

import json
from typing import Any

from jaxccsi.io.backgrounds import background_of
from jaxccsi.io.netcdf import Group
from jaxccsi.physics.ports.fit import PortFit
from jaxccsi.scene.materials import split_permittivity

DIMENSIONS = {
    "frequencies": ("port_frequency",),
    "sending": ("port_frequency", "source"),
    "sensing": ("port_frequency", "receiver"),
    "stated": ("antenna", "axis"),
    "positions": ("antenna", "axis"),
    "misfit_before": ("port_frequency",),
    "misfit": ("port_frequency",),
}
TEXTS = ("findings", "doubts", "swaps")


def store(ports: PortFit, group: Group) -> None:
    for name, dimensions in DIMENSIONS.items():
        group.add(f"ports_{name}", getattr(ports, name), *dimensions)
    group.attributes |= {f"ports_{name}": json.dumps(getattr(ports, name)) for name in TEXTS}
    group.attributes["ports_error"] = ports.error
    group.attributes["ports_antenna_model"] = ports.antenna_model
    if ports.liquid:
        group.add("ports_liquid", ports.liquid.relative(ports.frequencies), "port_frequency")


def fetch(group: Group) -> PortFit | None:
    if "ports_sending" not in group.variables:
        return None
    members: dict[str, Any] = {
        n: group.arranged(f"ports_{n}", *own) for n, own in DIMENSIONS.items()
    }
    members |= {name: tuple(json.loads(group.attributes.pop(f"ports_{name}"))) for name in TEXTS}
    if "ports_liquid" in group.variables:
        band = members["frequencies"]
        layers = split_permittivity(group.arranged("ports_liquid", "port_frequency"), band)
        members["liquid"] = background_of(band, *layers)
    members["antenna_model"] = group.attributes.pop("ports_antenna_model", "line")
    return PortFit(error=group.attributes.pop("ports_error"), **members)
