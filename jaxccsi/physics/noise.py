"""Noise for simulated data."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from jaxccsi.core.errors import InputError, untraceable
from jaxccsi.scene.measurements import Measurements

Fields = Complex[Any, "*batch frequency source receiver"]
Data = TypeVar("Data")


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

    from jaxccsi.core import host

    like = jax.ShapeDtypeStruct(signal.shape, signal.dtype)
    if seed.shape == (2,) or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return jax.random.normal(seed, like.shape, like.dtype)
    return host.call(lambda own: _drawn(like, np.asarray(own)), like, seed)
