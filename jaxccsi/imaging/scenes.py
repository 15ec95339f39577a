"""Solve the scenes of a data set: in batches that fit the memory, or one by one."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.devices import Program, batch_size, side_by_side
from jaxccsi.base.progress import doing, shown
from jaxccsi.forward.batches import stack
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.resampling import resample
from jaxccsi.forward.simulation import overall, overall_misfit, predict, relative_misfit
from jaxccsi.imaging.estimate import Stage
from jaxccsi.imaging.inversion import invert
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.measurements import Measurements
from jaxccsi.solvers.implicit import solve
from jaxccsi.solvers.loop import iterate, traced_method
from jaxccsi.solvers.method import Method
from jaxccsi.trust.features import grid_error
from jaxccsi.trust.noise import estimate_noise
from jaxccsi.trust.verdict import FALSE_EXCESS, SUSPECT_EXCESS, Evidence

Picture = Complex[Any, "*cell"]  # χ, at the reference frequency if it is dispersive
BUILDING = inspect.signature(Problem.from_measurements).parameters


class Outcome(NamedTuple):
    image: Picture
    misfit: Any
    converged: Any  # None unless ``solve`` ran
    is_poor: Any = False  # the misfit is far above the noise


@dataclass(frozen=True)
class Job:
    scenes: Sequence[Measurements]
    grid: Grid
    method: Method | Stage
    iterations: int | None
    starts: np.ndarray | None
    max_steps: int | None
    options: dict[str, Any]  # for ``from_measurements``, and for ``invert``

    def run(self, name: str, progress: bool) -> Outcome:
        """With a first axis of scenes."""
        size, count = 1, len(self.scenes)
        function: Callable[[int], list[Outcome]] = self._inverted
        if isinstance(self.method, Method) and set(self.options) <= set(BUILDING):
            example = self._problem(0)
            method = traced_method(example, self.method)

            def compiled(size: int) -> Any:
                one = stack([example]), self._starts([0])
                batch = jax.tree.map(
                    lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), one
                )
                return _batch.compiler(*batch, method, self.max_steps, self.iterations)()

            size = batch_size(count, compiled, f"{name} on {self.grid}")
            function = partial(self._solved, method, size)
        batches = each(f"Running {name}", function, list(zip(range(0, count, size))), progress)
        outcomes = list(itertools.chain(*batches))[:count]
        return jax.tree.map(lambda *values: np.array(values), *outcomes)

    def _problem(self, scene: int) -> Problem:
        options = {name: value for name, value in self.options.items() if name in BUILDING}
        return Problem.from_measurements(self.scenes[scene], self.grid, **options)

    def _starts(self, scenes: list[int]) -> np.ndarray | None:
        return None if self.starts is None else self.starts[scenes].astype(complex)

    def _solved(self, method: Method, size: int, first: int) -> list[Outcome]:
        # The last batch repeats a scene, so that all batches share one compiled program.
        scenes = np.minimum(first + np.arange(size), len(self.scenes) - 1).tolist()
        problems = list(map(self._problem, scenes))
        batch = stack(problems), self._starts(scenes), method, self.max_steps, self.iterations
        found = jax.device_get(_batch(*batch))
        return [
            self._judged(problem, jax.tree.map(lambda values, n=n: values[n], found))
            for n, problem in enumerate(problems)
        ]

    def _inverted(self, scene: int) -> list[Outcome]:
        problem = self._problem(scene)
        options = {name: value for name, value in self.options.items() if name not in BUILDING}
        if self.starts is not None:
            options["initial"] = _contrast(problem, self.starts[scene])
        options = {"assess": False, "progress": False} | options
        result = invert(problem, self.method, self.iterations or self.max_steps, **options)
        contrast = problem.model.of(resample(result, problem).relative)
        image = np.asarray(_picture(problem, contrast))
        return [self._judged(problem, Outcome(image, overall_misfit(problem, contrast), None))]

    def _judged(self, problem: Problem, outcome: Outcome) -> Outcome:
        """A direct method is not meant to fit."""
        if getattr(self.method, "is_direct", False) or outcome.misfit < SUSPECT_EXCESS:
            return outcome
        noise = self.options.get("noise") or overall(estimate_noise(problem))
        if not (np.isfinite(noise) and np.isfinite(outcome.image).all()):
            return outcome._replace(is_poor=not outcome.misfit < FALSE_EXCESS)
        coarseness = grid_error(problem, problem.image(_contrast(problem, outcome.image)))
        evidence = Evidence(
            float(outcome.misfit), noise, noise, grid_error=min(coarseness, SUSPECT_EXCESS)
        )
        return outcome._replace(is_poor=evidence.misses_the_data)


@partial(Program, static_argnums=4)
def _batch(
    batch: Problem, starts: Array | None, method: Method, max_steps: Any, iterations: int | None
) -> PyTree:
    def one(problem: Problem, start: Picture | None) -> Outcome:
        first = None if start is None else _contrast(problem, start)
        if iterations is None:
            solution = solve(problem, method, first, max_steps=max_steps)
            return Outcome(
                _picture(problem, solution.contrast), solution.misfit, solution.converged
            )
        fields, _ = iterate(problem, method, iterations, start=first)
        predicted = predict(problem, fields.contrast, fields.total_field).data
        return Outcome(
            _picture(problem, fields.contrast), relative_misfit(problem, predicted), None
        )

    return jax.vmap(one)(batch, starts)


def _picture(problem: Problem, contrast: Contrast) -> Picture:
    real, *others = problem.model.maps(contrast)
    return real + 1j * sum(others[:1])


def _contrast(problem: Problem, picture: Picture) -> Contrast:
    maps = problem.model.maps(problem.model.zero)
    parts = jnp.stack([picture.real, picture.imag])[: len(maps)]
    return problem.model.join(maps.at[:2].set(parts.astype(maps.dtype)))


def each(what: str, function: Callable[..., Any], jobs: list[Any], progress: bool) -> list[Any]:
    """The first job runs alone, and compiles what the others need."""
    with shown(progress), doing(what, len(jobs)) as report:
        done = itertools.count(1)

        def reported(*job: Any) -> Any:
            result = function(*job)
            report(next(done), None)
            return result

        return [reported(*jobs[0]), *side_by_side(reported, jobs[1:])]
