"""Each stage's own decisions, and stages, rules and operators that a user writes."""

from dataclasses import replace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.cost.penalty import Penalty, Prior
from jaxccsi.imaging import localization, search
from jaxccsi.imaging.descent import GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Adapt, Estimate
from jaxccsi.imaging.refinement import Refine
from tests import rod


def showing(problem, phantom, adapt=Adapt.BOTH):
    return Estimate(problem, problem, adapt, phantom.image(problem.grid))


def test_refine_trims_the_domain_and_keeps_the_image():
    wide = cs.Problem.from_measurements(rod.data(), cs.Grid.square(0.4, 40))
    refined = Refine()(showing(wide, rod.PHANTOM), None)
    grid = refined.problem.grid
    assert grid.contains(rod.DISK.corners).all()
    assert max(grid.shape) * grid.cell < 0.16
    area = (refined.image.permittivity - 1).sum() * grid.cell**2
    assert area == pytest.approx(np.pi * 0.04**2, rel=0.02)


def test_refine_widens_only_the_side_that_is_touched(problem):
    touching = cs.Phantom([replace(rod.DISK, centre=(0.08, 0.0))])
    left, right, _, top = Refine().grid(showing(problem, touching), 2e9).domain
    assert left > -0.1 and top < 0.1 < right


def test_refine_resolves_the_densest_material(problem):
    dense = cs.Phantom([replace(rod.DISK, medium=cs.Medium(25.0))])
    grid = Refine(10, (8, 200)).grid(showing(problem, dense, Adapt.CELL), 2e9)
    assert grid.cell == pytest.approx(cs.Medium(25.0).wavelength(2e9) / 10, rel=0.03)
    assert Refine(10, (8, 200)).grid(showing(problem, dense, Adapt.NOTHING), 2e9) == rod.GRID


@pytest.mark.parametrize(
    ("misfit", "expected"),
    [
        (
            0.0,
            [("first", [1, 1.5]), ("then", [1, 1.5, 2]), ("then", [1, 2, 3]), ("then", [1, 2, 5])],
        ),
        (0.9, [("first", [1, 1.5]), ("first", [1, 2, 5])]),
    ],
)
def test_continuation_widens_the_band_or_starts_afresh(misfit, expected, monkeypatch):
    calls = []

    def noting(name):
        def stage(estimate, run, *_):
            calls.append((name, [f / 1e9 for f in estimate.problem.frequencies]))
            assert (estimate.image is None) == (name == "first")
            contrast = np.ones(estimate.problem.grid.shape)
            return replace(estimate.with_contrast(contrast), known_misfit=misfit)

        return stage

    monkeypatch.setattr(search, "_first_band", noting("first"))
    monkeypatch.setattr(search, "_later_band", noting("then"))
    monkeypatch.setattr(search, "MOST_FREQUENCIES", 3)
    setup = cs.experiment([1e9, 1.5e9, 2e9, 3e9, 5e9], cs.ring(2, 0.5, 7), cs.ring(8, 0.55))
    problem = cs.Problem.from_measurements(cs.exact_cylinder(rod.DISK, setup), rod.GRID)
    rod.invert(problem, search.search, noise=0.01)
    assert calls == expected


@pytest.mark.long
def test_hollowing_empties_what_a_conductor_hides():
    metal = cs.Disk((0, 0), 0.05, cs.Medium(1.0, 2.0))
    setup = cs.experiment([1e9, 2e9], cs.ring(8, 0.5, 7), cs.ring(40, 0.55), gap=30)
    data = cs.add_noise(cs.exact_cylinder(metal, setup), 25)
    problem = cs.Problem.from_measurements(data, cs.Grid.square(0.14, 32))
    filled, hollow = (
        rod.invert(
            problem,
            GaussNewton(10, sparsity=h, tolerance=0),
            initial=cs.Phantom([metal]),
            assess=True,
        )
        for h in (0.0, 4.0)
    )
    inside = [rod.mean_within(image, (0, 0), 0.025, "conductivity") for image in (filled, hollow)]
    assert inside[1] < 0.3 * inside[0]
    assert hollow.assessment.misfit.max() < 0.1


