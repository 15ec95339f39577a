"""Smoothing along a sweep removes noise, and nothing else."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies

import jaxccsi as cs
from jaxccsi.instrument import sweeps
from jaxccsi.instrument.sweeps import manageable, smoothed
from jaxccsi.run.resuming import hash_of
from tests import rod, tank
from tests.lots import random_scan, seeds


@pytest.fixture(scope="module")
def sweep():
    setup = cs.experiment(
        np.linspace(7e8, 13e8, 201), tank.PORTS[::2], tank.PORTS[1::2], background=tank.LIQUID
    )
    return cs.exact_cylinder(tank.ROD, setup)


@pytest.mark.parametrize("cables", [0, 3e-9])
def test_every_point_of_a_sweep_counts(sweep, cables):
    exact = cs.Flaws(delay=cables).distort(sweep, sweep)
    with pytest.warns(cs.QualityWarning, match="201 frequencies"):
        used = manageable(cs.add_noise(exact, 0), may_smooth=True)
    assert used.frequencies[[0, 4, 8]].tolist() == [7e8, 1e9, 13e8]
    assert "were smoothed" in used.notes[0] and "9 evenly spread" in used.notes[1]
    assert rod.error(used.scattered, exact.thinned(9).scattered) < 0.25  # it was 1


@settings(max_examples=20)
@given(seeds, strategies.sampled_from([21, 26, 41]))
def test_no_frequency_ends_further_from_the_truth(seed, points):
    data, exact = random_scan(seed, points)
    before, after = (
        np.linalg.norm(own.scattered - exact.scattered, axis=(1, 2))
        for own in (data, smoothed(data))
    )
    assert (after <= 1.05 * before).all()


def test_precise_data_stay_as_they_are(sweep):
    for data in (sweep, cs.add_noise(sweep, 30)):
        assert smoothed(data) is data


def test_a_jammed_point_of_a_noisy_sweep_is_dropped(sweep):
    noisy = cs.add_noise(sweep, np.where(np.arange(201) == 100, -40, 20))
    assert rod.error(smoothed(noisy).scattered, sweep.scattered) < 0.05


def test_a_sweep_too_sparse_for_its_echoes_is_left_alone(sweep):
    delays = np.random.default_rng(0).uniform(0, 3e-7, (12, 1, 8, 8))
    echoes = np.exp(-2j * np.pi * sweep.frequencies[:, None, None] * delays).sum(axis=0)
    data = replace(sweep, scattered=echoes, incident=None)
    assert smoothed(data) is data


@pytest.mark.parametrize("name", ["ringing", "two_rods"])
@pytest.mark.parametrize("snr", [60, 20])
def test_long_echoes_are_kept(reference_data, name, snr):
    precise = cs.read(reference_data / f"harmed/{name}.npz")
    data = cs.add_noise(precise, snr)
    before, after = (rod.error(own.scattered, precise.scattered) for own in (data, smoothed(data)))
    assert after <= before


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
def test_a_named_method_takes_the_points_as_they_are(sweep):
    noisy = cs.add_noise(sweep, 10)
    result = cs.invert(noisy, cs.back_propagation(), progress=False)
    assert rod.error(result.assessment.measured, noisy.thinned(9).scattered) < 1e-9


def test_a_checkpoint_knows_a_smoothed_sweep_despite_another_rounding(sweep):
    first, second = (smoothed(cs.add_noise(sweep, 10, seed)) for seed in (0, 1))
    assert hash_of(replace(first, scattered=first.scattered * (1 + 1e-15))) == hash_of(first)
    assert hash_of(first) != hash_of(second)


def test_a_long_sweep_takes_no_more_memory_than_it_asks_for(sweep, monkeypatch):
    band = np.linspace(7e8, 13e8, 4001)
    echo = np.exp(-2e-9j * np.pi * band)[:, None, None] * sweep.scattered[0]
    data = cs.add_noise(
        replace(sweep, frequencies=band, scattered=echo, incident=echo, mask=None), 5
    )
    monkeypatch.setattr(sweeps, "BATCH", 20_000)
    tracemalloc.start()
    try:
        assert smoothed(data) is not data
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < sweeps.COPIES * data.scattered.nbytes
    monkeypatch.setenv("JAXCCSI_MEMORY_GB", "0.01")
    with pytest.raises(cs.InputError, match="Smoothing this sweep needs"):
        smoothed(data)
