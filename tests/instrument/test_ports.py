"""Self-calibration finds the flaws that were put in, and only those."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import jaxccsi as cs
from jaxccsi.instrument.ports import fitted_ports
from jaxccsi.trust.noise import estimate_noise
from tests import rod, tank
from tests.lots import random_scan, seeds


@pytest.mark.parametrize(("polarization", "enclosure"), [("tm", None), ("te", None), ("tm", 0.11)])
def test_calibrated_data_are_those_of_ideal_antennas(polarization, enclosure):
    data = tank.data(polarization, enclosure=enclosure)
    fit = cs.Ports().fit(data)
    corrected = fit.apply(data)
    ideal = cs.exact_cylinder(tank.ROD, corrected)
    assert (
        rod.error(corrected.scattered, ideal.scattered)
        < 0.03
        < 0.3
        < rod.error(data.scattered, ideal.scattered)
    )
    true = cs.Flaws().displace(tank.experiment()).receivers
    assert np.abs(fit.positions - true).mean() < 0.4 * np.abs(fit.stated - true).mean()
    assert "radius" not in str(fit) and "liquid" not in str(fit) and not fit.doubts


@pytest.mark.long
def test_only_what_is_there_is_fitted():
    assert cs.Ports().fit(tank.data(flaws=cs.Flaws(0, 0, 0))).findings == (
        "one gain for all ports",
    )
    assert cs.Ports(positions=False).fit(tank.data()).findings[0] == "a gain for each port"
    assert fitted_ports(cs.add_noise(rod.data(), 30)) is None


@pytest.mark.long
def test_the_effective_radius():
    fit = cs.Ports().fit(tank.data(flaws=cs.Flaws(radius=-0.012)))
    assert np.linalg.norm(fit.positions, axis=1).mean() == pytest.approx(0.063, abs=5e-4)


def test_a_liquid_that_could_as_well_be_wrong_as_the_radius_is_named():
    stated = cs.experiment(tank.BAND, *[tank.PORTS[::2]] * 2, background=cs.Medium(27.5, 0.33))
    data = cs.exact_cylinder(tank.ROD, replace(stated, background=cs.Medium(25, 0.3)))
    data = cs.Flaws().distort(cs.add_noise(data, 40), stated)
    (doubt,) = cs.Ports().fit(replace(data, background=stated.background)).doubts
    assert "permittivity of 25 and 0.3 S/m" in doubt and "+10%" in doubt
    assert not cs.Ports(liquid=False).fit(replace(data, background=stated.background)).doubts


@settings(max_examples=4)
@given(seeds)
def test_a_sound_instrument_keeps_its_data(seed):
    data, exact = random_scan(seed, 2, ports=8)
    fit = cs.Ports().fit(data)
    noise = rod.error(data.scattered, exact.scattered)
    assert not fit.doubts and rod.error(fit.apply(data).scattered, data.scattered) < noise


@pytest.mark.long
def test_many_ports_are_calibrated_within_little_memory():
    ports, flaws = cs.ring(132, 0.075), cs.Flaws(position=1e-4)
    drawn = cs.experiment([1e9], ports, ports, background=tank.LIQUID, antenna_model="line")
    ideal = cs.exact_cylinder(tank.ROD, flaws.displace(drawn))
    data = flaws.distort(cs.add_noise(ideal, 40), drawn)
    tracemalloc.start()
    try:
        fit, peak = fitted_ports(data), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert rod.error(fit.apply(data).scattered, ideal.scattered) < 0.03 and peak < 6e7


def test_a_probes_liquid_is_trusted_more_than_the_radius():
    """Without a wall and at one frequency, either would explain the empty tank."""
    ports, flaws = cs.ring(8, 0.075), cs.Flaws(radius=-0.008)
    drawn = cs.experiment([1e9], ports, ports, background=tank.LIQUID)
    data = cs.add_noise(cs.exact_cylinder(tank.ROD, flaws.displace(drawn)), 25)
    fit = cs.Ports().fit(flaws.distort(data, drawn))
    assert np.linalg.norm(fit.positions, axis=1).mean() == pytest.approx(0.067, abs=1e-3)


@pytest.mark.long
def test_a_liquid_that_is_known_only_roughly():
    fit = cs.Ports().fit(replace(tank.data(), background=cs.Medium(30, 0.6)))
    assert rod.error(fit.liquid.relative(tank.BAND), tank.LIQUID.relative(tank.BAND)) < 0.02


def test_a_dead_port_is_named_and_left_out():
    data = tank.data(flaws=cs.Flaws(dead=[5]))
    with pytest.warns(cs.QualityWarning, match=r"Port 5 at \(0.0, 75.0\) mm seems dead"):
        mask = np.asarray(cs.Problem.from_measurements(data, tank.GRID).mask)
    assert not mask[:, 4].any() and not mask[..., 4].any() and mask.sum() == 3 * 15 * 14


def test_one_silent_pair_does_not_steer_the_fit():
    data = tank.data()
    is_heard = np.arange(16**2).reshape(16, 16) != 5
    fit = cs.Ports().fit(replace(data, incident=data.incident * is_heard))
    corrected = fit.apply(data)
    assert rod.error(corrected.scattered, cs.exact_cylinder(tank.ROD, corrected).scattered) < 0.2


@pytest.mark.parametrize(
    ("count", "pairs"), [(16, [(2, 3)]), (16, [(1, 9)]), (16, [(2, 3), (9, 10)]), (8, [(1, 4)])]
)
@pytest.mark.long
def test_swapped_ports_are_named_and_put_back(count, pairs):
    ports, order = cs.ring(count, 0.075), np.arange(count)
    drawn = cs.experiment(tank.BAND, ports, ports, background=tank.LIQUID)
    data = cs.add_noise(cs.exact_cylinder(tank.ROD, cs.Flaws().displace(drawn)), 45)
    data = cs.Flaws().distort(data, drawn)
    for pair in pairs:
        order[list(pair)] = pair[::-1]
    mixed = {name: getattr(data, name)[:, order][..., order] for name in ("scattered", "incident")}
    fit = cs.Ports().fit(swapped := replace(data, **mixed))
    named = re.findall(r"Ports (\d+) at .*? and (\d+) at", " ".join(fit.doubts))
    assert sorted((int(a) - 1, int(b) - 1) for a, b in named) == pairs
    assert (
        rod.error(fit.apply(swapped).scattered, cs.Ports().fit(data).apply(data).scattered) < 1e-3
    )


@pytest.mark.long
def test_mix_ups_show_through_the_ports():
    data = tank.data()
    with pytest.raises(cs.InputError, match="opposite time convention"):
        cs.Problem.from_measurements(data.conjugated(), tank.GRID)
    with pytest.raises(cs.InputError, match="seem to be swapped"):
        cs.Problem.from_measurements(
            replace(data, incident=data.total, scattered=-data.scattered), tank.GRID
        )


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_a_small_array_knows_its_noise(polarization):
    clean, first, second = (
        tank.data(polarization, snr=snr, seed=s) for s, snr in enumerate((200, 27, 27))
    )
    incident, total = first.incident, second.total  # two sweeps, each with noise of its own
    data = replace(clean, incident=incident, scattered=total - incident)
    problem = cs.Problem.from_measurements(data, tank.GRID)
    np.testing.assert_allclose(estimate_noise(problem), 10**-1.5, rtol=0.25)


@pytest.mark.long
def test_noisy_pairs_weigh_less():
    clean = tank.data(flaws=cs.Flaws(gain=5), snr=80)
    noise = np.random.default_rng(0).normal(size=(*clean.mask.shape, 2)) @ (1, 1j)
    data = replace(clean, scattered=clean.scattered + 0.01 * np.abs(clean.scattered).mean() * noise)
    problem, fit = cs.Problem.from_measurements(data, tank.GRID), cs.Ports().fit(data)
    gains = np.abs(fit.sending[0, :, None] * fit.sensing[0])[data.mask[0]]
    assert (
        np.corrcoef(
            np.asarray(problem.weights)[0][data.mask[0]], gains.clip(max=3 * np.median(gains))
        )[0, 1]
        > 0.95
    )
    assert cs.check_adjoint(problem.radiate, problem.incident, problem.radiate_adjoint)
    assert cs.Problem.from_measurements(tank.data(), tank.GRID).weights is None


def test_a_fit_serves_only_its_own_instrument():
    fit = cs.Ports().fit(tank.data())
    with pytest.raises(cs.InputError, match="other antennas"):
        fit.apply(rod.data())
    with pytest.raises(cs.InputError, match="empty tank"):
        cs.Ports().fit(replace(tank.data(), incident=None))
