"""``invert``: from a problem and a method to a result."""

import numbers
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import reduce
from pathlib import Path

import jax
import numpy as np

from jaxccsi.analysis.grids import choose_grid, manageable
from jaxccsi.core.accelerators import REMEDY
from jaxccsi.core.arrays import Contrast
from jaxccsi.core.errors import (
    InputError,
    SolverError,
    choice,
    collected_notes,
    is_out_of_memory,
    untraceable,
)
from jaxccsi.core.files import require_writable
from jaxccsi.core.forks import require_unforked
from jaxccsi.core.progress import doing, shown
from jaxccsi.core.signals import Signalled, Signals
from jaxccsi.cost.method import Method
from jaxccsi.methods.auto import auto
from jaxccsi.methods.classics import PRESETS
from jaxccsi.methods.conclusion import conclude
from jaxccsi.methods.estimate import Adapt, Estimate, Stage, resample
from jaxccsi.methods.focus import focus
from jaxccsi.methods.regions import Regions
from jaxccsi.methods.solving import ContrastSource
from jaxccsi.methods.trials import with_recognized_sources
from jaxccsi.model.problem import Problem
from jaxccsi.operators.sharded import AXES, Shard
from jaxccsi.physics.calibration import Presumed
from jaxccsi.results.record import Setting
from jaxccsi.results.result import Interrupted, Result
from jaxccsi.results.segment import Cause, Stop
from jaxccsi.runtime import settings
from jaxccsi.runtime.journal import Journal
from jaxccsi.runtime.resuming import as_first_built, restore
from jaxccsi.runtime.run import Options, Run
from jaxccsi.runtime.stop import Rule
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import Measurements, require_signal
from jaxccsi.scene.phantoms import Phantom

PAPER_ITERATIONS = 2048


@untraceable(
    "invert (and with it minimize)",
    "Use iterate, or init and step, with a method such as cc_csi().",
)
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
    uncertainty: bool | None = None,
    monitor_every: int | None = None,
    regions: Regions | bool = False,
    overwrite: bool = False,
) -> Result:
    """Find the permittivity and conductivity that explain the data.

    Args:
        problem: A problem, or measurements for which a grid is then chosen. Those from antennas of
            unknown pattern go to ``focus``.
        method: A ``Method``, or a stage such as ``auto``, the default.
        iterations: A method runs exactly this many (2048 by default), unless a rule stops it.
            For stages it is a limit on their sum.
        stop: Rules that end the run early.
        initial: Start from this contrast, not from back-propagation.
        noise: The noise relative to the scattered field, in place of the estimate.
        adapt: What stages may change about the result's grid: ``"nothing"`` (the default for a
            problem), ``"cell"``, ``"domain"`` or ``"both"`` (the default for measurements).
        shard: ``"sources"`` or ``"frequencies"`` spreads the solvers over all devices.
            ``"auto"`` uses several CPU devices, if JAX has them and it pays; ``"no"`` never does.
        checkpoint: A file that is written every ``checkpoint_seconds``, between stages, on an
            interruption and at the end. ``resume`` continues from it.
        monitor: A function of the image, recorded in the history at the end of each stage and
            after every ``monitor_every`` iterations: by default 32, or each step of Gauss-Newton.
        assess: Check the image with a forward solve, and warn if it deserves doubt.
        progress: Report on standard error.
        uncertainty: Estimate each pixel's standard deviation; by default only for ``auto``.
        regions: End with the stage ``Regions``, even after ``iterations`` have ended the method.
        overwrite: Let the first checkpoint replace a file that is there already.
    """
    require_unforked()
    if isinstance(problem, Measurements) and not (problem.has_pattern or method or regions):
        with shown(progress):
            return focus(problem)
    if isinstance(problem, Measurements):
        problem = manageable(problem, checkpoint if resume else None)
        calibration = Presumed() if problem.total is None else None
        with shown(progress):
            problem = Problem.from_measurements(
                problem, choose_grid(problem), calibration=calibration, shard=shard or "no"
            )
        adapt = adapt or Adapt.BOTH
    method = auto() if method is None else method
    if isinstance(method, Method):
        iterations = PAPER_ITERATIONS if iterations is None else iterations
    _check(problem, method, noise, iterations=iterations, monitor_every=monitor_every)
    sharpen = regions if isinstance(regions, Regions) else Regions() if regions else None
    if sharpen:
        sharpen.check(problem)
    rules = [stop] if callable(stop) else list(stop)
    sharing = choice("value of shard", shard or Shard.NO, Shard)
    options = Options(iterations, rules, noise, sharing, monitor, checkpoint_seconds, monitor_every)
    freedom = choice("value of adapt", adapt or Adapt.NOTHING, Adapt)
    path = None if checkpoint is None else Path(checkpoint)
    with shown(progress), collected_notes() as notes:
        problem = with_recognized_sources(problem, checks_convention=assess)
    first = Estimate(problem, problem, freedom, _initial_image(problem, initial))

    if resume and (earlier := as_first_built(problem, freedom is not Adapt.NOTHING, path)):
        problem = earlier
        first = Estimate(problem, problem, freedom, _initial_image(problem, initial))
    described = _described(first, method, options)
    saved = restore(path, described, iterations) if resume else None
    if path is not None and jax.process_index() == 0:
        require_writable(path, overwrite=resume or overwrite)
    journal = Journal(problem, described, path, saved, (*problem.notes, *notes))
    if journal.segments and (inherited := journal.segments[-1].image):
        first = replace(first, image=_initial_image(problem, resample(inherited, problem)))
    stage = ContrastSource(method, iterations or 0) if isinstance(method, Method) else method
    stages = [stage, *filter(None, [sharpen])]
    if uncertainty is None:
        uncertainty = assess and getattr(method, "name", "") == "auto"
    with shown(progress and jax.process_index() == 0):
        result = _run(stages, first, options, journal, assess, uncertainty)
    # Not among a checkpoint's settings, so that a run can be resumed with other regions.
    further = {"regions_settings": settings.describe(sharpen)} if sharpen else {}
    return replace(result, settings=result.settings | further)


