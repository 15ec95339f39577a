"""Many small scenes at once, as a learned method's test set has them."""

import time

import jax
import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row

GRID = cs.Grid.square(2.0, 32)
EXPERIMENT = cs.experiment([4e8], cs.ring(16, 3.0), cs.ring(32, 3.0))
SNR = 26.02  # 5 % of noise


def cylinders(seed: int) -> cs.Phantom:
    rng, disks = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 4)):
        radius = rng.uniform(0.15, 0.4)
        centre = rng.uniform(radius - 0.95, 0.95 - radius, 2)
        disks.append(cs.Disk(tuple(centre), radius, cs.Medium(rng.uniform(1.1, 2.2))))
    return cs.Phantom(disks)


def scenes_of(seeds: range) -> cs.Dataset:
    phantoms = [cylinders(seed) for seed in seeds]
    return cs.Dataset.simulate(phantoms, EXPERIMENT, GRID, SNR, progress=False)


def table(seeds: range) -> None:
    scenes = scenes_of(seeds)
    method, batch = cs.gauss_newton(), scenes.problems()
    header("How", "Compile (s)", "Scenes a second", "Mean error", "Mean SSIM", "Converged")

    def report(how: str, compiling: float, started: float, images: np.ndarray, flags: str) -> None:
        rate = len(images) / (time.perf_counter() - started)
        scores = jax.vmap(cs.score)(images, scenes.truths[: len(images)])
        means = (f"{scores[name].mean():.3f}" for name in ("error", "ssim"))
        row(how, f"{compiling:.0f}", f"{rate:.1f}", *means, flags)

    started = time.perf_counter()
    solve = jax.jit(jax.vmap(lambda problem: cs.solve(problem, method))).lower(batch).compile()
    compiling, started = time.perf_counter() - started, time.perf_counter()
    solutions = jax.block_until_ready(solve(batch))
    report("`jax.vmap`", compiling, started, solutions.contrast, f"{solutions.converged.sum()}")

    started = time.perf_counter()
    cs.Dataset(GRID, scenes.measurements[:1]).solved(method, progress=False)
    compiling, started = time.perf_counter() - started, time.perf_counter()
    solved = scenes.solved(method, name="images", progress=False)
    flags = f"{solved.converged['images'].sum()}"
    report("`Dataset.solved`", compiling, started, solved.images["images"], flags)
