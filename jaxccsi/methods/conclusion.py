"""From the last estimate of a run to its result."""

import warnings
from dataclasses import replace
from typing import Any

from jaxccsi.analysis import assessment
from jaxccsi.analysis.assessment import Fit
from jaxccsi.analysis.own_data import own_data_terms, own_misfit
from jaxccsi.analysis.posterior import posterior
from jaxccsi.core.arrays import Stack
from jaxccsi.core.errors import InputError, QualityWarning
from jaxccsi.methods.estimate import Estimate, Sharp
from jaxccsi.model.forward import misfit, predict
from jaxccsi.results.result import Result
from jaxccsi.results.segment import Stop
from jaxccsi.runtime.journal import Journal
from jaxccsi.runtime.run import Run


def conclude(
    estimate: Estimate, run: Run, journal: Journal, assess: bool, uncertainty: bool
) -> Result:
    estimate = estimate.on(estimate.final_grid, estimate.given.frequencies)
    problem, image, contrast = estimate.problem, estimate.image, estimate.contrast
    if image is None or contrast is None:
        raise InputError(
            "These stages made no image. Include a ContrastSource or a GaussNewton stage."
        )
    # The last loop's state belongs to the result only if no other attempt, grid or band won.
    extras: dict[str, Any] = {}
    guesses: tuple[Stack | None, Stack | None] = None, None
    live = journal.live
    if live and live.loop.problem is problem and journal.segments[-1].image is image:
        extras, guesses = live.loop.extras(live.state), live.loop.warm_start(live.state)
    journal.live = live = None  # frees the search directions before the forward solve
    sharp = estimate.sharp if isinstance(estimate.sharp, Sharp) else None
    sharp = sharp if sharp and sharp.image is image else None  # unless a later stage changed it
    if assess or uncertainty:
        guess = extras["fields"].total_field if "fields" in extras else guesses[0]
        is_known = sharp and sharp.problem is problem
        prediction = sharp.prediction if sharp and is_known else predict(problem, contrast, guess)
        fit = Fit(
            misfit(problem, prediction.data), run.noise_levels(problem), run.error_levels(problem)
        )
        own = own_misfit(problem, own_data_terms(problem, estimate.method), contrast, prediction)
        fit = fit if own is None else fit.by_own_terms(own, run.given_noise)
        if uncertainty and fit.is_of_other_data:
            warnings.warn(
                "The image has no deviations: they need a fit to problem.scattered, and your own "
                "data term fits other data. Take the spread over several noise seeds instead.",
                QualityWarning,
                stacklevel=5,
            )
        is_wanted = uncertainty and not fit.is_of_other_data
        deviations = (
            posterior(problem, image, prediction, fit.noise, guesses[1]) if is_wanted else None
        )
        if deviations:
            extras |= {
                "permittivity_std": deviations.permittivity,
                "conductivity_std": deviations.conductivity,
            }
    if assess:
        evidence = fit, deviations, estimate.disagreements
        extras["assessment"] = assessment.assess(problem, prediction, image, *evidence)
        for message in extras["assessment"].warnings:
            warnings.warn(message, QualityWarning, stacklevel=5)
    stop = run.ended or Stop(estimate.cause, estimate.reason)
    result = journal.result(problem, image, stop)
    if sharp:
        layers = zip(("permittivity_std", "conductivity_std"), sharp.deviations, strict=True)
        extras |= {"regions": sharp.regions, **dict(layers)}
    elif isinstance(estimate.sharp, str):
        extras["settings"] = result.settings | {"no_regions": estimate.sharp}
    return replace(result, **extras)
