"""``invert``: from a problem and a method to a result."""

import numbers
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import reduce
from pathlib import Path

import jax
import numpy as np

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.devices import REMEDY, require_unforked
from jaxccsi.base.errors import (
    InputError,
    SolverError,
    choice,
    collected_notes,
    is_out_of_memory,
    untraceable,
)
from jaxccsi.base.files import require_writable
from jaxccsi.base.progress import doing, shown
from jaxccsi.base.signals import Signalled, Signals
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.resampling import resample
from jaxccsi.forward.sharding import AXES, Shard
from jaxccsi.imaging.auto import Auto, auto
from jaxccsi.imaging.classics import PRESETS
from jaxccsi.imaging.conclusion import conclude
from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage
from jaxccsi.imaging.focus import focus
from jaxccsi.imaging.grids import choose_grid
from jaxccsi.imaging.regions import Regions
from jaxccsi.imaging.trials import with_recognized_sources
from jaxccsi.instrument.calibration import Presumed
from jaxccsi.instrument.sweeps import manageable
from jaxccsi.run import checkpoints, resuming
from jaxccsi.run.checkpoints import Checkpoint
from jaxccsi.run.driver import Options
from jaxccsi.run.journal import Diverged, Journal
from jaxccsi.run.record import Cause, Setting, Stop
from jaxccsi.run.result import Interrupted, Result
from jaxccsi.run.resuming import restore
from jaxccsi.run.stop import Rule
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import Measurements, require_signal
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.solvers.method import Method


@untraceable(
    "invert (and with it minimize)",
    "Use solve, iterate, or init and step, with a method such as gauss_newton().",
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
            unknown pattern, and reflections alone, go to ``focus``.
        method: A ``Method``, or a stage such as ``auto``, the default.
        iterations: A method runs this many, unless it converges or a rule stops it; CC-CSI and its
            kin 2048 by default.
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
    if isinstance(problem, Measurements) and not (problem.gives_values or method or regions):
        with shown(progress):
            return focus(problem)
    if isinstance(problem, Measurements):
        problem = manageable(problem, is_auto(method))
        calibration = Presumed() if problem.total is None else None
        with shown(progress):
            problem = Problem.from_measurements(
                problem, choose_grid(problem), calibration=calibration, shard=shard or "no"
            )
        adapt = adapt or Adapt.BOTH
    method = auto() if method is None else method
    if (
        isinstance(method, Method)
        and iterations is None
        and method.solver.has_sources
        and not method.is_direct
    ):
        iterations = method.iterations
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

    described = _described(first, method, options)
    saved = restore(path, described, iterations) if resume else None
    if path is not None and jax.process_index() == 0:
        require_writable(path, overwrite=resume or overwrite)
    if uncertainty is None:
        uncertainty = assess and is_auto(method)

    def run_from(saved: Checkpoint | None) -> Result:
        journal, start = Journal(problem, described, path, saved, (*problem.notes, *notes)), first
        if journal.segments and (inherited := journal.segments[-1].image):
            start = replace(first, image=_initial_image(problem, resample(inherited, problem)))
        stages: list[Stage] = [sharpen] if sharpen else []
        if iterations is None or journal.done < iterations:  # another release may have done all
            is_counted = isinstance(method, Method) and iterations
            stages.insert(0, ContrastSource(method, iterations) if is_counted else method)  # type: ignore[arg-type]
        with shown(progress and jax.process_index() == 0):
            return _run(stages, start, options, journal, assess, uncertainty)

    try:
        result = run_from(saved)
    except Diverged:  # on another processor, a close decision of auto's may fall the other way
        if not (path and is_auto(method)):
            raise
        reason = "This run has decided otherwise than its checkpoint"
        result = run_from(resuming.only_the_image(checkpoints.read(path), reason))
    # Not among a checkpoint's settings, so that a run can be resumed with other regions.
    further = {"regions_settings": resuming.describe(sharpen)} if sharpen else {}
    return replace(result, settings=result.settings | further)


def is_auto(method: Method | Stage | None) -> bool:
    """Only ``auto`` repairs data, and gives deviations by default."""
    return method is None or isinstance(method, Auto)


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
    return resuming.of_problem(first.problem) | {
        "method": getattr(method, "name", "custom"),
        "method_settings": resuming.describe(method),
        "iterations": options.iterations or "unlimited",
        "stop": resuming.describe(options.rules),
        "initial": "back-propagation" if first.image is None else resuming.describe(first.image),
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
    problem.require_single()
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
    for stage in method.stages if isinstance(method, Pipeline) else ():
        if isinstance(stage, GaussNewton):
            stage.method.traced(problem)  # a faulty term must not wait its turn


def _initial_image(problem: Problem, initial: Contrast | Image | Phantom | None) -> Image | None:
    if initial is None:
        return None
    if isinstance(initial, Image | Phantom):
        initial = problem.contrast_of(initial)
    return problem.image(problem.checked(initial, "initial contrast"))
