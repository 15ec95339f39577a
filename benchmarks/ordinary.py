"""Ordinary experiments drawn by lot, by the exact series. In each kind a false image can fit."""

from dataclasses import replace

import numpy as np

import jaxccsi as cs

Scene = tuple[cs.Phantom | None, cs.Measurements]
FREQUENCY = 1e9
WAVELENGTH = cs.Medium().wavelength(FREQUENCY)
METAL = cs.Medium(1, 300)
TANK = 0.08  # the radius of its ring of ports


def large(seed: int) -> Scene:
    """A disk about two wavelengths across, which holds one or two waves more than air would."""
    rng = np.random.default_rng(seed)
    width = rng.uniform(1.4, 2.6)
    index, centre = 1 + rng.uniform(1, 2.2) / width, _near_the_centre(rng, 0.25 * WAVELENGTH)
    layers = [cs.Disk(centre, width * WAVELENGTH / 2, cs.Medium(index**2))]
    if seed % 2:
        core = cs.Medium(1 + (index**2 - 1) * rng.uniform(0.4, 1.4))
        layers.append(cs.Disk(centre, width * WAVELENGTH / 5, core))
    return cs.Phantom(layers), _noisy(cs.exact_cylinder(layers, _in_air([1], 24)), rng)


def metal(seed: int) -> Scene:
    """A rod in air or in a tank. No data fix its values, so there is no truth."""
    rng = np.random.default_rng(seed)
    setup, size = (_tank(rng), 0.05) if seed % 2 else (_in_air([0.7, 1, 1.3], 16), WAVELENGTH)
    rod = cs.Disk(_near_the_centre(rng, 0.3 * size), size * rng.uniform(0.15, 0.35), METAL)
    return None, _noisy(cs.exact_cylinder(rod, setup), rng)


def sweep(seed: int) -> Scene:
    """A rod that rings, at 21 to 101 frequencies."""
    rng = np.random.default_rng(seed)
    rod = cs.Disk(
        _near_the_centre(rng, 0.2 * WAVELENGTH),
        WAVELENGTH * rng.uniform(0.2, 0.4),
        cs.Medium(rng.uniform(3, 9)),
    )
    ports, band = cs.ring(16, 4 * WAVELENGTH), np.linspace(0.4, 1.4, rng.integers(21, 102))
    setup = cs.experiment(FREQUENCY * band, ports, ports)
    return cs.Phantom([rod]), _noisy(cs.exact_cylinder(rod, setup), rng)


def wide(seed: int, radii: tuple[float, float] = (2, 4)) -> Scene:
    """Plane waves through a faint disk, each onto a line of receivers. Radii are in wavelengths."""
    rng, views = np.random.default_rng(seed), 12
    radius = WAVELENGTH * rng.uniform(*radii)
    medium = cs.Medium((1 + rng.uniform(0.1, 0.4) * WAVELENGTH / (2 * radius)) ** 2)
    disk = cs.Disk(_near_the_centre(rng, WAVELENGTH), radius, medium)
    ahead, line = cs.ring(views, 1.0), np.arange(-2 * radius, 2 * radius, WAVELENGTH / 2)
    across = ahead @ [[0, 1], [-1, 0]]
    receivers = 2.2 * radius * ahead[:, None] + line[:, None] * across[:, None]
    setup = cs.experiment([FREQUENCY], -100 * ahead, receivers.reshape(-1, 2), source_type="plane")
    own = np.eye(views, dtype=bool).repeat(len(line), axis=1)
    data = cs.exact_cylinder(disk, replace(setup, mask=own[None]))
    return cs.Phantom([disk]), _noisy(replace(data, convention_stated=True), rng)


def drift(seed: int) -> Scene:
    """A body in a tank, whose phase drifts by up to 2° between the two scans."""
    rng = np.random.default_rng(seed)
    truth, data = _body(rng, _tank(rng))
    total = data.total * np.exp(1j * np.radians(rng.uniform(0.5, 2)))
    return truth, _noisy(replace(data, scattered=total - data.incident), rng)


def warmed(seed: int, polarization: str = "tm") -> Scene:
    """The same, in a liquid whose permittivity falls by up to 3 % between the two scans."""
    rng = np.random.default_rng(seed)
    before = _tank(rng, polarization)
    liquid = before.background
    liquid = replace(liquid, permittivity=liquid.permittivity * rng.uniform(0.97, 0.995))
    after = cs.experiment(
        before.frequencies, before.transmitters, before.receivers, polarization, background=liquid
    )
    truth, data = _body(rng, after)
    return truth, _noisy(replace(before, scattered=data.total - before.incident), rng)


def rim(seed: int) -> Scene:
    """The same, with a thin rod just before or behind a port. The two hardly hear each other."""
    rng = np.random.default_rng(seed)
    truth, data = _body(rng, setup := _tank(rng))
    place = TANK + rng.uniform(0.01, 0.015) * (-1) ** seed, rng.uniform(-0.005, 0.005)
    rod = cs.Disk(place, 0.004, cs.Medium(setup.background.permittivity / 2, 0.1))
    scattered = data.scattered + cs.exact_cylinder(rod, setup).scattered
    truth = replace(truth, shapes=(*truth.shapes, rod))
    return truth, _noisy(replace(data, scattered=scattered), rng)


KINDS = large, metal, sweep, wide, drift, warmed, rim


def _in_air(band: list[float], sources: int) -> cs.Measurements:
    ends = cs.ring(sources, 6 * WAVELENGTH), cs.ring(48, 6.5 * WAVELENGTH, 3)
    return cs.experiment(FREQUENCY * np.array(band), *ends)


def _tank(rng: np.random.Generator, polarization: str = "tm") -> cs.Measurements:
    ports, liquid = (
        cs.ring(rng.choice([12, 16, 24]), TANK),
        cs.Medium(*rng.uniform((15, 0.1), (45, 0.5))),
    )
    band = FREQUENCY * np.array([0.75, 0.95, 1.15])
    return cs.experiment(band, ports, ports, polarization, background=liquid)


def _body(rng: np.random.Generator, setup: cs.Measurements) -> tuple[cs.Phantom, cs.Measurements]:
    permittivity = setup.background.permittivity * rng.uniform(1.25, 1.7) ** rng.choice([-1, 1])
    medium = cs.Medium(permittivity, rng.uniform(0.2, 0.9))
    body = cs.Disk(_near_the_centre(rng, 0.015), rng.uniform(0.016, 0.03), medium)
    return cs.Phantom([body], setup.background), cs.exact_cylinder(body, setup)


def _near_the_centre(rng: np.random.Generator, reach: float) -> tuple[float, float]:
    return tuple(rng.uniform(-reach, reach, 2).tolist())


def _noisy(data: cs.Measurements, rng: np.random.Generator) -> cs.Measurements:
    return cs.add_noise(data, rng.uniform(25, 45), int(rng.integers(2**31)))
