"""Seeded faults of a working day, for any scan with a total field."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import jaxccsi as cs

Fault = Callable[[cs.Measurements, np.random.Generator], np.ndarray]  # to the faulty total field


def _drifted(data: cs.Measurements, degrees: np.ndarray, percent: np.ndarray) -> np.ndarray:
    """The phase in proportion to the frequency, as a change of length gives it."""
    shares = (data.frequencies / np.median(data.frequencies))[:, None, None]
    return data.total * (1 + percent / 100) * np.exp(1j * np.radians(degrees) * shares)


def drift(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    return _drifted(data, rng.choice([-1, 1]) * rng.uniform(0.3, 3), rng.normal(0, 0.5))


def port_drift(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    _, sources, receivers = data.mask.shape
    both = rng.normal(size=(2, sources, 1)) + rng.normal(size=(2, 1, receivers))
    return _drifted(data, *(rng.uniform(0.2, 0.8) * both))


def loose_cable(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    port = _one(data, rng, axis=rng.integers(1, 3))
    return _drifted(data, rng.uniform(5, 60) * port, -rng.uniform(5, 40) * port)


def wrong_sign(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    return np.where(_one(data, rng, axis=1), -data.total, data.total)


def dead_port(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    port = _one(data, rng, axis=rng.integers(1, 3))
    return np.where(port, _noise(data.scattered, rng) / 100, data.total)


def glitches(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    shape = data.mask.shape
    return data.total * np.where(rng.random(shape) < 0.015, rng.choice([-1, 1e-3, 3], shape), 1)


def jammed(data: cs.Measurements, rng: np.random.Generator) -> np.ndarray:
    return np.where(_one(data, rng, axis=0), _noise(data.total, rng), data.total)


FAULTS: list[Fault] = [drift, port_drift, loose_cable, wrong_sign, dead_port, glitches, jammed]


def spoiled(data: cs.Measurements, fault: Fault, seed: int) -> cs.Measurements:
    total = fault(data, np.random.default_rng(seed))
    return replace(data, scattered=total - (0 if data.incident is None else data.incident))


def _one(data: cs.Measurements, rng: np.random.Generator, axis: int) -> np.ndarray:
    return np.indices(data.mask.shape)[axis] == rng.integers(data.mask.shape[axis])


def _noise(like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, *like.shape))
    return (real + 1j * imaginary) * np.sqrt(np.mean(np.abs(like) ** 2) / 2)
