"""Set-up, compilation, iteration and memory, each configuration in a fresh process."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxccsi as cs
from benchmarks import baseline
from benchmarks.report import header, row
from jaxccsi.cli.devices import MOST_CPU_DEVICES
from jaxccsi.core.resources import usable_cores
from jaxccsi.runtime.sharding import Shard
from jaxccsi.runtime.solver_loops import ContrastSourceLoop

LAYERS = [cs.Disk((0, 0), 0.04, cs.Medium(1.45)), cs.Disk((0, 0), 0.0155, cs.Medium(3.0))]
COMPARED_AFTER = 5  # iterations


@dataclass(frozen=True)
class Job:
    """The paper's measured case by default, with exact data so that no download is needed."""

    polarization: str = "tm"
    solver: str = "fft"
    precision: str = "single"
    gradients: str = "hand"
    cells: int = 110
    sources: int = 18
    frequencies: int = 4
    devices: int = min(usable_cores(), MOST_CPU_DEVICES)  # as the command runs

    def data(self) -> cs.Measurements:
        frequencies = 1e9 * np.arange(11 - self.frequencies, 11)
        setup = cs.experiment(
            frequencies, cs.ring(self.sources, 1.67), cs.ring(360, 1.67), self.polarization, gap=60
        )
        return cs.exact_cylinder(LAYERS, setup)

    def problem(self, data: cs.Measurements, **options: Any) -> cs.Problem:
        grid = cs.Grid.square(0.165, self.cells)
        return cs.Problem.from_measurements(
            data, grid, solver=self.solver, precision=self.precision, **options
        )


@dataclass(frozen=True)
class Timing:
    setup: float
    compilation: float
    iteration: float
    gigabytes: float

    def cells(self) -> list[str]:
        return [
            f"{self.setup:.1f}",
            f"{self.compilation:.1f}",
            f"{1e3 * self.iteration:.0f}",
            f"{self.gigabytes:.2f}",
        ]


COLUMNS = "Set-up (s)", "Compilation (s)", "Iteration (ms)", "Peak memory (GB)"


def configurations() -> None:
    reference, difference = isolated(_time_baseline, Job(solver="fdfd", precision="double"))
    header("", "G", "Precision", *COLUMNS, "Speed-up")
    row("TM, NumPy baseline", "fdfd", "double", *reference.cells(), 1)
    jobs = [
        Job(p, s, q) for p in ("tm", "te") for s in ("fft", "fdfd") for q in ("single", "double")
    ]
    labelled = [(job.polarization.upper(), job) for job in jobs]
    labelled[1:1] = (
        ("TM, autodiff", Job(gradients="autodiff")),
        ("TM, one device", Job(devices=1)),
    )
    for label, job in labelled:
        timing = isolated(_time_loop, job)
        row(
            label,
            job.solver,
            job.precision,
            *timing.cells(),
            f"{reference.iteration / timing.iteration:.1f}" if job.polarization == "tm" else "",
        )
    print(
        f"\nAfter {COMPARED_AFTER} iterations the baseline's contrast differs from fdfd's by "
        f"{difference:.0e}."
    )
    if not difference < 1e-6:
        sys.exit("The baseline does not give the same iterates, so the ratios mean nothing.")


def scaling() -> None:
    header("Grid", "Frequencies", "Sources", *COLUMNS, "Time ratio", "Memory ratio")
    first = None
    for job in (Job(), Job(cells=348), Job(sources=180), Job(cells=512, frequencies=9)):
        timing = isolated(_time_loop, job)
        first = first or timing
        ratios = (
            f"{timing.iteration / first.iteration:.1f}",
            f"{timing.gigabytes / first.gigabytes:.1f}",
        )
        row(f"{job.cells} × {job.cells}", job.frequencies, job.sources, *timing.cells(), *ratios)


