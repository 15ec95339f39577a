"""Sharp images: their geometry, their derivatives, their numbers, and when they are refused."""

from dataclasses import replace

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from benchmarks.scenes import random_tank
from jaxccsi.regions import curves
from jaxccsi.regions.body import Body, Part
from jaxccsi.regions.prediction import BodySolver
from jaxccsi.scene.materials import TISSUES
from tests import rod, tank
from tests.run.test_version_2 import FOLDER as FORMAT_2

GRID = cs.Grid.circle(0.04, 0.08 / 36)
LIMB = [replace(tank.ROD, radius=0.024, medium=TISSUES["fat"]), tank.ROD]


def test_coverage_is_exact():
    triangle = np.array([0.5 + 0.5j, 3.5 + 0.5j, 0.5 + 3.5j])
    cover = curves.coverage(curves.cut(triangle), (4, 4))
    assert cover.sum() == pytest.approx(4.5)
    assert cover[[0, 1, 3, 2], [0, 1, 3, 0]] == pytest.approx([0.25, 1, 0, 0.5])


def test_outlines_take_corners_and_waists_and_know_a_tangle():
    square = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    waist = np.exp(1j * curves.ANGLES) * (1 + 0.5 * np.cos(2 * curves.ANGLES))
    for shape in (square, waist[::-1]):
        drawn = curves.coefficients(shape) @ curves.WAVES
        covers = [
            curves.coverage(curves.cut(8 * own + 16 + 16j), (32, 32))
            for own in (drawn, shape[:: int(np.sign(curves.area(shape)))])
        ]
        assert rod.error(*covers) < 0.06 and not curves.is_tangled(drawn)
    assert curves.is_tangled(np.exp(1j * curves.ANGLES) + 0.8 * np.exp(2j * curves.ANGLES))


@pytest.mark.parametrize(
    ("polarization", "accuracy"), [("tm", 0.01), pytest.param("te", 0.05, marks=pytest.mark.long)]
)
def test_echoes_match_the_series_and_their_finite_differences(polarization, accuracy):
    exact = cs.exact_cylinder(LIMB, tank.experiment(polarization))
    problem = cs.Problem.from_measurements(exact, GRID, calibration="none")
    material_model = replace(cs.stages.Regions()._material_model(problem), span=30.0)
    fat, core = (
        material_model.fitted(own.medium.relative(material_model.spectrum.frequencies))
        for own in LIMB
    )
    circle = curves.ellipse(complex(*tank.ROD.centre), 0.024, 0.024j)
    body, solver = (
        Body((Part.within(circle, fat), Part.beneath(0.004, core))),
        BodySolver.of(problem, material_model),
    )
    linearized = solver.solve(body)
    assert rod.error(linearized.prediction.data, problem.scattered) < accuracy

    sizes = body.prior(material_model, 0.002).deviation
    step = 0.01 * sizes * np.random.default_rng(0).normal(size=len(sizes))
    ahead, back = (
        solver.solve(body.with_vector(body.vector + own), linearized) for own in (step, -step)
    )
    change = (back.solved_residual - ahead.solved_residual) / 2
    assert rod.error(linearized.jacobian(linearized.paint(body)) @ step, change) < 3 * accuracy


