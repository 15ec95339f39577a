"""One table of ratios, with each configuration in a fresh process."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.runs import command, yardstick
from jaxccsi.cli.process import use_cores
from jaxccsi.forward.sharding import Shard
from jaxccsi.run.driver import chunk_length
from jaxccsi.run.loops import loop_of

LAYERS = [cs.Disk((0, 0), 0.04, cs.Medium(1.45)), cs.Disk((0, 0), 0.0155, cs.Medium(3.0))]
RUNS = 3  # of which the median counts, since a shared machine's speed varies


@dataclass(frozen=True)
class Job:
    """The paper's measured case by default, with exact data so that no download is needed."""

    polarization: str = "tm"
    solver: str = "fft"
    cells: int = 110
    sources: int = 18
    frequencies: int = 4

    def data(self) -> cs.Measurements:
        frequencies = 1e9 * np.arange(11 - self.frequencies, 11)
        setup = cs.experiment(
            frequencies, cs.ring(self.sources, 1.67), cs.ring(360, 1.67), self.polarization, gap=60
        )
        return cs.exact_cylinder(LAYERS, setup)

    def problem(self, data: cs.Measurements, **options: Any) -> cs.Problem:
        grid = cs.Grid.square(0.165, self.cells)
        return cs.Problem.from_measurements(
            data, grid, solver=self.solver, precision="single", **options
        )


class VolumeJob(Job):
    def data(self) -> cs.Measurements:
        positions, directions = cs.dome(self.sources // 2, 0.5)
        ends = {"transmitter_directions": directions, "receiver_directions": directions}
        setup = cs.experiment(
            1e9 * np.arange(2, 2 + self.frequencies), positions, positions, **ends
        )
        return cs.exact_sphere(cs.Sphere((0, 0, 0), 0.04, cs.Medium(2.0)), setup)

    def problem(self, data: cs.Measurements, **options: Any) -> cs.Problem:
        return cs.Problem.from_measurements(data, cs.Grid.square(0.12, self.cells, (0, 0, 0)))


@dataclass(frozen=True)
class Timing:
    setup: float
    compilation: float
    iteration: float
    gigabytes: float


def ratios(chosen: slice) -> None:
    def timed(job: Job) -> Timing:
        """The median run, with its iteration in yardsticks."""
        timings = [timed_once(job) for _ in range(RUNS)]
        return sorted(timings, key=lambda timing: timing.iteration)[RUNS // 2]

    def timed_once(job: Job) -> Timing:
        before, timing = yardstick(), isolated(time_loop, job)
        return replace(timing, iteration=2 * timing.iteration / (before + yardstick()))

    paper = timed(Job())
    print(f"A yardstick is {yardstick():.2f} s.\n")
    header("What", "Ratio", "Peak memory (GB)")
    rows = [
        ("A CC-CSI iteration in TM, from the command", Job()),
        ("In TE", Job("te")),
        ("In TM with `fdfd`", Job(solver="fdfd")),
        ("Ten times the sources", Job(sources=180)),
        ("Ten times the cells", Job(cells=348)),
    ]
    for label, job in rows[chosen]:
        timing = paper if job == Job() else timed(job)
        ratio = f"{1 / timing.iteration:.1f} per yardstick"
        if label.startswith("Ten"):
            ratio = f"{timing.iteration / paper.iteration:.1f} times as long"
        row(label, ratio, f"{timing.gigabytes:.1f}")


def reruns(folder: Path, data: Path | None) -> None:
    def timed(label: str, name: str, *line: object) -> None:
        costs = [
            command(folder, f"{line[0]}-{name}{n}", *line, cache=f"{line[0]}{n}", digits=1)[1:]
            for n in range(RUNS)
        ]
        cost, memory = sorted(costs, key=lambda own: float(own[0]))[RUNS // 2]
        row(label, f"{cost} yardsticks", memory)

    header("What", "Time", "Peak memory (GB)")
    for run in ("first", "second"):
        timed(f"`jaxccsi demo`, {run} run", run, "demo")
    if data is None:
        return
    file, band = data / "fresnel/FoamTwinDielTM.exp", ("--frequencies", "7-10GHz")
    for run in ("first", "second"):
        timed(f"`invert` of FoamTwinDielTM at 7–10 GHz, {run} run", run, "invert", file, *band)
    cs.write(cs.add_noise(cs.read(file), 30), noisy := folder / "noisy.nc", overwrite=True)
    timed("Then with noise added at 30 dB", "noise", "invert", noisy, *band)


def volumes(chosen: slice) -> None:
    header("Cells", "Sources", "Frequencies", "Iteration (s)", "Peak memory (GB)")
    for cells in (16, 32, 64)[chosen]:
        timing = isolated(time_loop, VolumeJob(cells=cells, sources=48, frequencies=3))
        row(f"{cells}³", 48, 3, f"{timing.iteration:.2g}", f"{timing.gigabytes:.1f}")


def isolated(function: Callable[[Any], Any], job: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, job).result()


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def time_loop(job: Job) -> Timing:
    use_cores()
    data = job.data()
    setup, problem = seconds(lambda: job.problem(data))
    loop = loop_of(problem, cs.cc_csi(), None, Shard.AUTO)
    first, (state, _) = seconds(lambda: loop.advance(loop.init(), 1))
    count, times = 1, []
    for _ in range(4 if first < 30 else 2):  # in chunks, as the driver runs them
        elapsed, (state, _) = seconds(lambda state=state, count=count: loop.advance(state, count))
        times.append(elapsed / count)
        count = min(loop.stride, chunk_length(times[-1]))
    iteration = float(np.median(times[1:]))
    return Timing(setup, first - iteration, iteration, peak_gigabytes())


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
