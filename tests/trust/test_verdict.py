"""The second-order material, the search, the verdict and the uncertainty."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.forward.simulation import predict
from jaxccsi.imaging.estimate import Adapt, Estimate
from jaxccsi.imaging.filling import Fill
from jaxccsi.trust.deviations import posterior, unseen_share
from jaxccsi.trust.features import permittivity_ceiling
from jaxccsi.trust.noise import nonreciprocity
from jaxccsi.trust.verdict import Evidence
from tests import rod, tank


@pytest.mark.long
def test_the_subcell_material_is_of_second_order():
    dense = cs.Disk((0.004, -0.003), 0.04, cs.Medium(8.0, 0.02))
    data = cs.exact_cylinder(dense, rod.experiment("te").select([1e9]))

    def error(material, cells):
        problem = cs.Problem.from_measurements(data, cs.Grid.square(0.12, cells), material=material)
        simulated = cs.simulate(problem, problem.contrast_of(cs.Phantom([dense]))).scattered
        return rod.error(simulated, problem.scattered)

    coarse, fine = error("subcell", 16), error("subcell", 32)
    assert np.log2(coarse / fine) > 1.6 and fine < error("paper", 32) / 2.5


def test_fill_finds_the_material_of_an_outline(problem):
    hollow = cs.Phantom([cs.Ring(rod.DISK.centre, 0.02, 0.04, cs.Medium(6.0))])
    filled = Fill()(Estimate(problem, problem, Adapt.NOTHING, hollow.image(rod.GRID)), None)
    assert rod.mean_within(filled.image, rod.DISK.centre, 0.025) == pytest.approx(2.0, abs=0.35)


def test_only_good_conductors_cap_the_permittivity(problem):
    def ceiling(medium):
        image = cs.Phantom([cs.Disk((0, 0), 0.02, medium)]).image(rod.GRID)
        return permittivity_ceiling(problem, image)

    metal = cs.Medium(3.0, 5.0)
    assert np.isinf(ceiling(cs.Medium(40.0, 0.5))).all() and np.isinf(ceiling(metal)[0, 0])
    centre = tuple(np.array(rod.GRID.shape) // 2)
    assert ceiling(metal)[centre] == pytest.approx(-metal.relative(problem.frequencies[-1]).imag)
    capped = cs.Bounds().clip(problem, problem.model.zero + 500, ceiling(metal)).real
    assert capped[0, 0] == 500 and capped[centre] == pytest.approx(ceiling(metal)[centre] - 1)
    turning = cs.Medium(10.0, 0.8)  # it conducts at 1 GHz, and no longer at 2
    assert ceiling(turning)[centre] < 10


def test_reciprocity_shows_the_instruments_errors_whatever_the_target():
    setup = cs.experiment([2e9], cs.ring(8, 0.5, 7), cs.ring(40, 0.55), gap=30)
    data, gains = cs.exact_cylinder(rod.DISK, setup), 1 + 0.2 * (-1) ** np.arange(8)
    levels = [
        nonreciprocity(cs.Problem.from_measurements(own, rod.GRID))[0]
        for own in (data, replace(data, scattered=data.scattered * gains[:, None]))
    ]
    assert levels[0] < 0.02 and 0.12 < levels[1] < 0.3


@pytest.mark.parametrize(
    ("evidence", "is_false", "doubt"),
    [
        (Evidence(0.033, 0.03, 0.03, 0.04, 0.15), False, None),
        (Evidence(0.4, 0.1, 0.1), True, "misses the data"),
        (Evidence(0.3, 0.11, 0.11), True, "misses the data"),  # noise excuses only itself
        (Evidence(0.06, 0.03, 0.03), False, "misses the data"),
        (Evidence(0.47, 0.24, 0.28), False, "misses the data"),  # a poor instrument
        (Evidence(0.49, 0.15, 0.27), False, "misses the data"),
        (Evidence(0.47, 0.24, 0.24), True, "misses the data"),
        (Evidence(0.95, 0.15, 0.27), True, "misses the data"),
        (Evidence(0.92, 0.02, 0.7), True, "misses the data"),
        (Evidence(0.3, 0.02, 0.7), False, "fits the instrument only"),
        (Evidence(0.03, 0.03, 0.03, 0.2), False, "held out"),
        (Evidence(0.109, 0.1, 0.1, 0.139), False, "held out"),  # a dense false image
        (Evidence(0.028, 0.023, 0.023, 0.055), False, "held out"),  # three antennas
        (Evidence(0.1, 0.1, 0.1, 0.115), False, None),
        (Evidence(0.03, 0.03, 0.03, 0.03, 0.5), False, "open"),
        (Evidence(0.03, 0.03, 0.03, 0.03, 0.25), False, None),  # blurred, as at low frequencies
        (Evidence(0.01, 0.01, 0.01, 0.02, 0.25), False, "open"),  # four antennas
        (Evidence(0.03, 0.03, 0.03, 0.03, 0.1, unseen=0.5), False, None),  # a simple target
        (Evidence(0.03, 0.03, 0.03, 0.03, 0.25, unseen=0.5), False, "open"),
        (Evidence(0.03, 0.03, 0.03, unseen=0.5), False, "one-sided"),
        (Evidence(0.03, 0.03, 0.03, 0.03, 0.1, unseen=0.9), False, "one-sided"),
        (Evidence(np.nan, 0.03, 0.03), True, None),
    ],
)
def test_the_verdict(evidence, is_false, doubt):
    doubts = list(evidence.doubts())
    assert evidence.is_false == is_false
    assert doubt in " ".join(doubts) if doubt else not doubts


def test_deviations_show_what_one_side_cannot_see():
    brine, body = cs.Medium(40, 1.5), cs.Disk((0, 0), 0.035, cs.Medium(34, 1.3))
    ports = cs.ring(48, 0.075)[np.abs(np.arange(48) - 24) < 8]  # on the left only
    data = cs.exact_cylinder(body, cs.experiment([1e9], ports, ports, background=brine))
    problem = cs.Problem.from_measurements(cs.add_noise(data, 30), tank.GRID, calibration="none")
    contrast = problem.contrast_of(cs.Phantom([body]))
    spread = posterior(
        problem, problem.image(contrast), predict(problem, contrast), np.array([0.03])
    )
    image = cs.Image(tank.GRID, spread.permittivity, spread.conductivity)
    near, far = (rod.mean_within(image, (x, 0), 0.008) for x in (-0.018, 0.018))
    assert far > 1.3 * near


def test_an_empty_margin_does_not_count_as_open():
    ports = cs.ring(6, 0.3)
    data = cs.add_noise(cs.exact_cylinder(rod.DISK, cs.experiment([1e9, 2e9], ports, ports)), 30)

    def figures(side, cells):
        problem = cs.Problem.from_measurements(data, cs.Grid.square(side, cells))
        contrast, noise = problem.contrast_of(rod.PHANTOM), np.full(2, 0.03)
        found = posterior(problem, problem.image(contrast), predict(problem, contrast), noise)
        return found.error, np.linalg.norm(found.permittivity)

    target, whole = np.divide(figures(0.264, 22), figures(0.144, 12))
    assert target < 1.25 < whole


@pytest.mark.long
def test_auto_recovers_a_high_contrast_and_knows_how_well():
    from benchmarks.scenes import coverage, small_austria

    phantom, data = small_austria(8.0)
    problem = cs.Problem.from_measurements(data, cs.Grid.square(1.0, 40), precision="single")
    result = cs.invert(problem, progress=False)  # any warning is an error here
    assert result.error(phantom) < 0.2
    assert 0.85 < coverage(result, phantom) < 0.995


def test_the_unseen_share_is_the_error_of_the_best_linear_estimate():
    """By trial, on random targets and Born's data of them."""
    ports = cs.ring(5, 0.3)
    problem = cs.Problem.from_measurements(
        cs.experiment([2e9], ports, ports), cs.Grid.square(0.2, 16)
    )
    cells, rng = np.eye(256).reshape(-1, 16, 16), np.random.default_rng(0)
    born = jax.vmap(lambda cell: problem.radiate(problem.spread(cell + 0j) * problem.incident))
    rows = np.asarray(born(cells)).reshape(256, -1).view(float)
    places = np.argwhere(np.ones((16, 16)))
    prior = np.exp(-np.sum((places[:, None] - places) ** 2, axis=-1) / (2 * 256 / 32))
    targets = rng.multivariate_normal(np.zeros(256), prior, 4000, check_valid="ignore")
    data = targets @ rows
    data += rng.normal(size=data.shape) * np.sqrt(np.mean(np.sum(data**2, axis=1)) / 1e4)
    estimator = np.linalg.lstsq(data[:3000], targets[:3000])[0]
    found = rod.error(data[3000:] @ estimator, targets[3000:])
    assert unseen_share(problem) == pytest.approx(found, rel=0.03)


