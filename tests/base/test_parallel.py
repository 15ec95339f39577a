"""The library uses every core, and leaves the process as it found it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxccsi as cs
from jaxccsi.base import parallel
from tests import rod, tank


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

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:  # or its rounding would vary
        alone, together = list(map(run, range(4))), list(pool.map(run, range(4)))
    np.testing.assert_array_equal(together, alone)
