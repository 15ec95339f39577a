"""The flaws of a real instrument, for simulations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxccsi.core.errors import InputError
from jaxccsi.physics.stations import Stations
from jaxccsi.scene.measurements import Measurements

CABLE_DELAY = 4e-9  # of each port; only its spread matters
LEAKAGE = 1e-4  # what a dead port still passes


@dataclass(frozen=True)
class Flaws:
    """How a real array departs from its drawing. Spreads are standard deviations.

    The defaults are those of a fair laboratory tank.

    Args:
        gain: The spread of the ports' gains in dB, apart for sending and receiving.
        delay: Likewise, of their cables' delays in s.
        position: How far each antenna stands from its stated position, in m.
        radius: How much further from the array's centre they all radiate, in m.
        dead: The numbers, from 1, of antennas that pass next to nothing.
        seed: The same seed gives the same instrument.

    Examples:
        >>> import jaxccsi as cs
        >>> drawn = cs.experiment([1e9], cs.ring(8, 0.1), cs.ring(8, 0.1))
        >>> built = Flaws(position=0, radius=-0.01).displace(drawn)
        >>> built.receivers[0].round(9)
        array([0.09, 0.  ])
    """

    gain: float = 1.5
    delay: float = 0.15e-9
    position: float = 1e-3
    radius: float = 0.0
    dead: Sequence[int] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        if not all(
            0 <= value < np.inf for value in (self.gain, self.delay, self.position, self.seed)
        ):
            raise InputError(f"The spreads and the seed of {self} must be at least 0.")

    def displace(self, experiment: Measurements) -> Measurements:
        """The experiment with its antennas where they really radiate from."""
        stations = Stations.of(experiment)
        errors = np.random.default_rng([self.seed, 0]).normal(size=stations.positions.shape)
        shifts = self.position * errors / np.sqrt(experiment.dimension)
        return stations.moved(experiment, shifts + self.radius * stations.outward)

    def distort(self, data: Measurements, stated: Measurements) -> Measurements:
        """What the analyser records of ``data``, with the antennas listed as in ``stated``."""
        stations, rng = Stations.of(stated), np.random.default_rng([self.seed, 1])
        if not set(self.dead) <= set(range(1, len(stations.positions) + 1)):
            raise InputError(
                f"Number dead ports from 1 to {len(stations.positions)}, not {self.dead}."
            )
        gains = []
        for index in (stations.sending, stations.sensing):
            sizes = 10 ** (rng.normal(0, self.gain, len(index)) / 20)
            sizes[np.isin(index + 1, self.dead)] = LEAKAGE
            delays = rng.normal(CABLE_DELAY * bool(self.delay), self.delay, len(index))
            gains.append(sizes * np.exp(-2j * np.pi * np.outer(data.frequencies, delays)))
        factors = gains[0][:, :, None] * gains[1][:, None]
        return replace(
            data,
            transmitters=stated.transmitters,
            receivers=stated.receivers,
            receiver_directions=stated.receiver_directions,
            scattered=factors * data.scattered,
            incident=None if data.incident is None else factors * data.incident,
        )
