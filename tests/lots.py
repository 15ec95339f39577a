"""Fault-free scans drawn by lot, for the steps that must leave them alone."""

import numpy as np
from hypothesis import strategies

import jaxccsi as cs

seeds = strategies.integers(0, 2**31)


def random_scan(seed, points, ports=None):
    """Noisy data, and the exact ones: of a rod in a tank, or of one in air that may ring."""
    rng = np.random.default_rng(seed)
    host = cs.Medium(rng.uniform(15, 45), 0.3) if rng.random() < 0.5 else cs.Medium()
    wavelength = host.wavelength(1e9)
    ratio = rng.uniform(0.5, 1.6) if host.conductivity else rng.uniform(1.5, 9)
    body = cs.Medium(ratio * host.permittivity, rng.uniform(0, 2) * host.conductivity)
    disk = cs.Disk(wavelength * rng.uniform(-0.4, 0.4, 2), wavelength * rng.uniform(0.1, 0.4), body)
    ring = cs.ring(ports or rng.choice([8, 12, 16]), wavelength * rng.uniform(1.3, 2))
    band = np.linspace(rng.uniform(4e8, 8e8), rng.uniform(11e8, 15e8), points)
    exact = cs.exact_cylinder(disk, cs.experiment(band, ring, ring, background=host))
    return cs.add_noise(exact, rng.choice([10, 20, 30, 50]), seed), exact