@pytest.mark.long
def test_the_command_finds_a_layer_and_its_scene_goes_back_in(command):
    cs.write(tank.data(flaws=cs.Flaws(position=0), layers=LIMB, snr=40), "limb.nc")
    status, output = command("invert", "limb.nc", "--materials", "fat,bone", "-o", "sharp.nc")
    assert status == 0 and "1 fat" in output and "Thickness (mm)" in output, output
    result, stored = cs.load("sharp.nc"), xarray.load_dataset("sharp.nc")
    regions, truth = result.regions, cs.Phantom(LIMB, tank.LIQUID)
    assert result.error(truth) < 0.05 and stored.region.dims == ("y", "x")
    expected = [own.at(1e9).permittivity for own in (tank.LIQUID, TISSUES["fat"], tank.TISSUE)]
    assert np.all(abs(stored.region_permittivity - expected) < 3 * stored.region_permittivity_std)
    assert abs(regions.thickness[1] - 0.004) < 3 * regions.thickness_std[1] < 0.001
    assert regions.area[2] == pytest.approx(np.pi * 0.02**2, rel=0.03)
    assert regions.centre[2] == pytest.approx(tank.ROD.centre, abs=5e-4)

    layout = "ring:16,75mm"
    ring = "--sources", layout, "--receivers", layout, "--frequencies", "0.7,1,1.3GHz"
    status, output = command("simulate", "sharp.regions.toml", *ring, "-o", "again_tm.nc")
    assert status == 0, output
    exact = cs.exact_cylinder(LIMB, tank.experiment())
    assert rod.error(cs.read("again_tm.nc").scattered, exact.scattered * exact.mask) < 0.05
    options = "--truth sharp.regions.toml --method csi --iterations 1 --cell 5mm"
    status, output = command("invert", "again_tm.nc", *options.split(), "--domain", "circle:40mm")
    assert status == 0 and "Error against the true image" in output, output


@pytest.mark.long
def test_a_start_alone_will_do_and_a_hole_is_background():
    tube = cs.Ring(tank.ROD.centre, 0.011, 0.02, tank.TISSUE)
    layers = [tank.ROD, replace(tank.ROD, radius=0.011, medium=tank.LIQUID)]
    problem = cs.Problem.from_measurements(tank.data(layers=layers), GRID)
    start = cs.Phantom([cs.Ring((0.006, -0.01), 0.009, 0.022, cs.Medium(35, 0.6))])
    result = cs.invert(problem, cs.stages.Regions(start=start), progress=False)
    assert list(result.regions.owners) == [1, 0]
    assert result.error(cs.Phantom([tube], tank.LIQUID)) < 0.08


@pytest.mark.long
def test_a_graded_body_keeps_its_pixels(tmp_path):
    with pytest.warns(cs.QualityWarning, match="keeps its pixels: a smoothly graded"):
        result = cs.invert(random_tank(24, "graded")[1], regions=True, progress=False)
    result.save(tmp_path / "graded.nc")
    stored = xarray.load_dataset(tmp_path / "graded.nc")
    assert "region" not in stored and "graded" in stored.attrs["no_regions"]


def test_what_regions_cannot_take_is_refused_at_once(problem):
    ball = cs.Sphere((0, 0, 0), 0.01, cs.Medium(2))
    for stage, words in (
        (cs.stages.Regions(["lard"]), "tissue.*fat"),
        (cs.stages.Regions(start=cs.Phantom([ball])), "not a 2-D shape"),
    ):
        with pytest.raises(cs.InputError, match=words):
            cs.invert(problem, regions=stage)
    with pytest.raises(cs.InputError, match="need an image"):
        cs.invert(problem, cs.stages.Regions())
    with pytest.raises(cs.InputError, match="2-D only"):
        cs.invert(cs.read(FORMAT_2 / "volume.nc"), regions=True)


def test_bone_is_as_it_was_measured():
    """Gabriel's measurements of cortical bone, which the model was fitted to."""
    for frequency, permittivity in ((3.29e8, 13.9), (9.74e8, 12.5), (2.95e9, 11.4)):
        assert TISSUES["bone"].at(frequency).permittivity == pytest.approx(permittivity, rel=0.05)


@pytest.mark.parametrize("looks", [0, 5])
def test_a_time_limit_ends_the_regions_too(looks):
    class Clock:
        """A time limit that is reached after so many looks at it."""

        every, ends_run, count = None, True, 0

        def __call__(self, status):
            self.count += 1
            return "the time was up" if self.count > looks else None

    problem, clock = cs.Problem.from_measurements(tank.data(), tank.GRID), Clock()
    truth = problem.contrast_of(tank.PHANTOM)
    with pytest.warns(cs.QualityWarning, match="time ran out"):
        result = rod.invert(
            problem, lambda estimate, run: estimate.with_contrast(truth), stop=clock, regions=True
        )
    assert (result.regions, result.stop_reason) == (None, "the time was up")
    assert clock.count == looks + 1 and result.error(tank.PHANTOM) < 1e-3
