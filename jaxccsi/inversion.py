"""``invert``: from a problem and a method to a result."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from jaxccsi.errors import InputError, QualityWarning, require_choice
from jaxccsi.geometry import Grid
from jaxccsi.io import checkpoints
from jaxccsi.io.files import about, require_writable
from jaxccsi.measurements import Measurements, require_signal
from jaxccsi.phantoms import Image, Phantom
from jaxccsi.problem import Problem
from jaxccsi.result import Result
from jaxccsi.shapes import Contrast
from jaxccsi.solvers import assessment, settings
from jaxccsi.solvers.auto import auto
from jaxccsi.solvers.domain import choose_grid, clear_of
from jaxccsi.solvers.estimate import Estimate, Stage
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.run import Run
from jaxccsi.solvers.sharding import AXES
from jaxccsi.solvers.stop import Rule
from jaxccsi.stages import ContrastSource

PAPER_ITERATIONS = 2048


def invert(
    problem: Problem | Measurements,
    method: Method | Stage | None = None,
    iterations: int | None = None,
    *,
    stop: Rule | Sequence[Rule] = (),
    initial: Contrast | Image | Phantom | None = None,
    noise: float | None = None,
    adapt: str | None = None,
    shard: str | None = "auto",
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 60.0,
    resume: bool = False,
    monitor: Callable[[Image], float] | None = None,
    assess: bool = True,
    progress: bool = True,
) -> Result:
    """Find the permittivity and conductivity that explain the data.

    Args:
        problem: A problem, or measurements for which a grid is then chosen.
        method: A :class:`Method`, or a stage such as :func:`auto`, the default.
        iterations: A method runs exactly this many (2048 by default), unless a rule stops it.
            For stages it is a limit on their sum.
        stop: Rules that end the run early.
        initial: Start from this contrast, not from back-propagation.
        noise: The noise relative to the scattered field, in place of the estimate.
        adapt: What stages may change about the result's grid: ``"nothing"`` (the default for a
            problem), ``"cell"``, ``"domain"`` or ``"both"`` (the default for measurements).
        shard: ``"sources"`` or ``"frequencies"`` spreads the Polak-Ribière loop over all devices.
            ``"auto"`` uses several CPU devices, if JAX has them and it pays; ``"no"`` never does.
        checkpoint: A file that is written every ``checkpoint_seconds``, on Ctrl-C or SIGTERM, and
            at the end. ``resume`` continues from it.
        monitor: A function of the image, recorded in the history every 32 iterations.
        assess: Check the image with a forward solve, and warn if it deserves doubt.
    """
    if isinstance(problem, Measurements):
        problem, adapt = Problem.from_measurements(problem, choose_grid(problem)), adapt or "both"
    method = auto() if method is None else method
    adapt, shard = adapt or "nothing", shard or "no"
    rules = [stop] if callable(stop) else list(stop)
    if isinstance(method, Method):
        iterations = PAPER_ITERATIONS if iterations is None else iterations
    _check(problem, method, iterations, noise, adapt, shard)
    start = _initial_image(problem, initial)
    described = settings.of_problem(problem) | {
        "method": getattr(method, "name", "custom"),
        "method_settings": settings.describe(method),
        "iterations": iterations or "unlimited",
        "stop": settings.describe(rules),
        "initial": "back-propagation" if start is None else settings.describe(start),
        "given_noise": "estimated" if noise is None else float(noise),
        "adapt": adapt,
        "shard": shard,
    }
    path = None if checkpoint is None else Path(checkpoint)
    run = Run(described, iterations, rules, noise, shard, progress, monitor)
    if path is not None:
        run.write_checkpoint = partial(checkpoints.write, path=path)
        run.checkpoint_seconds = checkpoint_seconds
    if resume:
        _restore(run, path)
    if path is not None and jax.process_index() == 0:
        require_writable(path, overwrite=resume)

    stage = ContrastSource(method, iterations or 0) if isinstance(method, Method) else method
    first = Estimate(problem, problem, adapt, start)
    with run.signals.deferred():
        last = stage(first, run)
        if run.last and path:
            run.save(*run.last, "the run had finished")
    return _conclude(last.on(_final_grid(last), problem.frequencies), run, assess)


def _final_grid(estimate: Estimate) -> Grid:
    """A run that ended early may be on a grid that the user or the top frequency rules out."""
    grid, problem = estimate.problem.grid, estimate.given
    if estimate.adapt == "nothing":
        return problem.grid
    lacks_top_frequency = estimate.problem.frequencies[-1] != problem.frequencies[-1]
    if (estimate.adapt == "domain" or lacks_top_frequency) and grid.cell != problem.grid.cell:
        return clear_of(estimate.data, grid.domain, problem.grid.cell)
    return grid


def _conclude(estimate: Estimate, run: Run, assess: bool) -> Result:
    problem, contrast = estimate.problem, estimate.contrast
    if estimate.image is None or contrast is None or not run.legs:
        raise InputError(
            "These stages made no image. Include a ContrastSource or a GaussNewton stage."
        )
    # The last loop's state belongs to the result only if no other attempt, grid or band won.
    extras = {}
    if run.last and run.last[0].problem is problem and run.legs[-1].image is estimate.image:
        extras = run.last[0].extras(run.last[1])
    run.last = None  # frees the search directions before the forward solve
    verdict = None
    if assess:
        guess = extras["fields"].total_field if "fields" in extras else None
        verdict = assessment.assess(problem, contrast, run.noise_levels(problem), guess)
        for message in verdict.warnings:
            warnings.warn(message, QualityWarning, stacklevel=3)
    result = run.result(problem, estimate.image, run.ended or estimate.reason)
    return replace(result, assessment=verdict, **extras)


def _check(
    problem: Problem,
    method: Method | Stage,
    iterations: int | None,
    noise: float | None,
    adapt: str,
    shard: str,
) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"invert needs a Problem or Measurements, not {type(problem).__name__}. "
            "Read a file with read()."
        )
    uncalled = getattr(method, "__name__", "") in ("auto", "cc_csi", "mr_csi", "csi")
    if uncalled or not (isinstance(method, Method) or callable(method)):
        raise InputError(f"{method!r} is not a method. Pass one as in cs.cc_csi() or cs.auto().")
    if iterations is not None and not (isinstance(iterations, numbers.Integral) and iterations > 0):
        raise InputError(
            f"The number of iterations must be a whole number of at least 1, not {iterations}."
        )
    if noise is not None and not 0 <= noise < 1:
        raise InputError(
            f"Give the noise as a fraction of the scattered field, from 0 to 1, not {noise}."
        )
    require_choice("value of adapt", adapt, ("nothing", "cell", "domain", "both"))
    require_choice("value of shard", shard, ("auto", "no", *AXES))
    require_signal(problem.frequencies, np.asarray(problem.scattered))


def _initial_image(problem: Problem, initial: Contrast | Image | Phantom | None) -> Image | None:
    if initial is None:
        return None
    if isinstance(initial, Image | Phantom):
        initial = problem.contrast_of(initial)
    if np.shape(initial) != problem.grid.shape:
        raise InputError(
            f"Give the initial contrast as (x, y) = {problem.grid.shape}, not {np.shape(initial)}."
        )
    return problem.image(initial)


def _restore(run: Run, path: Path | None) -> None:
    if path is None or not path.exists():
        raise InputError(
            f"There is no checkpoint to resume ({path}). Name the run's own, or start afresh."
        )
    saved, run.saved = checkpoints.read(path)
    with about(path):
        settings.require_same(saved.settings, run.settings)
        if run.iterations is not None and len(saved.cost) > run.iterations:
            raise InputError(
                f"It is already at iteration {len(saved.cost)}. Ask for at least as many."
            )
    run.started -= saved.seconds
