"""The flaws and the noise of a real instrument, for simulations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, untraceable
from jaxccsi.instrument.stations import Stations
from jaxccsi.scene.measurements import Measurements

CABLE_DELAY = 4e-9  # of each port; only its spread matters
LEAKAGE = 1e-4  # what a dead port still passes


Fields = Complex[Any, "*batch frequency source receiver"]
Data = TypeVar("Data")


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


def add_noise(data: Data, snr: ArrayLike, seed: Any = 0) -> Data:
    """Add complex Gaussian noise n, ``snr`` dB below the scattered field at each frequency.

    As in the paper, the total field of measurements gets +n/2 and the incident field −n/2.

    Args:
        data: Measurements, or an array such as ``problem.scattered``, as (..., frequency, source,
            receiver). Its zeros are the unmeasured pairs, and stay. With an array, all three
            arguments may be traced.
        snr: One number, or one per frequency.
        seed: A whole number, or for an array also a key of ``jax.random``. The same gives the same
            noise.

    Examples:
        >>> noisy = add_noise(np.ones((1, 4, 8)), snr=20)
        >>> round(float(np.linalg.norm(noisy - 1) / 32**0.5), 6)
        0.1
    """
    if isinstance(data, Measurements):
        with untraceable("Noise on Measurements", "Add it to an array, such as problem.scattered."):
            noise = _noise(np, data.scattered, data.mask, np.asarray(snr), int(seed))
        incident = None if data.incident is None else data.incident - noise / 2
        return replace(data, scattered=data.scattered + noise, incident=incident)
    import jax  # reading and writing files must not wait for it

    xp: Any = jax.numpy if any(isinstance(x, jax.Array) for x in (data, snr, seed)) else np
    if np.ndim(data) < 3:  # type: ignore[arg-type]
        raise InputError("Give add_noise Measurements, or a (frequency, source, receiver) array.")
    values = xp.asarray(data) + 0j
    return values + _noise(xp, values, values != 0, snr, seed).astype(values.dtype)


def _noise(xp: Any, signal: Fields, mask: Any, snr: Any, seed: Any) -> Fields:
    is_number = [isinstance(x, int | float | np.generic | np.ndarray) for x in (snr, seed)]
    if (is_number[0] and np.isnan(snr).any()) or (is_number[1] and seed < 0):
        raise InputError(f"Give the SNR in dB and a seed of at least 0, not {snr} and {seed}.")
    if np.shape(snr) not in ((), signal.shape[-3:-2], signal.shape[:-2]):
        raise InputError(f"Give one SNR, or one for each of the {signal.shape[-3]} frequencies.")
    noise = (_drawn(signal, seed) if is_number[1] else _drawn_in_jax(signal, seed)) * mask
    strength, size = (xp.linalg.norm(x, axis=(-2, -1), keepdims=True) for x in (signal, noise))
    level = xp.broadcast_to(10 ** (-xp.asarray(snr) / 20), signal.shape[:-2])[..., None, None]
    return noise * (level * strength / xp.where(size > 0, size, 1))


def _drawn(like: Any, seed: Any) -> Fields:
    real, imaginary = np.random.default_rng(int(seed)).normal(size=(2, *like.shape))
    return (real + 1j * imaginary).astype(like.dtype)


def _drawn_in_jax(signal: Fields, seed: Any) -> Fields:
    """A traced whole number gives the same noise as a plain one, so the host draws it."""
    import jax

    from jaxccsi.base import devices

    like = jax.ShapeDtypeStruct(signal.shape, signal.dtype)
    if seed.shape == (2,) or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return jax.random.normal(seed, like.shape, like.dtype)
    return devices.on_host(lambda number: _drawn(like, np.asarray(number)), like, seed)
