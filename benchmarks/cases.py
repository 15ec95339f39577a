"""The cases of the standing suite."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jaxccsi as cs
from benchmarks import boreholes, faults, ordinary, scenes
from benchmarks.tanks import TANKS

Scene = tuple[cs.Phantom | None, cs.Measurements]
# Develop on the first. A rule that was tuned on the others is no longer tested by them.
SEEDS = {"development": 0, "reported": 4000}
TWIN_BAND = [7e9, 8e9, 9e9, 10e9]


class Case(NamedTuple):
    group: str
    name: str
    make: Callable[[], Scene]  # the truth, if it is known, and the data
    is_quick: bool
    domain: tuple[float, ...] | None = None  # if the inversion is told it


def all_cases(data: Path | None, seeds: str) -> Iterator[Case]:
    """The seeded ones come first in each group."""
    for group, make, count, quick, domain in (
        ("air", scenes.random_phantom, 24, 4, None),
        ("dense", scenes.dense_phantom, 24, 2, None),
        ("tank", scenes.random_tank, 12, 2, None),
        ("ground", boreholes.random_site, 6, 0, None),
        ("volume", scenes.small_volume, 2, 1, (-0.035, 0.035) * 3),
        ("few", scenes.few_data, 64, 6, _square(0.1)),
        ("located", scenes.few_data_to_locate, 45, 3, None),
        *((kind.__name__, kind, 12, 1, None) for kind in ordinary.KINDS),
    ):
        for index, seed in enumerate(range(SEEDS[seeds], SEEDS[seeds] + count)):
            yield Case(group, f"{group}-{seed}", partial(make, seed), index < quick, domain)
    # Each scene once as it is, and then with a fault of each kind.
    for index, make in enumerate((scenes.random_tank, scenes.random_tank, scenes.random_phantom)):
        seed = SEEDS[seeds] + index
        for fault in (None, *faults.FAULTS):
            name = f"faulty-{seed}-{fault.__name__ if fault else 'sound'}"
            is_quick = index == 0 and fault in (faults.port_drift, faults.glitches)
            yield Case("faulty", name, partial(_with_fault, make, fault, seed), is_quick)
    yield Case("tank", "brine", scenes.plastic_in_brine, False)
    yield Case("tank", "graded", partial(scenes.random_tank, 42, "graded"), False)
    yield Case("tank", "uneven", partial(scenes.random_tank, 4, gain=6), False)
    yield Case("contrast", "wet", scenes.wet_cylinder, False)
    for value in (6, 7, 8, 9, 10, 11):
        make = partial(scenes.small_austria, value)
        yield Case("contrast", f"half-austria-{value}", make, value in (7, 9), _square(0.5))
    for value in (3, 3.5, 4):
        yield Case(
            "contrast", f"austria-{value}", partial(scenes.austria_at_one_frequency, value), False
        )
    for kind in ("tm", "te"):
        make = partial(scenes.three_cylinders, kind)
        yield Case("contrast", f"cylinders-{kind}", make, kind == "tm", _square(0.75))
        yield Case("contrast", f"metal-{kind}", partial(scenes.metal_beside_foam, kind), False)
    if data:
        yield from _from_files(data)


def _with_fault(make: Callable[[int], Scene], fault: faults.Fault | None, seed: int) -> Scene:
    truth, data = make(seed)
    return truth, faults.spoiled(data, fault, seed) if fault else data


def _from_files(data: Path) -> Iterator[Case]:
    def fresnel(name: str, truth: str | None, band: list[float] | None = None) -> Scene:
        (path,) = data.glob(f"fresnel/{name}.*")
        return truth and cs.Phantom.named(truth), cs.read(path).select(band)

    def tank(name: str) -> Scene:
        liquid = data / f"tanks/{name.split('_')[0]}_liquid.csv"
        options = {"background": liquid, "enclosure": 0.135 if "head" in name else None}
        return TANKS[name], cs.read(data / f"tanks/{name}.csv", polarization="tm", **options)

    def osmi() -> Scene:
        files = {"empty": data / "osmi/empty.s12p", "antennas": data / "osmi/ports.csv"}
        options = {"polarization": "tm", "background": cs.Medium(52, 0.55)}
        return None, cs.read(data / "osmi/rod.s12p", **files | options)

    def austria() -> Scene:
        exact = cs.read(data / "exact/austria_case2_te.csv").select([1e8, 2e8])
        return cs.Phantom.named("austria2"), cs.add_noise(exact, 30)

    def pair() -> Scene:
        return scenes.SPHERES["pair"], cs.add_noise(cs.read(data / "exact3d/pair.csv"), 30)

    twin = partial(fresnel, "FoamTwinDielTM", "foam-twin-diel", TWIN_BAND)
    yield Case("measured", "FoamTwinDielTM-7-10", twin, True)
    for name, truth, is_quick in (
        ("FoamTwinDielTE", "foam-twin-diel", False),
        ("FoamDielExtTM", "foam-diel-ext", False),
        ("FoamDielExtTE", "foam-diel-ext", True),
        ("dielTM_dec8f", "diel", True),
        ("rectTM_cent", None, True),  # no data fix the values of metal
        ("rectTE_8f", None, False),
        ("uTM_shaped", None, False),
    ):
        yield Case("measured", name, partial(fresnel, name, truth), is_quick)
    yield Case("measured", "osmi", osmi, True)
    yield from (Case("tank", name, partial(tank, name), "head" not in name) for name in TANKS)
    yield Case("contrast", "austria2-te", austria, False, _square(1.2))
    yield Case("volume", "pair", pair, False)


def _square(half: float) -> tuple[float, ...]:
    return (-half, half) * 2
