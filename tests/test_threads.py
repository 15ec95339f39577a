"""The library uses every core, and leaves the process as it found it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxccsi as cs
from jaxccsi.base import parallel
from jaxccsi.forward import sharding
from jaxccsi.forward.sharding import Shard
from jaxccsi.run.loops import ContrastSourceLoop
from tests import rod, tank


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 2)
    monkeypatch.setattr(sharding, "SMALLEST_SHARE", 100)
    if parallel.cpu_devices_wanted() is None:
        pytest.skip("JAX has been given its devices")


@pytest.mark.quick
def test_the_loop_takes_devices_of_its_own_which_jax_does_not_list(two_cores, problem):
    loop = ContrastSourceLoop(problem, cs.cc_csi(), None, Shard.AUTO)
    assert loop.placement.stacks.mesh.size == 2
    alone = rod.invert(problem, cs.cc_csi(), 12, shard="no")
    with ThreadPoolExecutor(2) as pool:  # runs on two threads share those devices
        results = list(pool.map(lambda _: rod.invert(problem, cs.cc_csi(), 12), range(2)))
    for result in results:
        assert rod.error(result.contrast, alone.contrast) < 1e-9
        assert result.fields.sources.devices() == set(jax.devices())
    assert jax.device_count() == 1 and parallel.cpu_devices_wanted() == 2


def test_a_users_term_or_operator_stays_on_jaxs_devices(two_cores, problem):
    own_term = cs.cc_csi().with_term(lambda problem, fields: fields.contrast, residual=True)
    for pair in ((problem, own_term), (problem.with_operators(problem.green), cs.cc_csi())):
        assert ContrastSourceLoop(*pair, None, Shard.AUTO).placement is None


def test_blas_gets_its_threads_back_when_the_last_user_leaves():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = parallel.serial_blas(), parallel.serial_blas()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


def test_a_late_job_runs_unless_its_block_ends_first():
    done = threading.Event()
    with parallel.on_another_thread(done.set, after=1000):
        pass
    assert not done.is_set()
    with parallel.on_another_thread(done.set, after=0.01):
        assert done.wait(1000)


@pytest.mark.long
def test_two_inversions_on_two_threads_do_not_affect_each_other():
    def run(seed):
        data = tank.data(flaws=cs.Flaws(seed=seed), seed=seed)
        problem = cs.Problem.from_measurements(data, tank.GRID, precision="single")
        stages = cs.stages.ContrastSource(iterations=20), cs.stages.GaussNewton(steps=3)
        return rod.invert(problem, cs.stages.Pipeline(stages)).contrast

    alone = list(map(run, range(4)))
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, range(4)))
    for found, expected in zip(together, alone, strict=True):
        assert rod.error(found, expected) < 1e-4  # BLAS's threads are shared, and change rounding
