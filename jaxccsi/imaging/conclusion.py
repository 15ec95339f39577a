"""From the last estimate to a result, with its deviations and its verdict."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.parallel import at_once
from jaxccsi.forward.simulation import misfit
from jaxccsi.imaging.estimate import Estimate, Run, Sharp
from jaxccsi.run.journal import Journal
from jaxccsi.run.record import Stop
from jaxccsi.run.result import Result
from jaxccsi.trust import verdict
from jaxccsi.trust.deviations import posterior, unseen_share
from jaxccsi.trust.verdict import Fit, custom_data_terms, custom_misfit


def conclude(
    estimate: Estimate, run: Run, journal: Journal, assess: bool, uncertainty: bool
) -> Result:
    estimate = run.at_the_end(estimate)
    if (image := estimate.image) is None:
        raise InputError(
            "These stages made no image. Include a ContrastSource or a GaussNewton stage."
        )
    extras, failures = run.extras(estimate), list[str]()
    journal.live = None  # frees the search directions before the forward solve
    if assess or uncertainty:
        check = partial(_checked, estimate, run, extras, assess, uncertainty, failures)
        extras |= _attempt(check, failures) or {}
    extras.pop("patterns", None)
    assessment = extras.get("assessment")
    for message in assessment.warnings if assessment else failures:
        warnings.warn(message, QualityWarning, stacklevel=5)
    result = journal.result(
        estimate.problem, image, run.ended or Stop(estimate.cause, estimate.reason)
    )
    if sharp := _sharp(estimate):
        layers = zip(("permittivity_std", "conductivity_std"), sharp.deviations, strict=True)
        extras |= {"regions": sharp.regions, **dict(layers)}
    elif isinstance(estimate.sharp, str):
        extras["settings"] = result.settings | {"no_regions": estimate.sharp}
    return replace(result, **extras, notes=(*result.notes, *([] if assessment else failures)))


def _attempt(check: Callable[[], Any], failures: list[str]) -> Any:
    """An image is worth more than any check of it, so a failure gives None and is noted."""
    try:
        return check()
    except Warning:  # the user has asked for it to be raised
        raise
    except Exception as error:
        failures.append(
            f"A check of this image failed ({type(error).__name__}: {error}). Compare the image "
            "with that of other bounds or frequencies."
        )
        return None


def _sharp(estimate: Estimate) -> Sharp | None:
    """The regions, unless a later stage has changed their image."""
    sharp = estimate.sharp
    return sharp if isinstance(sharp, Sharp) and sharp.image is estimate.image else None


def _checked(
    estimate: Estimate,
    run: Run,
    extras: dict[str, Any],
    assess: bool,
    uncertainty: bool,
    failures: list[str],
) -> dict[str, Any]:
    """The members of the result that a forward solve on the image gives."""
    problem, image, contrast = estimate.problem, estimate.image, estimate.contrast
    assert image and contrast is not None
    if (sharp := _sharp(estimate)) and sharp.problem is problem:
        prediction = sharp.prediction
    else:
        guess = extras["fields"].total_field if "fields" in extras else None
        prediction = run.prediction(estimate, guess=guess)
    levels = misfit(problem, prediction.data)
    fit = Fit(levels, run.noise_levels(problem), run.error_levels(problem))
    terms = custom_data_terms(problem, estimate.method)
    if (by_terms := custom_misfit(problem, terms, contrast, prediction)) is not None:
        fit = fit.by_custom_terms(by_terms, run.given_noise)
    if uncertainty and fit.is_of_other_data:
        uncertainty = False
        warnings.warn(
            "The image has no standard deviations: they need a fit to problem.scattered, and your "
            "own data term fits other data. Take the spread over several noise seeds instead.",
            QualityWarning,
            stacklevel=7,
        )
    spread = partial(posterior, problem, image, prediction, fit.noise, extras.get("patterns"))
    deviations, unseen = at_once(
        [
            lambda: _attempt(spread, failures) if uncertainty else None,
            lambda: _attempt(partial(unseen_share, problem), failures) if assess else None,
        ]
    )
    found: dict[str, Any] = {}
    if deviations:
        found["permittivity_std"], found["conductivity_std"], *_ = deviations
    if assess:
        # Another run of the winner's own kind still counts for a tie, but is no rival to name.
        rivals = [
            own._replace(name="") if own.name == estimate.origin else own for own in estimate.rivals
        ]
        evidence = fit, unseen or np.nan, deviations, rivals, estimate.inspection
        found["assessment"] = verdict.assess(problem, prediction, image, *evidence, failures)
    return found
