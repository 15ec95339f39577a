"""Totals without an empty scan, time traces, and dipoles in the plane."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from scipy.special import ndtr

import jaxccsi as cs
from jaxccsi.forward.jacobian import Jacobian, Linearization
from jaxccsi.forward.simulation import predict
from tests import rod
from tests.lots import seeds

GROUND = cs.Medium(6, 0.002)
BODY = cs.Disk((1.0, 0.1), 0.35, cs.Medium(8, 0.002))
SOURCES, RECEIVERS = cs.line(5, (0, -1), (0, 1)), cs.line(9, (2, -1), (2, 1))
GRID, STRENGTHS = cs.Grid.square(1.0, 16, (1.0, 0.1)), np.array([3e-4j, -2e-4])[:, None, None]
TIMES = 1e-9 * np.arange(128)


def exact(**options):
    vertical = {"transmitter_directions": [(0, 1)], "receiver_directions": [(0, 1)]}
    ends = SOURCES, RECEIVERS, "te"
    setup = cs.experiment(
        [7e7, 1.1e8], *ends, source_type="dipole", background=GROUND, **vertical | options
    )
    return cs.exact_cylinder(BODY, setup)


def total_alone():
    data = exact()
    return replace(data, scattered=STRENGTHS * data.total, incident=None, total_only=True)


def pulses(times=TIMES, width=3e-9):
    """Gaussians that arrive later at each receiver, and whose spectrum is known."""
    delays = 4e-8 + 2e-9 * np.arange(45).reshape(5, 9) / 9
    return np.exp(-0.5 * ((times[:, None, None] - delays) / width) ** 2), delays


def saved(path, times, total):
    np.savez(path, time_s=times, total=total, tx_m=SOURCES, rx_m=RECEIVERS, polarization="tm")
    return path


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("fft", {"transmitter_directions": [(0.6, 0.8)]}),
        pytest.param("fft", {"enclosure": 2.6}, marks=pytest.mark.long),
        pytest.param("fdfd", {}, marks=pytest.mark.long),
    ],
)
def test_dipoles_on_a_grid_agree_with_their_series(solver, options):
    data, grid = exact(**options), cs.Grid.square(0.8, 24, BODY.centre)
    simulated = cs.measure(cs.Phantom([BODY], GROUND), data, grid, solver=solver)
    assert rod.error(simulated.scattered, data.scattered) < 0.02
    assert rod.error(simulated.incident, data.incident) < 1e-6


@pytest.mark.long
def test_the_strengths_are_eliminated_exactly():
    """At their best, the gradient with the strengths held is that of the projected misfit."""
    problem = cs.Problem.from_measurements(total_alone(), GRID)
    truth = problem.contrast_of(cs.Phantom([BODY]))
    assert rod.error(predict(problem, truth).data, problem.scattered) < 0.06

    direct, contrast = problem.drift.direct, 0.5 * truth

    def projected(contrast):
        model, total = direct + cs.simulate(problem, contrast).scattered, direct + problem.scattered
        overlap = jnp.abs(jnp.sum(model.conj() * total, axis=(1, 2))) ** 2
        return -jnp.sum(overlap / jnp.sum(jnp.abs(model) ** 2, axis=(1, 2))) / 2

    simulation, predicted, equation = predict(problem, contrast, tolerance=1e-10)
    field = simulation.total_field
    whole = cs.linearize(problem, contrast)
    mixing, excitations = problem.receivers.factors(problem.mask.shape)
    patterns = equation.solve(excitations, excitations, 1e-10, 600).field
    absorption = Jacobian.at(
        Linearization.of(problem, contrast, field, mixing, patterns)
    ).absorption
    by_hand = whole.adjoint(absorption.adjoint(predicted - problem.scattered))
    assert rod.error(by_hand, jax.grad(projected)(contrast).conj()) < 1e-4


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "iterations"), [(cs.cc_csi(), 256), (cs.stages.GaussNewton(), 8)]
)
def test_an_image_from_the_total_alone(method, iterations):
    result = rod.invert(cs.Problem.from_measurements(total_alone(), GRID), method, iterations)
    assert rod.mean_within(result, BODY.centre, 0.2) == pytest.approx(8, abs=0.5)


@pytest.mark.parametrize("suffix", ["nc", "csv", "npz", "mat"])
def test_totals_and_dipoles_survive_a_file(suffix, tmp_path):
    cs.write(data := total_alone(), path := tmp_path / f"site.{suffix}")
    again = cs.read(path)
    assert (again.total_only, again.source_type) == (True, "dipole")
    assert sorted(abs(again.total.ravel())) == pytest.approx(sorted(abs(data.total.ravel())))


def test_traces_become_their_fourier_transform(tmp_path):
    traces, delays = pulses()
    data = cs.read(saved(tmp_path / "traces.npz", TIMES, traces + 7.0), frequencies=[5e7, 8e7])
    omega = 2 * np.pi * data.frequencies[:, None, None]
    spectrum = 3e-9 * np.sqrt(2 * np.pi) * np.exp(-0.5 * (3e-9 * omega) ** 2 - 1j * omega * delays)
    assert rod.error(data.total, spectrum) < 1e-6


def test_the_band_begins_above_the_noise_and_is_reported(tmp_path):
    wavelet = np.diff(pulses()[0], 2, axis=0)
    noise = np.random.default_rng(0).normal(size=wavelet.shape)
    bands = []
    for level in (1e-5, 2e-3):
        with pytest.warns(cs.QualityWarning, match=r"used at \d frequencies, .* MHz"):
            path = saved(tmp_path / f"{level}.npz", TIMES[2:], wavelet + level * noise)
            bands.append(cs.read(path).frequencies)
    assert bands[0][0] < bands[1][0] < bands[1][-1] < 2**0.5 / (2 * np.pi * 3e-9)  # its peak


@pytest.mark.parametrize(
    ("times", "width", "words"),
    [(TIMES + 3e-10 * (TIMES > 5e-8), 3e-9, "uneven"), (4 * TIMES, 1e-9, "too coarse")],
)
def test_a_bad_sampling_is_named(times, width, words, tmp_path):
    with pytest.raises(cs.InputError, match=words):
        cs.read(saved(tmp_path / "traces.npz", times, pulses(times, width)[0]))


def test_the_domain_lies_between_the_boreholes():
    left, right, top, bottom = cs.choose_grid(total_alone()).domain
    assert 0 < left < 0.3 and 1.7 < right < 2 and top < -1 and bottom > 1


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
def test_a_trace_of_loud_noise_is_set_aside_and_leaves_the_band(tmp_path):
    wavelets = np.gradient(pulses()[0], axis=0)
    spoilt = wavelets.copy()
    spoilt[:, 1, 0] = np.abs(wavelets).max() * np.random.default_rng(0).normal(size=len(TIMES))
    clean, found = (cs.read(saved(tmp_path / "a.npz", TIMES, own)) for own in (wavelets, spoilt))
    assert np.array_equal(found.frequencies, clean.frequencies)
    assert np.argwhere((clean.mask != found.mask).any(axis=0)).tolist() == [[1, 0]]
    assert "source 2 and receiver 1" in found.notes[0] and len(clean.notes) == 1


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
def test_a_slow_baseline_changes_neither_the_band_nor_the_spectra(tmp_path):
    wavelets = np.gradient(pulses()[0], axis=0)
    sag = np.abs(wavelets).max() / 4 * np.exp(-TIMES / 5e-8)[:, None, None]
    clean, sagging = (cs.read(saved(tmp_path / "a.npz", TIMES, wavelets + s)) for s in (0, sag))
    assert np.array_equal(sagging.frequencies, clean.frequencies)
    assert rod.error(sagging.scattered, clean.scattered) < 0.01
    assert "slow baseline" in sagging.notes[0] and len(clean.notes) == 1


@given(seeds, strategies.sampled_from([-1, 0, 1, 2]), strategies.sampled_from([0, 1e-3]))
def test_sound_traces_keep_their_spectrum(tmp_path_factory, seed, order, noise):
    """Gaussians, their derivatives, and their integral, which ends on a static step."""
    rng, times, width = np.random.default_rng(seed), 0.5e-9 * np.arange(400), 3e-9
    delays, sizes = rng.uniform(2e-8, 1.4e-7, (5, 9)), rng.uniform(0.2, 1, (5, 9))
    x = (times[:, None, None] - delays) / width
    bell = np.exp(-(x**2) / 2)
    shape = {-1: (2 * np.pi) ** 0.5 * ndtr(x), 0: bell, 1: -x * bell, 2: (x**2 - 1) * bell}[order]
    traces = sizes * shape + rng.normal() + noise * rng.normal(size=shape.shape)
    path = saved(tmp_path_factory.mktemp("traces") / "a.npz", times, traces)
    data = cs.read(path, frequencies=[3e7, 5e7, 8e7])
    omega = 2 * np.pi * data.frequencies[:, None, None]
    spectrum = sizes * width * np.sqrt(2 * np.pi) * (1j * omega * width) ** order
    spectrum = spectrum * np.exp(-0.5 * (width * omega) ** 2 - 1j * omega * delays)
    assert rod.error(data.total, spectrum) < 1e-4 + 10 * noise and data.mask.all()
