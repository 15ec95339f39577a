"""The misfit of an image, and whether to trust it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxccsi.base.arrays import Contrast, Data, PerFrequency, Scalar, energy
from jaxccsi.base.tracing import is_built_in
from jaxccsi.cost.term import Term, depends
from jaxccsi.forward.operators import Operator
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import PREDICTION_TOLERANCE, Levels, Prediction, overall
from jaxccsi.run.record import Assessment
from jaxccsi.scene.grid import Domain, corners_of
from jaxccsi.scene.image import Image
from jaxccsi.scene.units import hertz, length, place
from jaxccsi.solvers.method import Method
from jaxccsi.trust import features
from jaxccsi.trust.deviations import Posterior
from jaxccsi.trust.features import FEWEST_CELLS_PER_WAVELENGTH
from jaxccsi.trust.noise import ALIKE
from jaxccsi.trust.rivals import UNLIKE, Rival, margins, tie_doubt, ties
from jaxccsi.trust.signs import signs_of_falsehood

# Misfits beyond what even the true image would have, relative to the scattered field.
FALSE_EXCESS, SUSPECT_EXCESS, POOR_FREQUENCY = 0.25, 0.035, 0.5
# Reciprocity shows only part of an instrument's errors, so the limit for a false image grows by
# this many times those that it shows.
HIDDEN_ERRORS = 2
# The limit for a doubt is at least this share of the noise and the errors together.
SUSPECT_SHARE = 0.4
NO_FIT = 0.9  # a misfit that no instrument excuses
ROUGH_MODEL = 0.5  # a chamber can err by 45 % at its highest frequencies, and still image well
# Deviations, relative to the contrast. Ample data that leave the second one open only blur an
# image, but scarce data then fit a wrong one.
LOOSE_IMAGE, LOOSE_IF_SCARCE = 0.4, 0.18
# Shares of a typical target that the antennas miss; two boreholes miss 0.35. Between the two, the
# image's deviation decides.
POORLY_SEEN, MOST_UNSEEN = 0.42, 0.55
# The misfit of a source that is held out of the fit, against the others'. A false image of a dense
# target fits its own data, but predicts poorly.
OVERFITTED = 1.2
NOISIEST = 0.6
HALF = 0.5  # an image that leaves or sets aside more of the data is never plausible
NO_SIGNAL = 0.85  # the share of noise, and of misfit, in data without a target


class Inspection(NamedTuple):
    """What was found wrong with the scan, and with the domain."""

    findings: tuple[str, ...] = ()
    outside: Domain | None = None  # the box of a source that the domain misses
    set_aside: float = 0.0  # the share of the data
    has_untried_rivals: bool = False  # the run ended before those of a narrow band were done

    def doubts(self) -> Iterator[str]:
        if self.outside:
            middle = place(corners_of(self.outside).mean(axis=0))
            yield (
                f"Part of the residual comes from about {middle}, outside the domain. "
                "Enlarge the domain."
            )
        if self.has_untried_rivals:
            yield (
                "The run ended before images with a wave more or less inside had been tried, and "
                "in so narrow a band one could fit as well. Give it more time or iterations."
            )
        if self.set_aside > HALF:
            yield f"{self.set_aside:.0%} of the data had to be set aside. Repeat the scan."


class Evidence(NamedTuple):
    """All relative to the scattered field or to the contrast; NaN where it was not gathered."""

    misfit: float
    noise: float
    unexplainable: float  # the noise with the instrument's errors
    held_out: float = math.nan
    deviation: float = math.nan  # within the target
    disagreement: float = math.nan  # of the furthest start that fits about as well
    grid_error: float = 0.0
    unseen: float = math.nan  # of a typical target, by these antennas

    @property
    def excess(self) -> float:
        return math.sqrt(
            max(self.misfit**2 - (ALIKE * self.unexplainable) ** 2 - self.grid_error**2, 0)
        )

    @property
    def systematic(self) -> float:
        return math.sqrt(max(self.unexplainable**2 - np.nan_to_num(self.noise) ** 2, 0))

    @property
    def is_false(self) -> bool:
        excuse = HIDDEN_ERRORS * self.systematic if self.misfit < NO_FIT else 0
        return not math.isfinite(self.misfit) or self.excess > math.hypot(FALSE_EXCESS, excuse)

    @property
    def misses_the_data(self) -> bool:
        return self.excess > max(SUSPECT_EXCESS, SUSPECT_SHARE * self.unexplainable)

    @property
    def has_no_target(self) -> bool:
        return min(self.noise, self.misfit) > NO_SIGNAL

    def doubts(self) -> Iterator[str]:
        """Each with its evidence, and with a remedy."""
        if self.has_no_target:
            yield (
                f"The data show no target: {min(self.noise, 1):.0%} of the scattered field is "
                "noise. Check that one scan is with the target and one without, or average more."
            )
            return
        if self.misses_the_data:
            yield (
                f"It misses the data by {self.misfit:.1%}, where the noise and the instrument's "
                f"errors account for {self.unexplainable:.1%}. Add lower frequencies, or check the "
                "background, the antennas' positions and the bounds."
            )
        elif self.misfit > HALF:
            is_noise = self.noise > self.systematic
            yield (
                f"It leaves {self.misfit:.0%} of the data unexplained, mostly as "
                + (
                    "noise. Average more sweeps, or leave out the noisiest frequencies."
                    if is_noise
                    else "errors of the instrument. Check its cables, and repeat both scans."
                )
            )
        if self.systematic > ROUGH_MODEL:
            yield (
                f"The model fits the instrument only to {self.unexplainable:.0%}. Check the "
                "antennas' positions and their model, or calibrate on a reference cylinder."
            )
        fitted = max(self.misfit, self.unexplainable)
        if self.held_out > math.hypot(OVERFITTED * fitted, SUSPECT_EXCESS):
            yield (
                f"It would miss a source that was held out of the fit by {self.held_out:.0%}. "
                "More sources would confirm it."
            )
        are_scarce = self.unseen > POORLY_SEEN or self.held_out > OVERFITTED * self.misfit
        if self.deviation > (LOOSE_IF_SCARCE if are_scarce else LOOSE_IMAGE):
            kind = "few" if are_scarce else "poor"
            yield f"The data are too {kind}, and leave {self.deviation:.0%} of it open. " + (
                "More antennas, a wider band or tighter bounds would help."
                if are_scarce
                else "Less noise, a closer calibration or tighter bounds would help."
            )
        if self.unseen > (MOST_UNSEEN if math.isfinite(self.deviation) else POORLY_SEEN):
            yield (
                "The antennas are too few or too one-sided, or their waves too long, and miss "
                f"{self.unseen:.0%} of a typical target, so that many images would fit. "
                "Add antennas on other sides, or higher frequencies."
            )


class Fit(NamedTuple):
    """At each frequency, relative to the scattered field."""

    misfit: Levels
    noise: Levels
    errors: Levels  # the noise with the instrument's errors
    is_of_other_data: bool = False  # than ``problem.scattered``

    def by_custom_terms(self, misfit: Levels, given_noise: float | None) -> "Fit":
        """The fit by a user's data terms, which may use only part of the data, or others.

        What ``problem.scattered`` tells of the noise counts only if the image explains it too.
        """
        plain = Evidence(*map(overall, (self.misfit, self.noise, self.errors)))
        if not (plain.is_false or plain.noise > NOISIEST or plain.misfit > NOISIEST):
            return self._replace(misfit=np.minimum(self.misfit, misfit))
        noise = np.full_like(misfit, math.nan if given_noise is None else given_noise)
        return Fit(misfit, noise, np.nan_to_num(noise), is_of_other_data=True)


def assess(
    problem: Problem,
    prediction: Prediction,
    image: Image,
    fit: Fit,
    unseen: float,
    deviations: Posterior | None = None,
    rivals: Sequence[Rival] = (),
    inspection: Inspection | None = None,
    failures: Sequence[str] = (),
) -> Assessment:
    """Mere doubts warn only with ``deviations``, or the ``failures`` of other checks."""
    levels, noise, errors, _ = fit
    further = (deviations.held_out, deviations.error) if deviations else ()
    evidence = Evidence(*map(overall, (levels, noise, errors)), *further)
    tied = list(ties(problem, image, rivals))
    evidence = evidence._replace(
        disagreement=max((gap for gap, _ in tied), default=math.nan),
        grid_error=features.error_of_cells(problem, image),
        unseen=unseen,
    )
    if features.has_metal(problem, image):  # no data can fix its values, only its outline
        evidence = evidence._replace(deviation=math.nan, held_out=math.nan)
    is_inspected, inspection = inspection is not None, inspection or Inspection()
    doubts, warnings = [*inspection.doubts(), *evidence.doubts(), *failures], []
    if unlike := [other for gap, other in tied if gap > UNLIKE]:
        doubts.append(tie_doubt(problem, image, unlike))
    doubts += signs_of_falsehood(problem, prediction, image, was_challenged=is_inspected)
    if evidence.is_false:
        against = f", against {overall(noise):.0%} of noise" * bool(np.isfinite(noise).all())
        warnings.append(
            f"This is likely a false solution: the image misses the data by {overall(levels):.0%}"
            f"{against}. Try more iterations, the method auto, lower frequencies or a larger "
            "domain, and check the calibration, the polarization and the bounds."
        )
    elif doubts and (deviations or failures or evidence.has_no_target):
        warnings.append(f"This image is uncertain. {' '.join(doubts)}")
    elif (poor := levels**2 - errors**2 > POOR_FREQUENCY**2).any():
        frequencies = hertz(np.array(problem.frequencies)[poor])
        warnings.append(
            f"The image does not explain the data at {frequencies}. "
            "Check those data, or leave them out."
        )
    if overall(noise) > NOISIEST and not is_inspected:
        warnings.append(
            f"{min(overall(noise), 1):.0%} of the data cannot come from inside the domain. "
            "Either they are mostly noise, or the target lies outside: "
            "enlarge the domain, and check the antenna positions."
        )
    if not prediction.residual < 10 * PREDICTION_TOLERANCE:
        warnings.append(
            "The forward solve on this image did not converge, so its misfit is uncertain. "
            "Bound the contrast."
        )
    warnings += _grid_warnings(problem, image)
    measured, predicted = map(problem.as_measured, (problem.scattered, prediction.data))
    figures = {name: value for name, value in evidence._asdict().items() if math.isfinite(value)}
    verdict = evidence.is_false, tuple(warnings), bool(doubts) and not evidence.is_false
    return Assessment(
        levels,
        noise,
        measured,
        predicted,
        np.asarray(problem.mask),
        *verdict,
        figures,
        tuple(doubts),
        inspection.findings,
        margins(rivals),
    )


def _grid_warnings(problem: Problem, image: Image) -> Iterator[str]:
    if features.touched_edge(problem, image).any():
        yield "The target touches the edge of the domain. Enlarge the domain."
    wavelength = features.shortest_wavelength(problem, image, problem.frequencies[-1])
    if (density := wavelength / image.grid.cell) < FEWEST_CELLS_PER_WAVELENGTH:
        yield (
            f"The grid is too coarse: it has {density:.1f} cells per wavelength inside the target. "
            f"Use cells of {length(wavelength / 10, 2, like=image.grid.domain)} or less."
        )


def custom_data_terms(problem: Problem, method: Method | None) -> list[Term]:
    """The terms that see the receivers, if none of them is the package's own."""
    terms = (
        [term for term in method.terms if term.weight and not term.multiplicative] if method else []
    )
    if all(is_built_in(term.function) for term in terms):
        return []
    found = [term for term in terms if _sees_receivers(problem, term)]
    return [] if any(is_built_in(term.function) for term in found) else found