def test_the_penalty_prefers_an_edge_to_a_ramp_only_once_the_data_fit(problem):
    ramp = np.clip(np.arange(rod.GRID.shape[0]) - 8, 0, 8)[:, None] / 8 + problem.model.zero
    edge = ramp.real.round() + problem.model.zero
    prior = Prior(sharp_below=0.05)

    def gain(misfit):
        predicted = (1 - misfit) * problem.scattered
        penalty = Penalty.at(prior, problem, cs.Fields(None, None, predicted, ramp))
        slopes = [
            penalty.value(problem.model.maps(own)) + penalty.emptiness for own in (ramp, edge)
        ]
        return slopes[0] / slopes[1]

    assert gain(0.051) <= 1 < gain(0.049)  # no convex penalty can prefer the edge


def test_a_stage_alone_can_make_the_image(problem, tmp_path):
    def guess(estimate, run):
        return estimate.with_contrast(problem.contrast_of(rod.PHANTOM))

    rod.invert(problem, Pipeline([guess]), assess=True).save(tmp_path / "guess.nc")
    result = cs.load(tmp_path / "guess.nc")
    assert result.error(rod.PHANTOM) < 1e-9
    assert result.assessment.misfit.max() < 0.02
    result.plot(tmp_path / "guess.png")


@pytest.mark.parametrize("every", [None, 7, 50])
def test_a_rule_is_asked_when_it_says(problem, every):
    asked = []

    def rule(status):
        asked.append(len(status.cost))
        return "enough" if len(status.cost) >= 45 else None

    if every:
        rule.every = every
    result = rod.invert(problem, cs.cc_csi(), stop=rule)
    assert asked == list(range(every or 1, 45 + (every or 1), every or 1))
    assert (len(result.cost), result.stop_cause) == (asked[-1], cs.Cause.RULE)


def test_the_built_in_rules_fire_on_time(problem):
    assert len(rod.invert(problem, cs.cc_csi(), stop=cs.Discrepancy(1, 50), noise=0.9).cost) == 50
    assert len(rod.invert(problem, cs.cc_csi(), stop=cs.Stagnation(1, 5)).cost) == 6
    with pytest.raises(cs.InputError, match="every"):
        rod.invert(problem, cs.cc_csi(), stop=cs.Discrepancy(every=0))


class Wrapped(cs.Operator):
    """Says nothing about what it can do."""

    inner: cs.Operator

    def __call__(self, values):
        return self.inner(values)

    def adjoint(self, values):
        return self.inner.adjoint(values)


@pytest.mark.long
def test_a_plain_operator_serves_every_solver(problem):
    own = problem.with_operators(Wrapped(problem.green), Wrapped(problem.receivers))
    method = Pipeline([cs.stages.ContrastSource(iterations=32), GaussNewton(steps=2)])
    assert rod.error(*(rod.invert(p, method).contrast for p in (own, problem))) < 0.01


def test_an_operator_of_the_wrong_shape_is_refused(problem):
    with pytest.raises(cs.InputError, match=r"G returns .* \(2, 3, 40\)"):
        problem.with_operators(green=problem.receivers)


def test_localization_whitens_each_source_by_its_own_receivers():
    rng = np.random.default_rng(0)
    root, values = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((7, 7), (4, 7)))
    covariance, mask = root @ root.conj().T + np.eye(7), rng.random((4, 7)) < 0.6
    mask[0], mask[1] = True, False
    found = localization._whitened(covariance, values * mask, mask)
    whitened, precision, cost = np.zeros_like(values), np.zeros_like(covariance), 0.0
    for own, data, heard in zip(whitened, values, mask, strict=True):
        part = covariance[np.ix_(heard, heard)]
        own[heard] = np.linalg.solve(part, data[heard])
        precision[np.ix_(heard, heard)] += np.linalg.inv(part)
        cost += np.vdot(data, own).real + np.linalg.slogdet(part)[1]
    for value, wanted in zip(found, (whitened, precision, cost), strict=True):
        np.testing.assert_allclose(value, wanted, atol=1e-10)
