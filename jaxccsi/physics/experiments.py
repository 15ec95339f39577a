"""Set-ups to simulate, and noise for their data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.measurements import Measurements


def experiment(
    frequencies: ArrayLike,
    transmitters: ArrayLike,
    receivers: ArrayLike,
    polarization: str = "tm",
    *,
    gap: float = 0.0,
    **options: Any,
) -> Measurements:
    """The measurements of an empty chamber with unit sources.

    Receivers less than ``gap`` degrees from a source, seen from the centre of the array, are left
    out for it, as is one at the source itself. ``options`` go to ``Measurements``.

    Args:
        frequencies: In Hz.
        transmitters, receivers: Positions in m, as (x, y) or (x, y, z) rows.
        polarization: ``"tm"`` or ``"te"``; ignored in 3-D.

    Examples:
        >>> from jaxccsi import ring
        >>> int(experiment([1e8], ring(12, 3.0), ring(72, 3.0), gap=60).mask[0, 0].sum())
        49
    """
    positions = [np.atleast_2d(np.asarray(points, float)) for points in (transmitters, receivers)]
    zeros = np.zeros((np.size(frequencies), *map(len, positions)), complex)
    empty = Measurements(
        np.ravel(frequencies), positions[0], positions[1], zeros, polarization, **options
    )
    mask = empty.mask & (empty.angles >= gap - 1e-6) & ~empty.coincident
    return replace(empty, incident=direct_field(empty), mask=mask)


def add_noise(data: Measurements, snr: float, seed: int = 0) -> Measurements:
    """Add complex Gaussian noise n, ``snr`` dB below the scattered field at each frequency.

    As in the paper, the total field gets +n/2 and the incident field −n/2.

    Args:
        data: The measurements.
        seed: The same gives the same noise.
    """
    if np.isnan(snr) or seed < 0:
        raise InputError(f"Give the SNR in dB and a seed of at least 0, not {snr} and {seed}.")
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *data.mask.shape))
    noise = (real + 1j * imaginary) * data.mask
    signal, size = (np.linalg.norm(x, axis=(1, 2), keepdims=True) for x in (data.scattered, noise))
    noise *= 10 ** (-snr / 20) * signal / np.where(size > 0, size, 1)
    incident = None if data.incident is None else data.incident - noise / 2
    return replace(data, scattered=data.scattered + noise, incident=incident)