def custom_misfit(
    problem: Problem, terms: list[Term], contrast: Contrast, prediction: Prediction
) -> Levels | None:
    """√(the terms for a forward solve on the image / the same for an empty image).

    For the paper's data term that is the plain misfit. Terms that do not keep the frequencies apart
    give all of them one figure. None if there are no terms, or they are not positive.
    """
    if not terms:
        return None
    solved = prediction.fields(contrast)
    empty = jax.tree.map(jnp.zeros_like, solved)._replace(total_field=problem.incident)
    left, whole = (
        np.asarray(sum(_shares(problem, term, fields) for term in terms), float)
        for fields in (solved, empty)
    )
    return np.sqrt(left / whole) if (whole > 0).all() and (left >= 0).all() else None


def _shares(problem: Problem, term: Term, fields: Fields) -> PerFrequency:
    held, count = term.hold(problem, fields), len(problem.frequencies)
    output = term.output(problem, fields, held)
    if term.residual and output.shape[:1] == (count,):
        return term.weight * held.normalization * energy(output, keep=1)
    return jnp.full(count, term.weight * term.value(problem, fields, held) / count)


def _sees_receivers(problem: Problem, term: Term) -> bool:
    fields = jax.tree.map(jnp.zeros_like, problem.shapes)

    def value(seen: tuple[Data, Operator]) -> Scalar:
        return term(replace(problem, receivers=seen[1]), fields._replace(received=seen[0]))

    return depends(value, (fields.received, jax.tree.map(jnp.asarray, problem.receivers)))
