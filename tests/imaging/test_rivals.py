"""Images that fit and are false: auto finds the better one, and a named method is doubted."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxccsi as cs
from benchmarks import ordinary
from jaxccsi.forward.simulation import predict
from jaxccsi.imaging.estimate import Adapt, Estimate
from jaxccsi.imaging.outside import beside_an_antenna
from jaxccsi.imaging.refilling import refillings
from jaxccsi.imaging.rivals import challenged
from jaxccsi.imaging.steps import descend
from jaxccsi.scene.grid import mesh
from jaxccsi.trust.noise import estimate_noise
from jaxccsi.trust.rivals import UNLIKE, distance
from jaxccsi.trust.signs import signs_of_falsehood
from jaxccsi.trust.verdict import Inspection
from tests import rod, tank

pytestmark = pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
LIQUID, BODY = cs.Medium(25, 0.3), cs.Disk((0.012, -0.008), 0.022, cs.Medium(40, 0.8))


def signs(problem, phantom):
    contrast = problem.contrast_of(phantom)
    found = signs_of_falsehood(problem, predict(problem, contrast), problem.image(contrast), False)
    return " ".join(found)


def in_a_wide_disk(frequencies, index=1.6):
    disk = cs.Disk((0, 0), 0.3, cs.Medium(index**2))
    setup = cs.experiment(frequencies, cs.ring(16, 2), cs.ring(40, 2.2, 3))
    data = cs.add_noise(cs.exact_cylinder(disk, setup), 30)
    return disk, cs.Problem.from_measurements(data, cs.Grid.square(0.75, 48))


@pytest.mark.parametrize(("band", "is_doubted"), [([1e9], True), ([0.6e9, 1e9], False)])
def test_a_large_body_in_a_narrow_band_is_doubted_unless_rivals_were_tried(band, is_doubted):
    disk, problem = in_a_wide_disk(band, 1.9)
    assert ("a wave more or less" in signs(problem, cs.Phantom([disk]))) == is_doubted


def test_dense_beads_are_doubted_and_a_conductor_is_not(problem):
    beads = cs.Phantom([cs.Ring((0, 0), 0.01, 0.04, cs.Medium(300))])
    assert "mark of metal" in signs(problem, beads)
    assert signs(problem, cs.Phantom([cs.Disk((0, 0), 0.04, cs.Medium(1, 5))])) == ""


@pytest.mark.parametrize(("index", "is_unlike"), [(4.1, False), (4.5, True)])
def test_a_wave_more_makes_a_dense_body_unlike_itself(index, is_unlike):
    disk, problem = in_a_wide_disk([1e9], 4.0)  # two wavelengths wide, so 0.5 adds one wave
    own, other = (
        problem.image(problem.contrast_of(cs.Phantom([replace(disk, medium=cs.Medium(n**2))])))
        for n in (4.0, index)
    )
    assert distance(problem, own, other) == pytest.approx(2 * (index - 4), rel=0.1)
    assert (distance(problem, own, other) > UNLIKE) == is_unlike


@pytest.mark.long
def test_a_body_that_is_too_wide_and_too_dense_has_the_right_one_among_its_rivals():
    layers = [cs.Disk((0, 0), 0.26, cs.Medium(3)), cs.Disk((0, 0), 0.13, cs.Medium(1.8))]
    setup = cs.experiment([1e9], cs.ring(16, 2), cs.ring(40, 2.2, 3))
    data = cs.add_noise(cs.exact_cylinder(layers, setup), 30)
    problem, errors = cs.Problem.from_measurements(data, cs.Grid.square(0.8, 48)), []

    def stage(estimate, run):
        starts = (start.image for _, start in refillings(estimate, run))
        errors.extend(cs.Phantom(layers).error(image, 1e9) for image in starts)
        return descend(estimate, run, steps=1)

    rod.invert(problem, stage, initial=cs.Phantom([cs.Disk((0, 0), 0.35, cs.Medium(8))]))
    assert min(errors) < 0.25


@pytest.mark.long
def test_a_surplus_wave_is_removed():
    disk, problem = in_a_wide_disk([1e9])
    surplus = cs.Phantom([replace(disk, medium=cs.Medium((1.6 + 0.5) ** 2))])

    def without_a_test(estimate, run):
        return descend(estimate, run, steps=25, tolerance=0.02)

    def with_a_test(estimate, run):
        return challenged(
            without_a_test(estimate, run), Estimate(problem, problem, Adapt.NOTHING), run
        )

    false, right = (
        rod.invert(problem, own, initial=surplus) for own in (without_a_test, with_a_test)
    )
    assert false.error(cs.Phantom([disk])) > 0.6 and right.error(cs.Phantom([disk])) < 0.25


@pytest.mark.long
def test_a_metal_rod_in_air_is_a_conductor():
    wire = cs.Disk((0.03, -0.02), 0.07, ordinary.METAL)
    setup = cs.experiment([0.7e9, 1e9, 1.3e9], cs.ring(12, 1.5), cs.ring(36, 1.6, 3))
    result = cs.invert(cs.add_noise(cs.exact_cylinder(wire, setup), 40), progress=False)
    contrast = result.relative(1e9) - 1
    is_object = np.abs(contrast) > 2
    assert np.mean((-contrast.imag > contrast.real)[is_object]) > 0.8
    assert is_object.sum() * result.grid.cell**2 == pytest.approx(np.pi * 0.07**2, rel=0.4)
    assert result.assessment.rivals and not result.assessment.findings


def with_a_rod_at(place):
    data, other = (
        tank.data(layers=own, background=LIQUID, snr=snr)
        for own, snr in ((BODY, 30), (cs.Disk(place, 0.005, cs.Medium(15, 0.1)), 60))
    )
    return replace(data, scattered=data.scattered + other.scattered), other


@pytest.mark.parametrize("place", [(0.088, 0.0), (-0.004, 0.063)])
def test_a_scatterer_beside_an_antenna_is_placed_and_a_drift_is_none(place):
    data, alone = with_a_rod_at(place)
    assert beside_an_antenna(alone) == pytest.approx(place, abs=0.006)
    assert beside_an_antenna(replace(data, scattered=0.02j * data.incident)) is None


@pytest.mark.long
def test_an_object_behind_the_antennas_is_no_drift():
    result = cs.invert(with_a_rod_at((0.088, 0.0))[0], progress=False)
    assert not result.assessment.findings
    assert rod.mean_within(result, (0.088, 0.0), 0.005) < 23
    assert rod.mean_within(result, BODY.centre, 0.015) == pytest.approx(40, abs=2)


@pytest.mark.long
def test_an_object_behind_the_antennas_is_found_after_gains_have_won():
    liquid, body = cs.Medium(41, 0.17), cs.Disk((0.003, -0.01), 0.03, cs.Medium(63, 0.7))
    scene = cs.Phantom([body, cs.Disk((0.089, 0.007), 0.005, cs.Medium(11, 0.1))], liquid)
    ports, grid = cs.ring(16, 0.075), cs.Grid.covering((-0.03, 0.096, -0.043, 0.023), 0.001)
    setup = cs.experiment([0.8e9, 1e9, 1.2e9], ports, ports, background=liquid)
    data = cs.measure(scene, setup, grid.masked(np.abs(mesh(*grid.axes)[..., 0] - 0.07) > 0.01))
    result = cs.invert(cs.add_noise(data, 33), progress=False)
    assert not result.assessment.findings and result.error(cs.Phantom([body], liquid)) < 0.3


@pytest.mark.long
@pytest.mark.parametrize("degrees", [0, 1.5])
def test_a_named_method_is_doubted_where_its_image_hides_a_drift(degrees):
    data = tank.data(layers=BODY, background=LIQUID, snr=40)
    data = replace(data, scattered=data.total * np.exp(1j * np.radians(degrees)) - data.incident)
    result = cs.invert(data, cs.stages.GaussNewton(), progress=False)
    assert ("much as a drift" in " ".join(result.assessment.doubts)) == bool(degrees)


@pytest.mark.long
def test_a_liquid_that_has_warmed_is_told_from_the_body():
    before = tank.data(layers=BODY, background=LIQUID)
    later = tank.data(layers=BODY, background=(warmer := cs.Medium(24.4, 0.3)), seed=1)
    later = replace(before, scattered=later.total - before.incident)
    baseline = cs.Baseline(before, progress=False)
    assert not baseline.change(before).assessment.findings
    change, whole = baseline.change(later), cs.invert(later, progress=False)
    assert change.permittivity_change.min() > -1 and whole.error(cs.Phantom([BODY], warmer)) < 0.15
    for result in (change, whole):
        (finding,) = result.assessment.findings
        assert float(re.search(r"moved by −(\S+)", finding)[1]) == pytest.approx(0.6, abs=0.12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "polarization", "degrees"),
    [(2, "tm", 0), (8, "tm", 0), (2, "tm", -1.5), (21, "te", 0)],
)
def test_a_warmed_liquid_is_told_from_a_drift(seed, polarization, degrees):
    truth, data = ordinary.warmed(seed, polarization)
    data = replace(data, scattered=data.total * np.exp(1j * np.radians(degrees)) - data.incident)
    result = cs.invert(data, progress=False)
    liquid, *drifts = result.assessment.findings
    fall = data.background.permittivity - truth.background.permittivity
    assert float(re.search(r"moved by −(\S+)", liquid)[1]) == pytest.approx(fall, rel=0.1)
    assert result.error(truth) < 0.15 and len(drifts) == bool(degrees)


def test_the_domain_holds_a_wide_faint_body():
    truth, data = ordinary.wide(0, radii=(10, 12))
    (disk,), grid = truth.shapes, cs.choose_grid(data)
    assert grid.contains(cs.ring(24, 0.95 * disk.radius, 0, disk.centre)).all()
    assert max(grid.shape) * grid.cell < 4.5 * disk.radius


@pytest.mark.parametrize(("gain", "ripple"), [(1.02, 0), (1.05, 0), (np.exp(0.04j), 0), (1, 0.2)])
def test_the_instrument_does_not_widen_the_domain_of_a_small_rod(gain, ripple):
    disk = cs.Disk((0.01, 0), 0.012, cs.Medium(3))
    setup = cs.experiment([2e9, 4e9], cs.ring(12, 0.72), cs.ring(72, 0.76), gap=60)
    data = cs.add_noise(cs.exact_cylinder(disk, setup), 35)
    sources, receivers = (np.arctan2(y, x) for x, y in (data.transmitters.T, data.receivers.T))
    smooth = ripple * data.mask * np.exp(6j * (receivers - sources[:, None]))
    total = gain * data.total + smooth * np.abs(data.scattered).max(axis=(1, 2), keepdims=True)
    grid = cs.choose_grid(replace(data, scattered=total - data.incident))
    assert grid.contains(cs.ring(12, disk.radius, 0, disk.centre)).all()
    assert max(grid.shape) * grid.cell < 8 * disk.radius


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "centre", "radius", "value"),
    [("fills_tank", (0, 0), 0.05, 35), ("drifting", (0.012, -0.008), 0.015, 40)],
)
def test_scans_from_another_series(reference_data, name, centre, radius, value):
    result = cs.invert(cs.read(reference_data / f"harmed/{name}.npz"), progress=False)
    assert rod.mean_within(result, centre, radius) == pytest.approx(value, rel=0.05)
    assert bool(result.assessment.findings) == (name == "drifting")


def test_the_noise_does_not_depend_on_the_domain():
    setup = cs.experiment([1e9], cs.ring(6, 3), cs.ring(90, 3.2))
    data = cs.add_noise(cs.exact_cylinder(cs.Disk((0, 0), 0.6, cs.Medium(1.05)), setup), 26)
    cut = cs.Problem.from_measurements(data, cs.Grid.square(0.2, 8))
    assert estimate_noise(cut) == pytest.approx(0.05, rel=0.3)


@pytest.mark.long
def test_an_object_behind_the_antennas_is_named_if_the_domain_is_given():
    problem = cs.Problem.from_measurements(with_a_rod_at((0.088, 0.0))[0], tank.GRID)
    result = cs.invert(problem, progress=False)
    place = re.search(r"\((\S+), (\S+)\) mm, outside", result.assessment.doubts[0]).groups()
    assert list(map(float, place)) == pytest.approx([88, 0], abs=12)
    assert result.grid == tank.GRID and not result.assessment.findings


def test_a_run_that_ends_before_its_rivals_is_doubted():
    disk, problem = in_a_wide_disk([1e9])
    start = Estimate(problem, problem, Adapt.NOTHING, inspection=Inspection())
    found = replace(start, image=cs.Phantom([disk]).image(problem.grid))
    (doubt,) = challenged(found, start, SimpleNamespace(ended=True)).inspection.doubts()
    assert "ended before" in doubt
