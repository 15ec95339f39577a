"""Radar traces between two boreholes, by finite differences in time: no code of the package's."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxccsi as cs

LIGHT, PERMITTIVITY = 299_792_458.0, 8.8541878188e-12
ABSORBING, MARGIN = 16, 0.7  # cells of Berenger's layer; metres of ground before it


def traces(
    site: cs.Phantom, sources: np.ndarray, receivers: np.ndarray, peak: float, cell: float = 0.04
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and Ey from vertical dipoles that carry a Ricker pulse with its ``peak`` in Hz."""
    antennas = np.vstack([sources, receivers])
    low = antennas.min(axis=0) - (ABSORBING + round(MARGIN / cell)) * cell
    nx, ny = np.ceil((np.ptp(antennas, axis=0) + 2 * (antennas.min(axis=0) - low)) / cell).astype(
        int
    )
    ground = site.background.permittivity
    step = 0.65 * cell * np.sqrt(min(ground, *(s.medium.permittivity for s in site.shapes))) / LIGHT
    times = step * np.arange(
        round((np.ptp(antennas[:, 0]) * 4 * ground**0.5 / LIGHT + 3 / peak) / step)
    )

    def damping(count: int, shift: float) -> np.ndarray:
        depth = np.abs(np.arange(count) + shift - count / 2) - count / 2 + ABSORBING
        return 1.2 * LIGHT / ground**0.5 / cell * (depth.clip(min=0) / ABSORBING) ** 3

    def factors(rate: np.ndarray, gain: np.ndarray | float) -> list[np.ndarray]:
        both = (1 - rate * step / 2, gain * LIGHT * step / cell + 0 * rate)
        return [(own / (1 + rate * step / 2)).astype(np.float32) for own in both]

    def electric(shift: tuple[float, float], rate: np.ndarray) -> list[np.ndarray]:
        image = site.image(cs.Grid(*(low + cell * np.subtract(shift, 0.5)), cell, (nx, ny)))
        permittivity = image.permittivity.T
        return factors(rate + image.conductivity.T / PERMITTIVITY / permittivity, 1 / permittivity)

    def spread(points: np.ndarray) -> np.ndarray:
        """Bilinear weights on Ey, which lies at (i, j + 1/2)."""
        x, y = ((points - low) / cell - (0, 0.5)).T[..., None]
        along = (1 - np.abs(own - np.arange(n)).clip(max=1) for own, n in ((x, nx), (y, ny)))
        return np.einsum("ax,ay->axy", *along).astype(np.float32)

    x_keep, x_gain = electric((0.5, 0), damping(ny, 0)[None])
    y_keep, y_gain = electric((0, 0.5), damping(nx, 0)[:, None])
    split = factors(damping(nx, 0.5)[:, None], 1.0), factors(damping(ny, 0.5)[None], 1.0)
    ex, ey, *hz = np.zeros((4, len(sources), nx, ny), np.float32)
    feed, probe, recorded = y_gain * spread(sources), spread(receivers), []
    fed, probed = feed.nonzero(), probe.any(axis=0)
    for phase in (np.pi * (peak * times - 1.3)) ** 2:
        hz[0] = split[0][0] * hz[0] - split[0][1] * (np.roll(ey, -1, 1) - ey)
        hz[1] = split[1][0] * hz[1] + split[1][1] * (np.roll(ex, -1, 2) - ex)
        whole = hz[0] + hz[1]
        ex = x_keep * ex + x_gain * (whole - np.roll(whole, 1, 2))
        ey = y_keep * ey - y_gain * (whole - np.roll(whole, 1, 1))
        ey[fed] -= feed[fed] * (1 - 2 * phase) * np.exp(-phase)
        recorded.append(ey[:, probed] @ probe[:, probed].T)
    return times, np.array(recorded)


def random_site(seed: int) -> tuple[cs.Phantom, cs.Measurements]:
    """Two or three bodies, above and below the ground's permittivity, with 1 % of noise."""
    rng = np.random.default_rng(seed)
    ground, width = cs.Medium(rng.uniform(5, 10), rng.uniform(0.001, 0.004)), rng.uniform(2.5, 3.5)
    depths, bodies = rng.permutation(np.linspace(1.9, 4.3, rng.integers(2, 4))), []
    for depth, sign in zip(depths, (1, -1, 1), strict=False):
        medium = cs.Medium(
            ground.permittivity * rng.uniform(1.25, 1.6) ** sign, ground.conductivity
        )
        centre, radii = (width * rng.uniform(0.35, 0.65), depth), rng.uniform(0.35, 0.6, 2)
        bodies.append(cs.Ellipse(centre, tuple(radii), medium, rng.uniform(0, 180)))
    site = cs.Phantom(bodies, ground)
    ends = {"tx_m": cs.line(10, (0, 1), (0, 5.5)), "rx_m": cs.line(31, (width, 1), (width, 5.5))}
    times, total = traces(site, *ends.values(), rng.uniform(70e6, 120e6))
    total += 0.01 * np.abs(total).max() * rng.normal(size=total.shape)
    dipoles = {"source_type": "dipole", "tx_direction": (0, 1), "rx_direction": (0, 1)}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savez(path := Path(folder, "site.npz"), time_s=times, total=total, **ends, **dipoles)
        return site, cs.read(path, background=ground)
