"""Faults are put into exact data, and must be found from the exact echo."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import jaxccsi as cs
from jaxccsi.instrument.faults import Scan, examine
from jaxccsi.instrument.findings import findings
from jaxccsi.instrument.freedom import Freedom, GainFit
from tests import rod, tank
from tests.lots import random_scan, seeds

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


@settings(max_examples=12)
@given(seeds)
def test_a_sound_scan_keeps_every_value(seed):
    data, exact = random_scan(seed, 3)
    scan = Scan(data, data.incident)
    for echo in (None, exact.scattered):
        faults = examine(scan, echo)
        assert list(findings(scan, faults)) == [] and np.array_equal(faults.kept, data.mask)
        assert rod.error(faults.mended(scan).scattered, data.scattered) < 1e-9
