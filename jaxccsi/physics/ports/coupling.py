"""Remove the echoes between antennas, by going from S-parameters to Z-parameters.

A matched antenna scatters as much as it receives. An open one hardly does, and Z-parameters are
those of open ports. They need a calibrated analyser, and every pair and reflection.
"""

from dataclasses import replace

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.physics.stations import partners
from jaxccsi.scene.measurements import Measurements


def is_whole_network(data: Measurements) -> bool:
    """Whether the data hold all the S-parameters of a passive network."""
    if data.reflections is None or data.incident is None or not data.reflections.all():
        return False
    if sorted(partners(data)) != list(range(len(data.receivers))):
        return False
    largest = max(np.abs(data.reflections).max(), np.abs(data.incident).max())
    return bool((data.mask | data.coincident).all() and largest < 1)


def with_model(data: Measurements, model: str) -> Measurements:
    """The data as antennas of that ``model`` that do not couple would have given them."""
    if model != "coupled":
        return replace(data, antenna_model=model)
    if not is_whole_network(data):
        raise InputError(
            "The antenna model coupled needs the S-parameters of every pair of ports, with every "
            "reflection, from a calibrated analyser. Measure them, or use the model short-dipole."
        )
    assert data.reflections is not None
    ports = np.eye(len(data.receivers))[partners(data)]
    matrices = np.array([data.total, data.incident]) * (1 - ports)
    matrices = (matrices + data.reflections[..., None] * ports) @ ports.T
    # Z/Z₀ = 2 (I − S)⁻¹ − I, of which the identity lies on the diagonal alone.
    total, incident = np.linalg.inv(np.eye(len(ports)) - matrices) @ ports
    fields = {"scattered": total - incident, "incident": incident, "reflections": None}
    return replace(data, antenna_model="short-dipole", mask=data.mask & (ports == 0), **fields)
