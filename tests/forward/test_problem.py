"""A problem survives copying and other processes, and frees what it holds."""

import copy
import gc
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest

import jaxccsi as cs
from tests import rod, tank


def fingerprint(problem):
    field = np.asarray(problem.green(problem.incident))
    return field.sum(), problem.setup.data.scattered.sum()


def build(solver="fdfd", polarization="tm"):
    return cs.Problem.from_measurements(rod.data(polarization), rod.GRID, solver=solver)


@pytest.mark.parametrize("solver", ["fft", "fdfd"])
@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda problem: pickle.loads(pickle.dumps(problem)),
        jax.device_put,
        lambda problem: jax.tree.map(np.array, problem),
        jax.jit(lambda problem: problem),
    ],
    ids=["deepcopy", "pickle", "device_put", "tree_map", "jit"],
)
def test_a_copy_outlives_its_original(solver, duplicate):
    original = build(solver)
    expected, twin = fingerprint(original), duplicate(original)
    del original
    gc.collect()
    np.testing.assert_allclose(fingerprint(twin), expected)


def beside_other_problems(pickled):
    with jax.enable_x64(True):
        others = [build(polarization="te") for _ in range(2)]
        return fingerprint(pickle.loads(pickled)), len(others)


@pytest.mark.long
def test_another_process_gets_the_problems_own_set_up(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    problem = build()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        beside = pool.submit(beside_other_problems, pickle.dumps(problem))
        np.testing.assert_allclose(beside.result()[0], fingerprint(problem))
        np.testing.assert_allclose(pool.submit(fingerprint, problem).result(), fingerprint(problem))


def sizes_while_building():
    data, grid, sizes = rod.data(), cs.Grid.square(0.2, 48), []
    with ThreadPoolExecutor(1) as builder:
        for _ in range(40):
            builder.submit(cs.Problem.from_measurements, data, grid, solver="fdfd").result()
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss)
    return sizes


@pytest.mark.long
def test_factors_built_on_one_thread_are_freed_from_another(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    # In a process of its own: a heap that other tests left behind grows and shrinks by itself.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sizes = pool.submit(sizes_while_building).result()
    assert sizes[-1] - sizes[9] < 30e6  # 30 sets of factors are over 100 MB


@pytest.mark.parametrize("medium", [cs.Medium(), tank.LIQUID], ids=["plain", "dispersive"])
def test_another_band_and_other_antennas_compile_nothing(medium):
    traces = []

    @jax.jit
    def predicted(problem, instrument):
        traces.append(problem)
        return cs.simulate(problem.with_instrument(instrument), problem.contrast(25.0)).scattered

    for band, radius in (([0.5e9, 0.6e9], 0.2), ([0.7e9, 1.3e9], 0.09)):
        setup = cs.experiment(band, cs.ring(4, radius), cs.ring(24, radius, 5), background=medium)
        problem = cs.Problem.from_measurements(setup, cs.Grid.square(0.04, 12))
        expected = cs.simulate(problem, problem.contrast(25.0)).scattered
        assert rod.error(predicted(problem, problem.instrument), expected) < 1e-4
    assert len(traces) == 1
    assert all(np.asarray(leaf).dtype.kind in "bfc" for leaf in jax.tree.leaves(problem))  # no keys


@pytest.mark.parametrize("data", [rod.data("te"), tank.data()], ids=["te", "tank"])
def test_a_problem_made_of_bare_arrays_can_still_change_its_grid(data):
    grid, finer = (cs.Grid.square(0.08, cells) for cells in (12, 16))
    leaves, structure = jax.tree.flatten(problem := cs.Problem.from_measurements(data, grid))
    bare = jax.tree.unflatten(structure, map(np.array, leaves))
    first, second = (cs.Problem.from_setup(own.setup, finer) for own in (problem, bare))
    contrast = first.contrast_of(cs.Phantom([tank.ROD]))
    assert rod.error(second.contrast_of(cs.Phantom([tank.ROD])), contrast) < 1e-9
    assert rod.error(second.scattered, first.scattered) < 1e-9
    assert rod.error(*(cs.simulate(own, contrast).scattered for own in (first, second))) < 1e-8
