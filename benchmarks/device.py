"""An accelerator beside its own machine's cores. Each figure is from a fresh process."""

import importlib.util
import os
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxccsi as cs
from benchmarks import batches, peers, speed, waits
from benchmarks.report import header, row
from benchmarks.runs import command, seconds_of
from benchmarks.speed import Job, VolumeJob, isolated
from jaxccsi.forward.setup import STACKS_AT_PEAK

VOLUME = VolumeJob(cells=64, sources=48, frequencies=3)


def table(folder: Path, data: Path | None, chosen: slice) -> None:
    # This process must not take the card's memory, which those that it starts need.
    card = isolated(_card, None)
    jax.config.update("jax_platforms", "cpu")
    platforms = {"cpu": {"JAX_PLATFORMS": "cpu"}} | ({"card": {}} if card else {})
    print(
        f"The card is {card}.\n" if card else "JAX sees no accelerator, so only the CPU is timed.\n"
    )

    def first_run(wait: waits.Wait, second: bool, platform: str) -> float:
        name, line = f"{platform}-{wait.name}", ("invert", wait.file(), *wait.options)
        for run in [name, f"{name}-again"][: 1 + second]:
            command(folder, run, *line, cache=name)
        return seconds_of(folder, run)

    def fresh(function: Callable[..., float], job: object) -> Callable[[str], float]:
        return lambda platform: isolated(function, job)

    cases = waits.cases(folder, data)
    rows = {
        "A CC-CSI iteration in TM": fresh(_iteration, Job()),
        "Its FFTs alone": fresh(_transforms, Job()),
        "A CC-CSI iteration at 64³": fresh(_iteration, VOLUME),
        "Its FFTs alone, at 64³": fresh(_transforms, VOLUME),
        **{f"{wait.name}, first run": partial(first_run, wait, False) for wait in cases},
        f"{cases[0].name}, second run": partial(first_run, cases[0], True),
        "256 scenes, with their compilation": fresh(_batch, range(1000, 1256)),
        "A forward solve and its gradient": fresh(peers.seconds_of_disk, "jaxccsi"),
    }
    if importlib.util.find_spec("deepinv"):
        rows["The same by deepinv"] = fresh(peers.seconds_of_disk, "deepinv")
    header("What", "CPU (s)", *["Card (s)", "Speed-up"] * bool(card))
    for label, measure in list(rows.items())[chosen]:
        times = []
        for platform, environment in platforms.items():
            with patch.dict(os.environ, environment):
                times.append(measure(platform))
        row(label, *(f"{t:.3g}" for t in times), *(f"{times[0] / t:.1f}" for t in times[1:]))
    if card:
        print(f"\n{isolated(_memory, VOLUME)}")


def _card(_: None) -> str:
    return "" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind


def _iteration(job: Job) -> float:
    return speed.time_loop(job).iteration


def _transforms(job: Job) -> float:
    """An iteration applies G twice, and each time transforms a fully padded stack and back."""
    dimension = job.data().dimension
    components = 3 if dimension == 3 else 1
    padded = jnp.ones((job.sources, *[2 * job.cells] * dimension), np.complex64)
    axes = range(1, padded.ndim)
    both = jax.jit(lambda x: jnp.fft.ifftn(jnp.fft.fftn(x, axes=axes) * x, axes=axes))
    times = timeit.repeat(lambda: both(padded).block_until_ready(), number=1, repeat=3)
    return 2 * job.frequencies * components * min(times)


def _batch(seeds: range) -> float:
    scenes, method = batches.scenes_of(seeds), cs.gauss_newton()
    return speed.seconds(lambda: scenes.solved(method, progress=False).images)[0]


def _memory(job: Job) -> str:
    data = job.data()
    problem = job.problem(data)
    cs.invert(problem, cs.cc_csi(), 2, assess=False, progress=False)
    statistics, estimate = jax.devices()[0].memory_stats(), STACKS_AT_PEAK * problem.incident.nbytes
    peak, limit = statistics["peak_bytes_in_use"], statistics["bytes_limit"]
    cells = int(job.cells * (2 * limit / peak) ** (1 / 3))
    try:
        cs.invert(
            VolumeJob(cells=cells).problem(data), cs.cc_csi(), 1, assess=False, progress=False
        )
        outcome = "was not refused"
    except (cs.InputError, cs.SolverError) as error:
        outcome = f"gets: {error}"
    return (
        f"At {job.cells}³ the estimate is {estimate / 1e9:.1f} GB, and the peak "
        f"{peak / 1e9:.1f} GB. A job of {cells}³ cells {outcome}"
    )
