"""Faults are put into exact data, and must be found from the exact echo."""

from dataclasses import replace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.instrument.drift import Freedom, GainFit
from jaxccsi.instrument.faults import Scan, examine
from jaxccsi.instrument.findings import findings
from jaxccsi.instrument.sweeps import manageable, smoothed
from tests import rod, tank

EXACT = cs.exact_cylinder(tank.ROD, tank.experiment())
NOISY = cs.add_noise(EXACT, 35)


def found(gains, echo=EXACT.scattered):
    scan = Scan(replace(NOISY, scattered=gains * NOISY.total - NOISY.incident), NOISY.incident)
    faults = examine(scan, echo)
    return list(findings(scan, faults)), faults.mended(scan)


def at(index, value):
    gains = np.ones(EXACT.mask.shape, complex)
    gains[index] = value
    return gains


def test_the_fit_of_gains_is_the_least_squares_one():
    rng, freedom = np.random.default_rng(0), Freedom(frozenset({1}), frozenset({0, 3}))
    model, data = rng.normal(size=(2, 1, 4, 5, 2)) @ np.array([1, 1j])
    sources, receivers = np.indices((4, 5))
    design = np.column_stack(
        [
            (model[0] * port).ravel()
            for port in (sources == 1, sources != 1, receivers == 0, receivers == 3)
        ]
    )
    expected = design @ np.linalg.lstsq(design, data.ravel())[0]
    fit = GainFit.of(np.abs(model) ** 2, *freedom.flags(model.shape))
    assert rod.error((model * fit(model.conj() * data)).ravel(), expected) < 1e-4


@pytest.mark.parametrize("echo", [EXACT.scattered, 0.9 * EXACT.scattered, None])
def test_sound_data_have_no_fault(echo):
    said, mended = found(1.0, echo)
    assert said == [] and rod.error(mended.scattered, NOISY.scattered) < 1e-9


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        (np.exp(1j * np.radians(1.5)), "The phase drifted by 1.5° between the scans"),
        (at(np.s_[:, 3], 10 ** (-3 / 20)), "Source 4 changed by −3.0 dB"),
        (at(np.s_[:, :, 6], np.exp(0.2j)), "Receiver 7 changed by"),
        (at(np.s_[:, 5], -1), "Source 6 has the wrong sign"),
        (at(np.s_[:, :, 2], 1e-3), "Receiver 3 is dead"),
        (at(([0, 1, 2], [1, 7, 9], [2, 12, 3]), [-1, 3, 0]), "3 of 720 values were set aside"),
        (at(1, np.random.default_rng(0).normal(size=(16, 16))), "The data at 1 GHz are noise"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_and_mended(gains, words):
    (said,), mended = found(gains)
    assert said.startswith(words)
    assert rod.error(mended.scattered, mended.mask * EXACT.scattered) < 0.03


@pytest.fixture(scope="module")
def sweep():
    setup = cs.experiment(
        np.linspace(7e8, 13e8, 201), tank.PORTS[::2], tank.PORTS[1::2], background=tank.LIQUID
    )
    return cs.exact_cylinder(tank.ROD, setup)


@pytest.mark.parametrize("cables", [0, 3e-9])
def test_every_point_of_a_sweep_counts(sweep, cables):
    exact = cs.Flaws(delay=cables).distort(sweep, sweep)
    with pytest.warns(cs.QualityWarning, match="201 frequencies, 9 .* after smoothing"):
        used = manageable(cs.add_noise(exact, 0))
    assert used.frequencies[[0, 4, 8]].tolist() == [7e8, 1e9, 13e8]
    assert rod.error(used.scattered, exact.thinned(9).scattered) < 0.25  # it was 1


def test_smoothing_keeps_an_exact_sweep_and_drops_a_jammed_point(sweep):
    assert rod.error(smoothed(sweep).scattered, sweep.scattered) < 1e-6
    noisy = cs.add_noise(sweep, np.where(np.arange(201) == 100, -40, 30))
    assert rod.error(smoothed(noisy).scattered, sweep.scattered) < 0.02


def test_a_sweep_too_sparse_for_its_echoes_is_left_alone(sweep):
    delays = np.random.default_rng(0).uniform(0, 3e-7, (12, 1, 8, 8))
    echoes = np.exp(-2j * np.pi * sweep.frequencies[:, None, None] * delays).sum(axis=0)
    data = replace(sweep, scattered=echoes, incident=None)
    assert smoothed(data) is data