def arc(count, degrees):
    angles = np.radians(np.linspace(0, degrees, count))
    return 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
@pytest.mark.parametrize(
    ("ports", "verdict"),
    [(arc(2, 180), "uncertain"), (arc(12, 50), "uncertain"), (arc(12, 330), "plausible")],
    ids=["two", "one side", "ring"],
)
def test_even_a_perfect_fit_is_doubted_if_the_data_are_too_few(ports, verdict):
    data = cs.exact_cylinder(rod.DISK, cs.experiment([2e9], ports, ports))
    problem = cs.Problem.from_measurements(data, rod.GRID)
    truth = problem.contrast_of(rod.PHANTOM)
    result = rod.invert(problem, lambda own, run: own.with_contrast(truth), assess=True, noise=0.05)
    assert result.assessment.verdict == verdict


@pytest.mark.long
@pytest.mark.parametrize("count", [2, 4])
def test_two_cylinders_among_few_antennas_are_uncertain(count):
    rods = [
        cs.Disk((-0.04, 0.02), 0.03, cs.Medium(2.0)),
        cs.Disk((0.04, -0.03), 0.02, cs.Medium(3)),
    ]
    phantom, ports = cs.Phantom(rods), cs.ring(count, 0.3)
    data = cs.measure(phantom, cs.experiment([1e9, 2e9, 3e9], ports, ports), phantom.grid(3e9, 15))
    with pytest.warns(cs.QualityWarning) as caught:
        result = cs.invert(cs.add_noise(data, 30), progress=False)
    assert result.assessment.verdict == "uncertain"
    assert any("too few" in str(own.message) for own in caught)


@pytest.mark.parametrize("check", ["posterior", "verdict.assess"])
def test_a_check_that_fails_does_not_cost_the_image(problem, monkeypatch, check):
    def failing(*_):
        raise np.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(f"jaxccsi.imaging.conclusion.{check}", failing)
    with pytest.warns(cs.QualityWarning, match="A check of this image failed"):
        result = rod.invert(problem, cs.cc_csi(), 40, assess=True, uncertainty=check == "posterior")
    assert np.array_equal(result.contrast, rod.invert(problem, cs.cc_csi(), 40).contrast)
    assert result.assessment.uncertain if check == "posterior" else "failed" in result.notes[0]
