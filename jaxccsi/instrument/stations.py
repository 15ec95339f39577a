"""The places at which antennas stand, and the echoes between them.

A matched antenna scatters as much as it receives. An open one hardly does, and Z-parameters are
those of open ports. They need a calibrated analyser, and every pair and reflection.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxccsi.base.errors import InputError
from jaxccsi.physics.polarizations import PHYSICS
from jaxccsi.scene.layouts import Points, circle_centre
from jaxccsi.scene.measurements import Measurements

ROUGHLY_ROUND = 0.15  # of the array's half width, by which its radii may differ


class Stations(NamedTuple):
    positions: Points
    sending: Int[np.ndarray, " source"]  # each source's station
    sensing: Int[np.ndarray, " receiver"]
    centre: Float[np.ndarray, " axis"]

    @classmethod
    def of(cls, data: Measurements) -> Stations:
        """Numbered as the sources are, and then as the remaining receivers."""
        points = np.concatenate([data.transmitters, data.receivers])
        gaps = np.linalg.norm(points[:, None] - points, axis=-1)
        first, index = np.unique((gaps <= 1e-6 * gaps.max()).argmax(axis=1), return_inverse=True)
        sending, sensing = np.split(index, [len(data.transmitters)])
        return cls(points[first], sending, sensing, middle(data))

    @property
    def radii(self) -> Float[np.ndarray, " station"]:
        return np.linalg.norm(self.positions - self.centre, axis=1)

    @property
    def outward(self) -> Points:
        return (self.positions - self.centre) / self.radii.clip(min=1e-300)[:, None]

    def name(self, station: int) -> str:
        """Its number with its position, since not every format numbers its ports."""
        return (
            f"{station + 1} at ({', '.join(f'{1e3 * x:z.1f}' for x in self.positions[station])}) mm"
        )

    def moved(self, data: Measurements, shifts: Points) -> Measurements:
        """The antennas keep their directions."""
        positions, is_vector = self.positions + shifts, PHYSICS[data.polarization].is_vector
        return replace(
            data,
            transmitters=positions[self.sending],
            receivers=positions[self.sensing],
            receiver_directions=data.directions if is_vector else data.receiver_directions,
        )


def partners(data: Measurements) -> Int[np.ndarray, " source"]:
    """The receiver that is the same antenna as each source, or −1."""
    same = data.coincident
    if data.transmitter_directions is not None:
        same = same & (data.transmitter_directions @ data.directions.T > 1 - 1e-6)
    return np.where(same.any(axis=1), same.argmax(axis=1), -1)


def middle(data: Measurements) -> Float[np.ndarray, " axis"]:
    """The centre of an array that is only roughly round, or else of its box."""
    centre = circle_centre(data.antennas, ROUGHLY_ROUND)
    return data.centre if centre is None else centre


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