def shares() -> None:
    """An iteration applies G twice, Φ five times and Φᴴ three times."""
    job = Job(devices=1)
    problem, whole = job.problem(job.data()), isolated(_time_loop, job).iteration
    stack, phi = problem.incident, problem.receivers
    fields = np.prod(stack.shape[:2])
    nx, ny = problem.grid.shape
    padded_y, padded_x = problem.green.spectra.shape[1:]
    green = 2 * _per_call(lambda p, j: p.green(j), problem, stack)
    products = 4 * _per_call(lambda p, j: p.radiate_adjoint(p.radiate(j)), problem, stack)

    transforms = _per_call(
        lambda _, x: jnp.fft.fft(x, norm="ortho"),
        None,
        jnp.ones((fields * (nx + padded_y), padded_x), stack.dtype),
    )
    square = jnp.full((1500, 1500), 1 / 1500, jnp.float32)
    rate = 2 * 1500**3 / _per_call(lambda a, x: a @ x, square, square)
    a, b = phi.along_x.shape[-1], phi.along_y.shape[-1]
    flops = 8 * 2 * fields * (2 * nx * b * (ny + a) + phi.core[0].size + phi.mixing[0].size)
    one_pass = _per_call(lambda other, x: 0.5 * x + other, stack, stack)

    header("Part", "ms", "Share", "What the machine allows")
    rest = whole - green - products
    for name, seconds, limit in (
        (
            "G and Gᴴ",
            green,
            f"{4e3 * transforms:.0f} ms for their FFTs alone, as plain batched calls",
        ),
        (
            "Φ and Φᴴ",
            products,
            f"{1e3 * flops / rate:.0f} ms at the {rate / 1e9:.0f} GFLOP/s of a large product",
        ),
        ("Element-wise work and sums", rest, f"{1e3 * one_pass:.2f} ms per pass over a stack"),
    ):
        row(name, f"{1e3 * seconds:.0f}", f"{100 * seconds / whole:.0f} %", limit)


def isolated(function: Callable[[Any], Any], job: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, job).result()


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def _time_loop(job: Job) -> Timing:
    jax.config.update("jax_enable_x64", job.precision == "double")
    jax.config.update("jax_num_cpu_devices", job.devices)
    data = job.data()
    setup, problem = seconds(lambda: job.problem(data))
    loop = ContrastSourceLoop(problem, cs.cc_csi(gradients=job.gradients), None, Shard.AUTO)
    first, (state, _) = seconds(lambda: loop.advance(loop.start(), 1))
    count, times = 1, []
    for _ in range(4):  # chunks of about a second, as the driver runs them
        elapsed, (state, _) = seconds(lambda state=state, count=count: loop.advance(state, count))
        times.append(elapsed / count)
        count = min(loop.stride, int(1 / times[-1]) + 1)
    iteration = float(np.median(times[1:]))
    return Timing(setup, first - iteration, iteration, peak_gigabytes())


def _time_baseline(job: Job) -> tuple[Timing, float]:
    jax.config.update("jax_enable_x64", True)
    data = job.data()
    iterates = baseline.iterates(data, replace(job, solver="fft").problem(data))
    setup, _ = seconds(lambda: next(iterates))
    times, contrasts = zip(
        *(seconds(lambda: next(iterates)) for _ in range(COMPARED_AFTER)), strict=True
    )
    timing = Timing(setup, 0.0, float(np.median(times)), peak_gigabytes())
    ours = cs.invert(
        job.problem(data, tolerance=1e-8), cs.cc_csi(), COMPARED_AFTER, assess=False, progress=False
    )
    difference = np.linalg.norm(ours.contrast.ravel() - contrasts[-1])
    return timing, difference / np.linalg.norm(contrasts[-1])


def _per_call(
    function: Callable[[Any, jax.Array], jax.Array], fixed: Any, start: jax.Array
) -> float:
    """Inside a compiled loop, as in the solver, so that no call pays for its buffers."""

    def normalized(fixed: Any, values: jax.Array) -> jax.Array:
        result = function(fixed, values)
        return result / jnp.abs(result.ravel()[0]) if isinstance(fixed, cs.Problem) else result

    loop = jax.jit(lambda fixed, x: jax.lax.fori_loop(0, 10, lambda _, x: normalized(fixed, x), x))
    return float(np.median([seconds(lambda: loop(fixed, start))[0] for _ in range(5)])) / 10


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
