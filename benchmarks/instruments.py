"""Seeded instruments with one fault each: is it mended, and is it named? No image is made."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.scenes import BANDS, LIQUIDS
from jaxccsi.forward.setup import Setup
from jaxccsi.instrument import ports
from jaxccsi.physics.antennas import direct_field

PER_FAULT, MENDED_BELOW = 20, 0.2


class Bench(NamedTuple):
    """An instrument as drawn, and a rod in it."""

    drawn: cs.Measurements
    rod: cs.Disk
    snr: float
    seed: int

    @classmethod
    def of(cls, seed: int) -> "Bench":
        """A tank of 4 to 24 ports. Every fifth is a chamber, with receivers of its own."""
        rng, is_chamber = np.random.default_rng([seed, 7]), seed % 5 == 4
        band = 1e9 * np.array(BANDS[seed % 3])[:: rng.choice([1, 2, 9])]
        radius, polarization = rng.uniform(0.07, 0.1), rng.choice(["tm", "tm", "te"])
        if is_chamber:
            ends = cs.ring(rng.choice([4, 8]), 1.0, 3), cs.ring(rng.choice([12, 36, 72]), 1.1)
            drawn = cs.experiment(3 * band, *ends, polarization, gap=60)
        else:
            ports = cs.ring((4, 6, 8, 12, 16, 24, 12)[seed % 7], radius)
            wall = 1.2 * radius if seed % 6 == 2 else None
            tank = {"background": LIQUIDS[seed % 3], "enclosure": wall}
            drawn = cs.experiment(band, ports, ports, polarization, **tank)
        material = cs.Medium(3, 0.01) if is_chamber else cs.Medium(rng.choice([8, 55]), 0.4)
        rod = cs.Disk(tuple(rng.uniform(-0.015, 0.015, 2)), rng.uniform(0.012, 0.03), material)
        return cls(drawn, rod, rng.uniform(20, 45), seed)

    def measured(self, pattern: float = 0.0, **flaws: object) -> cs.Measurements:
        """With a ``pattern``, antennas that face the centre hear oblique neighbours less."""
        own = cs.Flaws(seed=self.seed, **flaws)
        ideal = cs.exact_cylinder(self.rod, own.displace(self.drawn))
        facing = np.sin(np.radians(self.drawn.angles) / 2)
        ideal = replace(ideal, incident=ideal.incident * facing**pattern)
        return own.distort(cs.add_noise(ideal, self.snr, self.seed), self.drawn)


def _crossed(bench: Bench, axes: tuple[int, ...]) -> cs.Measurements:
    """Two cables, at both ends or only at the receivers."""
    data, rng = bench.measured(), np.random.default_rng(bench.seed)
    order = np.arange(len(data.receivers))
    pair = rng.choice(order, 2, replace=False)
    order[pair] = pair[::-1]
    arrays = {name: getattr(data, name) for name in ("scattered", "incident", "mask")}
    for axis in axes if data.coincident.any() else (2,):
        arrays = {name: values.take(order, axis) for name, values in arrays.items()}
    return replace(data, **arrays | {"mask": arrays["mask"] & data.mask})


def _guessed_liquid(bench: Bench, factors: ArrayLike) -> cs.Measurements:
    """Stated without dispersion, and off by these factors in ε_r and σ."""
    data = bench.measured()
    true = data.background.at(data.frequencies.mean())
    stated = np.multiply(factors, (true.permittivity, true.conductivity))
    return replace(data, background=cs.Medium(*stated)) if true.conductivity else data


def _among_dipoles(bench: Bench) -> cs.Measurements:
    """Only the empty tank is theirs, and only in TM without a wall."""
    flaws = cs.Flaws(seed=bench.seed)
    drawn = replace(bench.drawn, polarization="tm", enclosure=None, receiver_directions=None)
    ideal = cs.exact_cylinder(bench.rod, built := flaws.displace(drawn))
    direct = direct_field(replace(built, antenna_model="short-dipole")) * drawn.mask
    scale = np.linalg.norm(ideal.incident * drawn.mask) / np.linalg.norm(direct)
    noisy = cs.add_noise(replace(ideal, incident=scale * direct), bench.snr, bench.seed)
    return flaws.distort(noisy, drawn)


def _exchanged(bench: Bench) -> cs.Measurements:
    data = bench.measured()
    return replace(data, incident=data.total, scattered=-data.scattered)


class Fault(NamedTuple):
    words: str
    make: Callable[[Bench], cs.Measurements]
    message: str | None = None  # by which it must be named
    is_mendable: bool = True


FAULTS = {
    "sound": Fault("Only gains, and positions off by 1 mm", Bench.measured),
    "radius": Fault(
        "A ring that is 4 to 16 mm smaller",
        lambda bench: bench.measured(radius=-0.004 * (1 + bench.seed % 4)),
    ),
    "liquid": Fault(
        "A liquid that is stated up to 1.6 times off",
        lambda bench: _guessed_liquid(
            bench, np.exp(np.random.default_rng(bench.seed).uniform(-0.45, 0.45, 2))
        ),
    ),
    "far-liquid": Fault(
        "A permittivity that is stated 1.5 times off",
        lambda bench: _guessed_liquid(bench, (np.exp(0.42 * (-1) ** (bench.seed // 2)), 1)),
    ),
    "directive": Fault(
        "Directive antennas, up to 15 mm further in",
        lambda bench: bench.measured(1, radius=-0.005 * (bench.seed % 4)),
    ),
    "dipoles": Fault("Short dipoles, in place of lines", _among_dipoles, "dipoles", False),
    "dead": Fault("A dead port", lambda bench: bench.measured(dead=[1 + bench.seed % 4]), "dead"),
    "swap": Fault("Two swapped ports", partial(_crossed, axes=(1, 2)), "Ports .* swapped"),
    "half-swap": Fault("Two swapped receivers", partial(_crossed, axes=(2,)), "Ports .* swapped"),
    "conjugated": Fault(
        "The other time convention",
        lambda bench: bench.measured().conjugated(),
        "opposite time",
        is_mendable=False,
    ),
    "exchanged": Fault("Total and incident field swapped", _exchanged, "two seem", False),
}


class Outcome(NamedTuple):
    error: float  # of the calibrated data, against the series for the instrument as fitted
    is_named: bool
    is_false_alarm: bool  # it names a fault that is not there

    def __str__(self) -> str:
        words = "misnamed" if self.is_false_alarm else "named" if self.is_named else ""
        return words or (f"{self.error:.2f}" if self.error < 1 else "over 1")


def outcome(name: str, seed: int) -> Outcome:
    fault, bench, error = FAULTS[name], Bench.of(seed), np.inf
    data = fault.make(bench)
    ports._fitted.cache_clear()  # a rule may have changed since
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            setup = Setup.of(data, "fft", None, None, None, 1e-3)
            instrument, scale = setup.calibrated(partial(direct_field, setup.data))
        except cs.InputError as refusal:
            warnings.warn(str(refusal), stacklevel=1)
        else:
            if setup.data.spreads:
                warnings.warn("They are dipoles.", stacklevel=1)
            else:
                unit = cs.exact_cylinder(bench.rod, setup.data).scattered
                ideal = scale * instrument.amplitudes * unit
                error = np.linalg.norm(setup.data.scattered - ideal) / np.linalg.norm(ideal)
    text = " ".join(str(warning.message) for warning in caught)
    said = {own.message for own in FAULTS.values() if own.message and re.search(own.message, text)}
    return Outcome(float(error), fault.message in said, bool(said - {fault.message}))


def table(first_seed: int) -> None:
    header("Fault", "Mended", "Named", "Misnamed")
    for name, fault in FAULTS.items():
        seeds = range(first_seed, first_seed + PER_FAULT)
        errors, named, misnamed = np.array([outcome(name, seed) for seed in seeds]).T
        mended = np.sum(errors < MENDED_BELOW) if fault.is_mendable else ""
        row(fault.words, mended, int(named.sum()) if fault.message else "", int(misnamed.sum()))
