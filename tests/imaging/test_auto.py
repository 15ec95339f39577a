from dataclasses import replace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.forward.simulation import misfit, predict
from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.trust import verdict
from jaxccsi.trust.noise import estimate_noise
from tests import rod

TWIN_BAND = [7e9, 8e9, 9e9, 10e9]


def austria(reference_data, case, polarization, frequencies):
    return cs.add_noise(
        cs.read(reference_data / f"exact/austria_case{case}_{polarization}.csv"), 30
    ).select(frequencies)


@pytest.mark.quick
@pytest.mark.long
def test_gauss_newton_improves_on_cc_csi(problem):
    alone = rod.invert(problem, cs.cc_csi(), 64)
    result = rod.invert(
        problem, Pipeline([ContrastSource(iterations=64), GaussNewton()]), assess=True
    )
    assert result.error(rod.PHANTOM) < min(0.15, alone.error(rod.PHANTOM) / 2)
    assert result.assessment.misfit.max() < 0.01
    assert [stage.split(" on ")[0] for stage in result.stages] == ["cc-csi", "gauss-newton"]


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
@pytest.mark.long
def test_auto_cut_short_still_answers_for_the_whole_problem(problem):
    result = rod.invert(problem, cs.auto(), 10, assess=True)
    assert (len(result.cost), result.grid, len(result.assessment.misfit)) == (10, rod.GRID, 2)


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.parametrize("shift", [(0, 0), (3.0, -1.0)])
def test_the_chosen_domain_holds_the_target_and_little_else(polarization, shift):
    disk = replace(rod.DISK, centre=(0.12 + shift[0], -0.08 + shift[1]))
    setup = cs.experiment(
        [2e9, 4e9], cs.ring(8, 0.6, 3, shift), cs.ring(48, 0.6, 0, shift), polarization, gap=40
    )
    grid = cs.choose_grid(cs.add_noise(cs.exact_cylinder(disk, setup), 20))
    assert grid.contains(disk.corners).all()
    assert max(grid.shape) * grid.cell < 3 * 2 * disk.radius


def test_no_domain_is_guessed_for_antennas_on_one_side():
    setup = cs.experiment([1e9], cs.line(3, (-1, 1), (1, 1)), cs.line(9, (-1, 1), (1, 1)))
    with pytest.raises(cs.InputError, match="--domain"):
        cs.choose_grid(cs.exact_cylinder(rod.DISK, setup))


@pytest.mark.parametrize("snr", [10, 30])
def test_the_noise_estimate(snr):
    problem = cs.Problem.from_measurements(cs.add_noise(rod.data(), snr), rod.GRID)
    np.testing.assert_allclose(estimate_noise(problem), 10 ** (-snr / 20), rtol=0.2)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (replace(rod.DISK, medium=cs.Medium(6.0)), "false solution"),
        (replace(rod.DISK, centre=(0.08, 0.0)), "touches the edge"),
        (replace(rod.DISK, medium=cs.Medium(20.0)), "too coarse"),
    ],
)
def test_doubtful_images_get_a_warning(problem, shape, words):
    def warnings(phantom):
        contrast, noise = problem.contrast_of(phantom), np.zeros(2)
        prediction, image = predict(problem, contrast), problem.image(contrast)
        fit = verdict.Fit(misfit(problem, prediction.data), noise, noise)
        return " ".join(verdict.assess(problem, prediction, image, fit, np.nan).warnings)

    assert words in warnings(cs.Phantom([shape]))
    assert not warnings(rod.PHANTOM)


@pytest.mark.long
def test_auto_widens_a_domain_that_cuts_the_target():
    setup = cs.experiment([1.5e9, 2e9], cs.ring(8, 0.5, 7), cs.ring(40, 0.55), gap=30)
    data = cs.add_noise(cs.exact_cylinder(rod.DISK, setup), 30)
    problem = cs.Problem.from_measurements(
        data, cs.Grid.covering((-0.06, 0.042, -0.08, 0.06), 0.005)
    )
    result = cs.invert(problem, cs.auto(), adapt="both", progress=False)
    assert result.grid.contains(rod.DISK.corners).all()
    assert result.error(rod.PHANTOM) < 0.25


@pytest.mark.long
def test_the_warning_fires_on_mr_csis_failure(reference_data):
    data = austria(reference_data, 1, "tm", [3e8, 4e8, 5e8])
    problem = cs.Problem.from_measurements(data, cs.Grid.square(2.4, 48), precision="single")
    with pytest.warns(cs.QualityWarning) as caught:
        result = cs.invert(problem, cs.mr_csi(), 1024, progress=False)
    assert result.error(cs.Phantom.named("austria1")) > 0.8
    assert "false solution" in str(caught[0].message)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "polarization", "band", "limit"),
    [
        (1, "te", [3e8, 4e8, 5e8], 0.20),
        (2, "tm", [1e8, 2e8], 0.35),
    ],
)
def test_auto_on_austria(reference_data, case, polarization, band, limit):
    data = austria(reference_data, case, polarization, band)
    problem = cs.Problem.from_measurements(data, cs.choose_grid(data), precision="single")
    result = cs.invert(problem, adapt="both", progress=False)  # any warning is an error here
    assert result.error(cs.Phantom.named(f"austria{case}")) < limit


@pytest.mark.long
def test_auto_on_the_papers_measured_case(reference_data, command):
    status, output = command(
        "invert", reference_data / "fresnel/FoamTwinDielTM.exp", "--frequencies", "7,8,9,10GHz"
    )
    assert status == 0, output
    assert "Chose the domain and the cell size" in output
    assert "Warning" not in output
    assert cs.load("FoamTwinDielTM.nc").error(cs.Phantom.named("foam-twin-diel")) < 0.20


@pytest.mark.long
def test_demo(command):
    status, output = command("demo")
    assert status == 0, output
    error = cs.load("demo.nc").error(cs.Phantom.named("austria1"))
    assert error < 0.15
    assert f"{error:.3f}" in output
