"""The score that decides between explanations, and what it leaves for the verdict."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.imaging import search
from jaxccsi.imaging.estimate import Adapt, Estimate
from jaxccsi.imaging.judge import better
from jaxccsi.trust import features
from jaxccsi.trust.bodies import bodies
from jaxccsi.trust.verdict import Inspection
from tests import rod, tank

pytestmark = pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
RUN = SimpleNamespace(ended=None, error_levels=lambda problem: np.full(len(problem.band), 0.03))


def showing(problem, medium, misfit=None, radius=0.04, host=None):
    phantom = cs.Phantom([cs.Disk((0, 0), radius, medium)], host or cs.Medium())
    image = phantom.image(problem.grid)
    return Estimate(problem, problem, Adapt.NOTHING, image, known_misfit=misfit, origin="first")


@pytest.mark.parametrize(("medium", "reflection"), [(cs.Medium(4), 1 / 3), (cs.Medium(1, 1e6), 1)])
def test_the_variation_of_a_disk_is_its_perimeter_times_its_reflection(medium, reflection):
    problem = cs.Problem.from_measurements(rod.data(), cs.Grid.square(0.1, 50))
    expected = 2 * np.pi * 0.04 / cs.Medium().wavelength(problem.band[-1]) * reflection
    assert features.variation(problem, showing(problem, medium).image) == pytest.approx(
        expected, rel=0.2
    )


def test_a_body_knows_the_index_that_adds_a_wave(problem):
    (body,) = bodies(problem, showing(problem, cs.Medium(4), radius=0.06).image)
    assert body.mean == pytest.approx(2, rel=0.1)
    assert body.turn == pytest.approx(cs.Medium().wavelength(problem.band[0]) / 0.12, rel=0.1)


@pytest.mark.parametrize(
    ("permittivity", "misfit", "set_aside", "wins"),
    [
        (2, 0.03, 0, True),  # it fits alike, and varies less
        (2, 0.3, 0, False),
        (9, 0.029, 0, False),
        (4, 0.029, 0, False),  # a near tie keeps the first
        (4, 0.01, 0, True),
        (4, 0.01, 0.3, False),  # any data fit once enough are left out
    ],
)
def test_who_wins(problem, permittivity, misfit, set_aside, wins):
    best = showing(problem, cs.Medium(4), 0.03)
    rival = showing(problem, cs.Medium(permittivity), misfit)
    rival = replace(rival, inspection=Inspection(set_aside=set_aside))
    kept = better(best, rival, "second", RUN)
    assert kept.image is (rival if wins else best).image
    assert [own.name for own in kept.rivals] == ["first" if wins else "second"]


def test_a_patch_denser_than_water_loses_and_is_doubted():
    brine, ports = cs.Medium(75, 0.6), cs.ring(12, 0.075)
    body = cs.Disk((0, 0), 0.02, cs.Medium(60, 0.6))
    data = cs.exact_cylinder(body, cs.experiment([8e8], ports, ports, background=brine))
    problem = cs.Problem.from_measurements(data, tank.GRID, calibration="none")
    dense = showing(problem, cs.Medium(200, 0.6), 0.02, 0.02, brine)
    light = showing(problem, cs.Medium(20, 0.6), 0.03, 0.02, brine)
    assert better(dense, light, "light", RUN).image is light.image
    doubts = rod.invert(problem, lambda *_: dense, assess=True).assessment.doubts
    assert "reaches 200" in " ".join(doubts)


@pytest.mark.parametrize(("misfit", "is_tied"), [(0.012, True), (0.3, False)])
def test_a_tie_of_unlike_images_is_doubted_with_their_range(problem, tmp_path, misfit, is_tied):
    def stage(estimate, run):
        true = replace(estimate, image=rod.PHANTOM.image(rod.GRID), known_misfit=0.02)
        other = cs.Phantom([replace(rod.DISK, medium=cs.Medium(3))]).image(rod.GRID)
        return better(true, replace(true, image=other, known_misfit=misfit), "another", run)

    rod.invert(problem, stage, noise=0.03, assess=True).save(tmp_path / "tie.nc")
    assessment = cs.load(tmp_path / "tie.nc").assessment
    assert list(assessment.rivals) == ["another"]
    assert (
        any("ranges from 1.8" in own or "ranges from 1.9" in own for own in assessment.doubts)
        == is_tied
    )


@pytest.mark.parametrize("medium", [cs.Medium(5.8), cs.Medium(9), cs.Medium(1, 2)], ids=str)
def test_the_scan_finds_the_material_that_predicts_the_next_frequency(medium, monkeypatch):
    monkeypatch.setattr(search, "descend_fully", lambda estimate, run: estimate)
    data = cs.exact_cylinder(cs.Disk((0, 0), 0.03, medium), rod.experiment())
    problem = cs.Problem.from_measurements(data, rod.GRID)
    start = showing(problem, cs.Medium(1.5), radius=0.03).on(None, problem.frequencies[:1])
    found = search.material_scan(start, RUN).image.relative(1e9)
    assert found[tuple(np.array(found.shape) // 2)] == pytest.approx(medium.relative(1e9), rel=0.25)


def test_the_scan_has_materials_that_are_lighter_than_a_liquid(monkeypatch):
    monkeypatch.setattr(search, "descend_fully", lambda estimate, run: estimate)
    water, ports = cs.Medium(75, 0.6), cs.ring(12, 0.075)
    light = cs.Disk((0, 0), 0.025, cs.Medium(12, 0.1))
    data = cs.exact_cylinder(light, cs.experiment([6e8, 8e8], ports, ports, background=water))
    problem = cs.Problem.from_measurements(data, tank.GRID, calibration="none")
    start = showing(problem, cs.Medium(60, 0.48), None, 0.025, water)
    image = search.material_scan(start.on(None, problem.frequencies[:1]), RUN).image
    assert rod.mean_within(image, (0, 0), 0.015) == pytest.approx(12, rel=0.25)
