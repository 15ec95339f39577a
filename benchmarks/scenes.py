"""Seeded scenes and their data. The defaults were developed on seeds that no table reports."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import jaxccsi as cs

SPHERES = {  # those of the 3-D reference data
    "pair": cs.Phantom([cs.Sphere((x, 0, 0), 0.025, cs.Medium(2.6)) for x in (-0.026, 0.026)]),
    "helmet": cs.Phantom(
        [
            cs.Sphere((-0.012, 0.004, 0), 0.040, cs.Medium(13, 0.1)),
            cs.Sphere((-0.012, 0.004, 0), 0.028, cs.Medium(42, 0.7)),
            cs.Sphere((0.040, -0.018, 0.022), 0.015, cs.Medium(55, 1.1)),
        ],
        cs.Medium(23, 0.2),
    ),
}


def random_shapes(rng: np.random.Generator, lightest: float = 1.3) -> cs.Phantom:
    """One to four, of a permittivity up to 12."""
    shapes = []
    for _ in range(rng.integers(1, 5)):
        centre, size = tuple(rng.uniform(-0.45, 0.45, 2)), rng.uniform(0.15, 0.4)
        medium = cs.Medium(np.exp(rng.uniform(*np.log([lightest, 12]))), rng.uniform(0, 0.008))
        corners = cs.ring(rng.integers(3, 7), 1.2 * size, rng.uniform(0, 360), centre)
        options = (
            cs.Disk(centre, size, medium),
            cs.Ring(centre, size / 2, size, medium),
            cs.Rectangle(centre, (2 * size, size), medium, rng.uniform(0, 180)),
            cs.Polygon(corners.tolist(), medium),
        )
        shapes.append(options[rng.integers(4)])
    return cs.Phantom(shapes)


def random_phantom(seed: int, lightest: float = 1.3) -> tuple[cs.Phantom, cs.Measurements]:
    """At three frequencies from 0.1 to 0.5 GHz and 15 to 35 dB, in TM or TE."""
    rng = np.random.default_rng(seed)
    phantom, frequencies = random_shapes(rng, lightest), 1e8 * (rng.integers(1, 4) + np.arange(3))
    setup = cs.experiment(
        frequencies, cs.ring(12, 3.0), cs.ring(72, 3.0), ("tm", "te")[seed % 2], gap=60
    )
    data = cs.measure(phantom, setup, phantom.grid(frequencies[-1], 16))
    return phantom, cs.add_noise(data, rng.uniform(15, 35), seed)


def dense_phantom(seed: int) -> tuple[cs.Phantom, cs.Measurements]:
    """Further such scenes, in TM and of permittivity 5 or more, where a first start often fails."""
    return random_phantom(2 * seed + 1000, lightest=5)


def small_austria(permittivity: float) -> tuple[cs.Phantom, cs.Measurements]:
    """Austria at half size and without loss, in TM at 0.3 to 0.5 GHz and 20 dB."""
    medium = cs.Medium(permittivity)
    disks = [cs.Disk((x, 0.3), 0.1, medium) for x in (-0.15, 0.15)]
    phantom = cs.Phantom([*disks, cs.Ring((0.0, -0.1), 0.15, 0.3, medium)])
    setup = cs.experiment([3e8, 4e8, 5e8], cs.ring(12, 3.0), cs.ring(72, 3.0), gap=60)
    return phantom, cs.add_noise(cs.measure(phantom, setup, phantom.grid(5e8)), 20)


def austria_at_one_frequency(permittivity: float) -> tuple[cs.Phantom, cs.Measurements]:
    """The usual test of learned methods: 400 MHz, 16 sources, 32 receivers and 5 % of noise."""
    shapes = cs.Phantom.named("austria1").shapes
    phantom = cs.Phantom([replace(shape, medium=cs.Medium(permittivity)) for shape in shapes])
    setup = cs.experiment([4e8], cs.ring(16, 3.0), cs.ring(32, 3.0))
    return phantom, cs.add_noise(cs.measure(phantom, setup, phantom.grid(4e8)), 26)


LIQUIDS = (
    cs.Debye(5, 72, 9e-12, 0.6),
    cs.Debye(6, 38, 1.4e-10, 0.06),
    cs.Debye(5, 20, 2e-11, 0.15),
)
BANDS = ((0.8, 1.0, 1.2), (0.7, 0.95, 1.2, 1.45, 1.7), (0.5, 0.7, 0.9, 1.1))  # GHz, by liquid
_CIRCLE = np.exp(2j * np.pi * np.arange(60) / 60)
FIGURES = (  # a rectangle, a pentagon, a triangle with cut tips, a waist and a bean
    1.1 * _CIRCLE[[7, 23, 37, 53]],
    1.1 * _CIRCLE[::12],
    1.1 * _CIRCLE[[2, 18, 22, 38, 42, 58]],
    _CIRCLE * (0.85 + 0.25 * (_CIRCLE**2).real),
    _CIRCLE * (1 - 0.45 * np.exp(-8 * np.abs(_CIRCLE - 1j) ** 2)),
)


def random_tank(
    seed: int, kind: str = "round", gain: float = cs.Flaws.gain
) -> tuple[cs.Phantom, cs.Measurements]:
    """A body with inclusions, among 16 to 32 flawed ports in a dispersive liquid, at 30 to 40 dB.

    Every third tank has a metal wall, and every fourth is TE. The body is ``"round"``, of ellipses;
    ``"shaped"``, with corners and waists; or ``"graded"``, with a material that varies smoothly.
    """
    rng, liquid = np.random.default_rng(seed), seed % 3

    def tissue(is_wet: bool) -> cs.Debye:
        water = rng.uniform(0.6, 1.0) if is_wet else rng.uniform(0.05, 0.2)
        return cs.Debye(3 + 17 * water, 2 + 40 * water, rng.uniform(1.4e-11, 3e-11), 0.9 * water)

    radius = rng.uniform(0.07, 0.095) + 0.02 * (liquid == 2)
    size, centre, turn = (
        radius * rng.uniform(0.4, 0.7),
        rng.uniform(-4e-3, 4e-3, 2),
        rng.uniform(0, 180),
    )
    radii, is_wet = size * np.array([1, rng.uniform(0.75, 1)]), bool(rng.random() < 0.6)
    shapes = [cs.Ellipse(centre, radii, tissue(False), turn)]
    if is_wet:  # beneath a layer of fat or bone
        shapes.append(cs.Ellipse(centre, radii - rng.uniform(3e-3, 8e-3), tissue(True), turn))
    for _ in range(rng.integers(1, 4)):
        place, own = centre + size * rng.uniform(-0.35, 0.35, 2), size * rng.uniform(0.13, 0.3, 2)
        shapes.append(cs.Ellipse(place, own, tissue(not is_wet), rng.uniform(0, 180)))
    band, body = 1e9 * np.array(BANDS[liquid]), 1 + is_wet
    if kind == "shaped":
        outer, *inner = rng.integers(len(FIGURES), size=4)
        figures = [outer] * body + inner
        shapes = [_shaped(own, FIGURES[n]) for own, n in zip(shapes, figures, strict=False)]
    elif kind == "graded":
        shapes = [*shapes[: body - 1], *_graded(*shapes[body - 1 : body + 1], band)]
    phantom = cs.Phantom(shapes, LIQUIDS[liquid])
    ports, wall = cs.ring(rng.choice([16, 24, 32]), radius), 1.2 * radius if liquid == 2 else None
    setup = cs.experiment(
        band,
        ports,
        ports,
        "te" if seed % 4 == 3 else "tm",
        background=LIQUIDS[liquid],
        enclosure=wall,
    )
    flaws = cs.Flaws(gain, seed=seed)
    data = cs.measure(phantom, setup, cs.Grid.covering(phantom.extent, size / 40), flaws=flaws)
    return phantom, cs.add_noise(data, rng.uniform(30, 40), seed)


def _shaped(ellipse: cs.Ellipse, figure: np.ndarray) -> cs.Polygon:
    stretched = ellipse.radii[0] * figure.real + 1j * ellipse.radii[1] * figure.imag
    points = complex(*ellipse.centre) + stretched * np.exp(1j * np.radians(ellipse.angle))
    return cs.Polygon(np.column_stack([points.real, points.imag]).tolist(), ellipse.medium)


def _graded(body: cs.Ellipse, core: cs.Ellipse, band: np.ndarray) -> Iterator[cs.Ellipse]:
    """From the body's material to the core's, in steps far finer than a cell."""
    for share in np.linspace(0, 0.97, 32):
        blend = np.sin(share * np.pi / 2) ** 2
        ends = (own.medium.relative(band) for own in (body, core))
        relative = (1 - blend) * next(ends) + blend * next(ends)
        medium = cs.Tabulated(band, relative.real, -relative.imag * 2 * np.pi * band * 8.854e-12)
        centre = (1 - share) * body.centre + share * core.centre
        yield cs.Ellipse(centre, (1 - share) * body.radii, medium, body.angle)


def plastic_in_brine() -> tuple[cs.Phantom, cs.Measurements]:
    """At 0.8 and 1 GHz and 30 dB, by the exact series. A very dense patch mimics it."""
    brine, ports = cs.Medium(75, 0.6), cs.ring(16, 0.075)
    body = cs.Disk((0, 0), 0.03, cs.Medium(3, 0.05))
    data = cs.exact_cylinder(body, cs.experiment([8e8, 1e9], ports, ports, background=brine))
    return cs.Phantom([body], brine), cs.add_noise(data, 30)


def wet_cylinder() -> tuple[cs.Phantom, cs.Measurements]:
    """In air, at 0.1 to 0.3 GHz and 30 dB, by the exact series. At the lowest it conducts well."""
    body = cs.Disk((0.05, 0), 0.2, cs.Medium(12, 0.1))
    setup = cs.experiment([1e8, 2e8, 3e8], cs.ring(12, 3.0), cs.ring(72, 3.0), gap=60)
    return cs.Phantom([body]), cs.add_noise(cs.exact_cylinder(body, setup), 30)


def three_cylinders(polarization: str) -> tuple[cs.Phantom, cs.Measurements]:
    """Permittivities of 7 to 11, at 0.2 to 0.4 GHz and 30 dB."""
    rows = ((-0.3, 0.25), 0.22, 7.0), ((0.3, 0.2), 0.18, 9.0), ((0.0, -0.3), 0.2, 11.0)
    phantom = cs.Phantom(
        [cs.Disk(at, radius, cs.Medium(value, 0.003)) for at, radius, value in rows]
    )
    setup = cs.experiment([2e8, 3e8, 4e8], cs.ring(12, 3.0), cs.ring(72, 3.0), polarization, gap=60)
    return phantom, cs.add_noise(cs.measure(phantom, setup, phantom.grid(4e8, 20)), 30)


def metal_beside_foam(polarization: str) -> tuple[None, cs.Measurements]:
    """At 2 to 8 GHz and 25 dB. No data fix the values of metal, so there is no truth."""
    foam, rod = cs.Medium(1.4), cs.Medium(1, 30)
    phantom = cs.Phantom([cs.Disk((0.015, 0), 0.035, foam), cs.Disk((-0.04, 0.01), 0.015, rod)])
    band, ends = [2e9, 3e9, 5e9, 8e9], (cs.ring(12, 1.5), cs.ring(72, 1.5))
    setup = cs.experiment(band, *ends, polarization, gap=60)
    data = cs.measure(phantom, setup, cs.Grid.covering(phantom.extent, 5e-4))
    return None, cs.add_noise(data, 25)


def few_data(
    seed: int, counts: tuple[int, ...] = (2, 3, 4, 6, 8, 12, 16, 16, 12)
) -> tuple[cs.Phantom, cs.Measurements]:
    """One to three mild cylinders, among 2 to 16 antennas, all round or on one side.

    There are one or three frequencies from 1.5 to 4 GHz, at 25 to 40 dB. Every eighth is TE.
    """
    rng, count = np.random.default_rng(seed), counts[seed % len(counts)]
    shapes = [
        cs.Disk(rng.uniform(-0.045, 0.045, 2), rng.uniform(0.015, 0.035), cs.Medium(permittivity))
        for permittivity in rng.uniform(1.3, 3, rng.integers(1, 4))
    ]
    band = rng.uniform(1.5e9, 2e9) + 1e9 * np.arange(rng.choice([1, 3, 3]))
    arc = rng.choice([360, 360, 360, 180, 120, 70])
    angles = np.radians(rng.uniform(0, 360) + arc * np.arange(count) / count)
    ports, phantom = 0.3 * np.column_stack([np.cos(angles), np.sin(angles)]), cs.Phantom(shapes)
    setup = cs.experiment(band, ports, ports, "te" if seed % 8 == 7 else "tm")
    data = cs.measure(phantom, setup, phantom.grid(band[-1], 20))
    return phantom, cs.add_noise(data, rng.uniform(25, 40), seed)


def few_data_to_locate(seed: int) -> tuple[cs.Phantom, cs.Measurements]:
    """Further such scenes, among 4 to 16 antennas, for which no domain is given."""
    return few_data(seed + 100, (4, 5, 6, 7, 8, 10, 12, 14, 16))


def small_volume(seed: int) -> tuple[cs.Phantom, cs.Measurements]:
    """A ball among 24 dipoles at 3 GHz and 30 dB, by Mie's series."""
    rng, (positions, directions) = np.random.default_rng(seed), cs.dome(12, 0.15)
    medium = cs.Medium(rng.uniform(1.5, 3), rng.uniform(0, 0.05))
    ball = cs.Sphere(tuple(rng.uniform(-0.008, 0.008, 3)), rng.uniform(0.015, 0.02), medium)
    ends = {"transmitter_directions": directions, "receiver_directions": directions}
    data = cs.exact_sphere(ball, cs.experiment([3e9], positions, positions, **ends))
    return cs.Phantom([ball]), cs.add_noise(data, 30, seed)


def coverage(result: cs.Result, phantom: cs.Phantom) -> float:
    """The share of the target's cells whose permittivity is within two deviations of the truth."""
    frequency = result.reference_frequency
    truth = phantom.image(result.grid, frequency)
    target = ~np.isclose(truth.relative(frequency), phantom.background.relative(frequency))
    return float(
        np.mean(
            (np.abs(result.permittivity - truth.permittivity) <= 2 * result.permittivity_std)[
                target
            ]
        )
    )