def _run(
    stages: list[Stage], first: Estimate, options: Options, journal: Journal, *checks: bool
) -> Result:
    signals = Signals()
    run, in_step = Run(options, journal, signals), options.shard in AXES and jax.process_count() > 1
    try:
        with signals.caught(), signals.held() if in_step else nullcontext():
            last = reduce(lambda estimate, stage: stage(estimate, run), stages, first)
            if journal.live and journal.path:
                journal.save(Stop(Cause.FINISHED, "the run had finished"))
            with doing("Checking the image"):
                return conclude(last, run, journal, *checks)
    except Signalled as signalled:
        result = journal.latest(Stop(Cause.INTERRUPTED, "the run was interrupted"))
        message = f"Interrupted after {len(result.cost)} iterations."
        is_saved = bool(journal.path and len(result.cost) and not journal.is_failing)
        message += " The checkpoint holds the image so far." * is_saved
        raise Interrupted(message, signalled.signal, result, is_saved) from None
    except (RuntimeError, ValueError) as error:  # XLA raises either
        if not is_out_of_memory(error):
            raise
        is_kept = journal.path and journal.path.exists()
        kept = " The checkpoint is kept, to resume on a larger device." * bool(is_kept)
        raise SolverError(f"The device ran out of memory. {REMEDY}{kept}") from error


def _described(first: Estimate, method: Method | Stage, options: Options) -> dict[str, Setting]:
    setup = first.problem.setup
    return settings.of_problem(first.problem) | {
        "method": getattr(method, "name", "custom"),
        "method_settings": settings.describe(method),
        "keywords": settings.keywords([method, setup and setup.calibration]) or "none",
        "iterations": options.iterations or "unlimited",
        "stop": settings.describe(options.rules),
        "initial": "back-propagation" if first.image is None else settings.describe(first.image),
        "given_noise": "estimated" if options.noise is None else float(options.noise),
        "adapt": first.adapt.value,
        "shard": options.shard.value,
    }


def _check(
    problem: Problem,
    method: Method | Stage,
    noise: float | None,
    **counts: int | None,
) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"invert needs a Problem or Measurements, not {type(problem).__name__}. "
            "Read a file with read()."
        )
    uncalled = any(method is preset for preset in PRESETS.values())
    if uncalled or not (isinstance(method, Method) or callable(method)):
        raise InputError(f"{method!r} is not a method. Pass one as in cs.cc_csi() or cs.auto().")
    for name, count in counts.items():
        if count is not None and not (isinstance(count, numbers.Integral) and count > 0):
            name = "The number of iterations" if name == "iterations" else name
            raise InputError(f"{name} must be a whole number of at least 1, not {count}.")
    if noise is not None and not 0 <= noise < 1:
        raise InputError(
            f"Give the noise as a fraction of the scattered field, from 0 to 1, not {noise}."
        )
    require_signal(problem.frequencies, np.asarray(problem.scattered))


def _initial_image(problem: Problem, initial: Contrast | Image | Phantom | None) -> Image | None:
    if initial is None:
        return None
    if isinstance(initial, Image | Phantom):
        initial = problem.contrast_of(initial)
    return problem.image(problem.checked(initial, "initial contrast"))
