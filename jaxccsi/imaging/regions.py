"""The stage that turns a pixel image into regions of one material each."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxccsi.base.errors import InputError, QualityWarning, require_choice
from jaxccsi.base.parallel import serial_blas
from jaxccsi.base.progress import doing
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import misfit, overall, predict
from jaxccsi.imaging.estimate import Estimate, Run, Sharp
from jaxccsi.io.materials import read_material
from jaxccsi.regions.fitting import Errors, descend
from jaxccsi.regions.grading import is_graded
from jaxccsi.regions.materials import BACKGROUND, MaterialModel, of_tissues
from jaxccsi.regions.prediction import BodySolver
from jaxccsi.regions.report import reported
from jaxccsi.regions.search import improved
from jaxccsi.regions.segmentation import drawn, segmented
from jaxccsi.scene.materials import TISSUES, Substance
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.trust import features
from jaxccsi.trust.noise import model_error
from jaxccsi.trust.verdict import Evidence

LEEWAY = 1.25  # of the squared misfit; pixels also fit some of the noise and of the model's errors
# Of the model's error, which does not average out. It shifts each contrast by about this share,
# as Fresnel's targets show when they are fitted in different bands.
SYSTEMATIC_SHARE = 0.2


@dataclass(frozen=True)
class Regions:
    """Fit outlines, with one material within each, starting from the image so far.

    The number of regions, their nesting and a thin outer layer are chosen by the evidence. The
    result then has ``regions``. If the data speak against them, the image stays, with a warning.

    Args:
        materials: Those that a region may turn out to be, to within 5 %: a mapping from names to
            materials, or a list of tissues' names and of tables' files.
        start: Shapes to begin with, in place of those of the image.
        bounds: On the permittivity and the conductivity.
    """

    materials: Mapping[str, Substance] | Sequence[str | Path] = ()
    start: Phantom | None = None
    bounds: Bounds = PHYSICAL

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        self.check(estimate.problem)
        estimate = estimate.on(estimate.final_grid)
        if estimate.image is None:
            if self.start is None:
                raise InputError(
                    "Regions need an image to start from. Run auto first, or give a start."
                )
            estimate = estimate.with_contrast(estimate.problem.contrast_of(self.start))
        outcome: Sharp | str = "the time ran out before the regions were fitted"
        if not run.has_run_out():
            with doing("Fitting regions"), serial_blas(), suppress(TimeoutError):
                outcome = self._fitted(estimate, run)
        if isinstance(outcome, str):
            warnings.warn(f"The image keeps its pixels: {outcome}.", QualityWarning, stacklevel=2)
            return replace(estimate, sharp=outcome)
        return replace(estimate, image=outcome.image, sharp=outcome, known_misfit=None, method=None)

    def check(self, problem: Problem) -> None:
        """Raise if regions cannot be fitted in this ``problem``, before any time is spent."""
        if len(problem.grid.shape) == 3:
            raise InputError("Regions are fitted in 2-D only. Leave them out for a volume.")
        if (setup := problem.setup) is None or setup.background.shapes:
            raise InputError(
                "Regions need measurements in a uniform background, with the operators as they "
                "were built. Leave out the known objects, or give them as the regions' start."
            )
        if not np.allclose(setup.spectrum.curves[:, setup.spectrum.row].sum(), 1 + 1j):
            raise InputError("Regions cannot use this basis. Give its tissues as their materials.")
        material_model = self._material_model(problem)
        _ = material_model.known  # raises if a material does not cover the band
        if self.start:
            drawn(self.start, problem.grid, material_model)

    def _material_model(self, problem: Problem) -> MaterialModel:
        setup, given = problem.setup, self.materials
        assert setup
        names = [given] if isinstance(given, str | Path) else given
        materials = given if isinstance(given, Mapping) else dict(map(_material, names))
        return MaterialModel(
            setup.data.background, of_tissues(setup.spectrum), self.bounds, materials
        )

    def _fitted(self, estimate: Estimate, run: Run) -> Sharp | str:
        """The image of regions, or the reason why there is none."""
        problem, image, pixels = estimate.problem, estimate.image, estimate.contrast
        assert image and pixels is not None
        if features.has_metal(problem, image):
            return "no data fix the values of metal"
        material_model = self._material_model(problem)
        contrast = image.relative(material_model.spectrum.reference).T - material_model.liquid
        material_model = replace(material_model, span=np.abs(contrast).max())
        wavelength = features.shortest_wavelength(problem, image, problem.frequencies[-1])
        if self.start:
            body = drawn(self.start, problem.grid, material_model)
        elif not (body := segmented(contrast, problem.grid, material_model, wavelength)).parts:
            return "it shows no outline to start from"
        before, noise = misfit(problem, predict(problem, pixels).data), run.noise_levels(problem)
        grid_error = features.grid_error(problem, image)
        modelled = np.hypot(grid_error, model_error(problem, noise) / 2)
        errors = Errors.of(problem, before, noise, modelled)
        fit = descend(
            body, BodySolver.of(problem, material_model, run.has_run_out).solve(body), errors, 0
        )
        fit = improved(fit, errors, wavelength)

        after = overall(misfit(problem, fit.linearized.prediction.data))
        is_worse = fit.power > LEEWAY * max(1, errors.white) + 4 * errors.modelled
        if is_worse or Evidence(after, overall(noise), overall(run.error_levels(problem))).is_false:
            return f"regions miss the data by {after:.1%}, and pixels by {overall(before):.1%}"
        if all(part.name == BACKGROUND for part in fit.body.parts):
            return "no region stands out from the background"
        if is_graded(fit, errors):
            return "a smoothly graded material explains the data about as well, or better"
        unexplained = np.sqrt(max(after**2 - np.nan_to_num(overall(noise)) ** 2, 0))
        systematic = SYSTEMATIC_SHARE * max(model_error(problem, noise), unexplained)
        bias = np.hypot(grid_error / 2 * problem.physics.is_vector, systematic)
        regions, deviations = reported(fit, noise, bias)
        sharp = problem.image(problem.contrast_of(regions.phantom))
        return Sharp(sharp, regions, deviations, problem, fit.linearized.prediction)


def _material(name: str | Path) -> tuple[str, Substance]:
    if Path(name).suffix:
        return Path(name).stem, read_material(name)
    require_choice("tissue", key := str(name).strip().lower(), TISSUES)
    return key, TISSUES[key]
