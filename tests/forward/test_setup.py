"""Laboratory set-ups, with data from the exact series or from the other operator."""

from dataclasses import replace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.physics.antennas import direct_field
from tests import rod

LIQUID = cs.Medium(25.0, 0.6)
BUBBLE = cs.Disk((0.005, -0.004), 0.014, cs.Medium(15.0, 0.2))  # less dense and less lossy
GAINS = np.array([[2.0, 1j, -0.5], [1 + 1j, 0.7, -3j]])[..., None]


def model_error(data, phantom=rod.PHANTOM, grid=rod.GRID, **options):
    """How far a forward solve on the true object is from the data."""
    problem = cs.Problem.from_measurements(data, grid, **options)
    return rod.error(cs.simulate(problem, phantom).scattered, problem.scattered)


def with_gains(data):
    return replace(data, scattered=GAINS * data.scattered, incident=GAINS * data.incident)


@pytest.mark.parametrize(
    ("solver", "polarization", "method"),
    [
        ("fft", "tm", cs.cc_csi()),
        pytest.param("fdfd", "te", cs.cc_csi(), marks=pytest.mark.long),
        pytest.param("fdfd", "tm", cs.mr_csi(), marks=pytest.mark.long),
        pytest.param("fft", "te", cs.csi(), marks=pytest.mark.long),
        pytest.param("fft", "tm", cs.auto(), marks=pytest.mark.long),
    ],
)
def test_a_less_dense_target_in_a_lossy_liquid(solver, polarization, method):
    setup = cs.experiment(
        [1e9, 1.5e9], cs.ring(8, 0.08), cs.ring(24, 0.08), polarization, background=LIQUID
    )
    problem = cs.Problem.from_measurements(
        cs.exact_cylinder(BUBBLE, setup), cs.Grid.square(0.06, 24), solver=solver
    )
    result = rod.invert(problem, method, 300)
    assert rod.mean_within(result, BUBBLE.centre, 0.009) == pytest.approx(15, abs=2)
    assert rod.mean_within(result, BUBBLE.centre, 0.009, "conductivity") == pytest.approx(
        0.2, abs=0.12
    )
    assert result.error(cs.Phantom([BUBBLE])) < 0.4


@pytest.mark.long
@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_a_known_wall_around_the_target(polarization):
    wall, core = cs.Medium(3.0, 0.01), cs.Disk((0, 0), 0.025, cs.Medium(2.0))
    tank = [cs.Disk((0, 0), 0.09, wall), cs.Disk((0, 0), 0.07, cs.Medium())]
    setup = cs.experiment([1.5e9], cs.ring(6, 0.13, 5), cs.ring(20, 0.14), polarization, gap=40)
    empty, filled = cs.exact_cylinder(tank, setup), cs.exact_cylinder([*tank, core], setup)
    data = replace(setup, incident=empty.total, scattered=filled.total - empty.total)
    grid, known = cs.Grid.square(0.08, 24), cs.Phantom([cs.Ring((0, 0), 0.07, 0.09, wall)])
    problem = cs.Problem.from_measurements(data, grid, solver="fdfd", background=known)
    assert problem.scale == pytest.approx(1, abs=0.03)
    assert rod.error(cs.simulate(problem, cs.Phantom([core])).scattered, problem.scattered) < 0.05
    assert model_error(data, cs.Phantom([core]), grid, solver="fdfd") > 0.15
    if polarization == "tm":
        assert rod.mean_within(
            rod.invert(problem, cs.cc_csi(), 200), (0, 0), 0.015
        ) == pytest.approx(2, abs=0.25)
    with pytest.raises(cs.InputError, match="fdfd"):
        cs.Problem.from_measurements(data, grid, background=known)


def test_scattered_antennas_with_other_pairs_at_each_frequency():
    rng = np.random.default_rng(0)
    setup = cs.experiment(
        [1e9, 2e9],
        cs.ring(3, 0.5) + rng.normal(0, 0.05, (3, 2)),
        cs.ring(40, 0.5) + rng.normal(0, 0.05, (40, 2)),
    )
    mask = rng.random(setup.mask.shape) < 0.6
    mask[0, 1] = False
    problem = cs.Problem.from_measurements(
        cs.exact_cylinder(rod.DISK, replace(setup, mask=mask)), rod.GRID
    )
    assert rod.invert(problem, cs.cc_csi(), 400).error(rod.PHANTOM) < 0.4


def test_te_receivers_of_any_direction():
    directions = np.random.default_rng(0).normal(size=(40, 2))
    data = rod.data("te", receiver_directions=directions)
    assert model_error(data, calibration="arc") < 0.05
    assert model_error(replace(data, receiver_directions=None), calibration="none") > 0.5


def test_tangents_follow_the_receivers_own_circle():
    data = cs.experiment([1e9], cs.ring(2, 1), cs.ring(8, 1, 1, centre=(5, 2)), "te")
    np.testing.assert_allclose(data.directions, cs.ring(8, 1, 91), atol=1e-9)


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.parametrize("calibration", ["opposite", "arc", "multipole", "reference"])
def test_calibration_recovers_each_sources_gain(polarization, calibration):
    data = with_gains(rod.data(polarization))
    if calibration == "reference":
        cylinder = cs.Disk((0, 0), 0.02, cs.Medium(5.0))
        calibration = cs.Reference(with_gains(cs.exact_cylinder(cylinder, data)), cylinder)
        data = replace(data, incident=None)
    assert model_error(data, calibration=calibration) < 0.05


def test_an_arc_averages_noise_away():
    noisy, clean = cs.add_noise(rod.data(), 5), cs.Problem.from_measurements(rod.data(), rod.GRID)
    problems = (
        cs.Problem.from_measurements(noisy, rod.GRID, calibration=c)
        for c in (cs.Arc(90), "opposite")
    )
    on_arc, opposite = (rod.error(p.scale * p.incident, clean.incident) for p in problems)
    assert on_arc < opposite / 2


@pytest.mark.filterwarnings("ignore:The phases of the incident field")
def test_multipoles_model_a_directive_antenna():
    setup = rod.experiment()
    pair = [
        replace(setup, transmitters=setup.transmitters + np.array([0, shift]))
        for shift in (-0.035, 0.035)
    ]
    first, second = (cs.exact_cylinder(rod.DISK, element) for element in pair)
    data = replace(
        setup,
        scattered=first.scattered - 0.6 * second.scattered,
        incident=first.incident - 0.6 * second.incident,
    )
    assert model_error(data, calibration=cs.Multipole(4, 150)) < 0.02 < 0.04 < model_error(data)


def test_scattered_field_only():
    data = replace(rod.data(), incident=None)
    with pytest.warns(cs.QualityWarning, match="unit amplitude"):
        assert model_error(data) < 0.02
    with pytest.raises(cs.InputError, match="reference cylinder"):
        model_error(data, calibration="arc")


def test_a_source_with_no_incident_field_is_named():
    data = rod.data()
    with pytest.raises(cs.InputError, match="Source 2 cannot be calibrated at 1 GHz"):
        model_error(replace(data, incident=direct_field(data) * np.array([1, 0, 1])[None, :, None]))
