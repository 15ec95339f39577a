"""What is wrong with the data gets its own name, and sound data get none."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import jaxccsi as cs
from jaxccsi.cli.output import span
from jaxccsi.instrument.diagnosis import UNEXPLAINED, diagnose, require_fitting_background
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.convention import CONJUGATED
from tests import rod, tank
from tests.forward.test_setup import model_error
from tests.lots import random_scan, seeds


def doubts(data):
    return diagnose(data, direct_field(data))


def swapped(data):
    return replace(data, incident=data.total, scattered=-data.scattered)


def test_the_other_time_convention_is_noticed(tmp_path):
    cs.write(rod.data().conjugated(), tmp_path / "rod_tm.csv")
    with pytest.raises(cs.InputError, match="--convention minus"):
        model_error(cs.read(tmp_path / "rod_tm.csv"))
    assert model_error(cs.read(tmp_path / "rod_tm.csv", convention="minus")) < 0.02


def test_a_stated_convention_holds(tmp_path, command):
    cs.write(rod.data().conjugated(), tmp_path / "rod_tm.csv")
    with pytest.warns(cs.QualityWarning, match="opposite time convention"):
        assert model_error(cs.read(tmp_path / "rod_tm.csv", convention="plus")) > 0.5
    invert = "invert", "rod_tm.csv", "--method", "cc-csi", "--iterations", 1, *rod.OPTIONS
    assert command(*invert)[0] == 1
    assert command(*invert, "--convention", "plus")[0] == 0


def test_the_slope_tells_the_convention_through_unknown_port_phases():
    data = rod.data()
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(40))
    data = replace(data, incident=gains * data.incident, scattered=gains * data.scattered)
    assert doubts(data.conjugated()) == [CONJUGATED]
    assert doubts(data) == doubts(data.select([1e9]).conjugated()) == [UNEXPLAINED]


def test_few_antennas_do_not_get_the_other_convention_by_chance():
    rng = np.random.default_rng(0)
    few = cs.experiment([1e9], cs.ring(1, 0.5, 7), cs.ring(4, 0.55))
    for _ in range(40):
        unknown = replace(few, incident=few.incident * np.exp(2j * np.pi * rng.random(4)))
        assert CONJUGATED not in doubts(unknown)


def test_wrong_positions_or_background_are_named_as_such():
    data = replace(rod.data(), background=cs.Medium(9.0))
    with pytest.raises(cs.InputError, match=r"neither time convention.*--calibration opposite"):
        cs.Problem.from_measurements(data, rod.GRID)
    with pytest.warns(cs.QualityWarning, match="neither time convention"):
        cs.Problem.from_measurements(data, rod.GRID, calibration="opposite")


@pytest.mark.parametrize("stated", [(11, 0.02), (12.4, 0.02), (9, 0.02), (12, 0.06)])
def test_a_background_that_the_incident_field_contradicts_is_refused(stated):
    setup = cs.experiment([1e9], cs.ring(6, 0.3), cs.ring(24, 0.33), background=cs.Medium(12, 0.02))
    data = cs.add_noise(cs.exact_cylinder(cs.Disk((0, 0), 0.03, cs.Medium(15)), setup), 30)
    with pytest.raises(cs.InputError, match=r"contradicts the background.* with 1(2|1\.9)"):
        cs.Problem.from_measurements(replace(data, background=cs.Medium(*stated)), tank.GRID)


@settings(max_examples=10)
@given(seeds)
def test_a_sound_scan_gets_no_doubt(seed):
    data, _ = random_scan(seed, 2)
    require_fitting_background(data)
    assert doubts(data) == []


def sinogram(centre):
    """The direct wave has one phase at all receivers, and so fits either convention."""
    ahead = np.exp(2j * np.pi * np.arange(8) / 8)
    points = (ahead[:, None] * (3 + 1j * np.arange(-2.5, 2.6, 0.5))).ravel()
    setup = cs.experiment(
        [3e8], -30 * cs.ring(8, 1), np.c_[points.real, points.imag], source_type="plane"
    )
    data = cs.exact_cylinder(cs.Disk(centre, 0.8, cs.Medium(1.1)), setup)
    return replace(data, mask=np.eye(8).repeat(11, axis=1)[None] > 0)


@pytest.mark.long
def test_the_echo_tells_the_convention_of_a_sinogram():
    data, grid = sinogram((0.3, 0.2)), cs.Grid.square(2.8, 28)
    assert doubts(data) == doubts(data.conjugated()) == []
    right, wrong = (cs.Problem.from_measurements(own, grid) for own in (data, data.conjugated()))
    assert rod.invert(right, cs.cc_csi(), 64, assess=True).notes == ()
    with pytest.raises(cs.InputError, match="opposite time convention"):
        rod.invert(wrong, cs.cc_csi(), 1, assess=True)


def test_a_total_field_alone_tells_its_convention():
    data = rod.data().conjugated()
    alone = replace(data, scattered=data.total, incident=None, total_only=True)
    with pytest.raises(cs.InputError, match="--convention minus"):
        cs.Problem.from_measurements(alone, rod.GRID)


@pytest.mark.long
@pytest.mark.parametrize("calibration", [None, cs.Known("hankel")])
@pytest.mark.filterwarnings("ignore:The data have no incident field")
def test_a_scattered_field_alone_tells_its_convention(calibration):
    data = scattered_only("hankel").conjugated()
    problem = cs.Problem.from_measurements(data, rod.GRID, calibration=calibration)
    with pytest.raises(cs.InputError, match="--convention minus"):
        cs.invert(problem, cs.cc_csi(), 1, progress=False)


def test_a_huge_array_that_nothing_confirms_is_not_searched():
    data = scattered_only("hankel")
    data = replace(data, transmitters=1e3 * data.transmitters, receivers=1e3 * data.receivers)
    with pytest.raises(cs.InputError, match=r"in millimetres.*--domain"):
        cs.choose_grid(data)


@pytest.mark.long
def test_swapped_fields_are_named(tmp_path, command):
    for data, grid in ((rod.data(), rod.GRID), (tank.data(), tank.GRID)):
        with pytest.raises(cs.InputError, match="scans seem to be swapped"):
            cs.Problem.from_measurements(swapped(data), grid)
    cs.write(swapped(rod.data()), tmp_path / "rod.nc")
    assert "swapped" in command("info", "rod.nc")[1]


@pytest.mark.long
def test_measured_data(reference_data):
    for name in ("FoamDielExtTE.txt", "FoamTwinDielTM.exp", "rectTE_8f.txt", "uTM_shaped.txt"):
        data = cs.read(reference_data / "fresnel" / name)
        assert (doubts(data), doubts(data.conjugated())) == ([], [CONJUGATED]), name
    files = {
        "empty": reference_data / "osmi/empty.s12p",
        "antennas": reference_data / "osmi/ports.csv",
    }
    measured = cs.read(
        reference_data / "osmi/rod.s12p", polarization="tm", background=cs.Medium(52, 0.55), **files
    )
    for frequencies in ([8e8], [1e9], [8e8, 1e9]):
        assert CONJUGATED not in doubts(measured.select(frequencies))


def scattered_only(name, polarization="tm"):
    data = cs.add_noise(rod.data(polarization), 25)
    omega = 2 * np.pi * data.frequencies[:, None, None]
    current = -omega * 4e-7 * np.pi / 4 if polarization == "tm" else 0.25j * omega / 299792458
    amplitude = {"hankel": 1, "green": 1 / 4j, "current": current}[name]
    return replace(data, incident=None, scattered=amplitude * data.scattered)


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.parametrize("name", ["hankel", "green", "current"])
def test_named_amplitudes(name, polarization):
    assert model_error(scattered_only(name, polarization), calibration=cs.Known(name)) < 0.08


@pytest.mark.long
@pytest.mark.parametrize("name", ["hankel", "green", "current"])
def test_the_usual_amplitudes_are_recognized(name, tmp_path, command):
    cs.write(scattered_only(name), tmp_path / "rod.csv")
    invert = "invert", "rod.csv", "--method", "cc-csi", "--iterations", 150, *rod.OPTIONS
    output = command(*invert)[1]
    assert re.search(f"They fit sources .* --source-amplitude {name}", output), output
    assert cs.load("rod.nc").error(rod.PHANTOM) < 0.45


def test_a_number_is_in_the_files_own_convention(tmp_path, command):
    cs.write(scattered_only("green").conjugated(), tmp_path / "rod.csv")
    invert = "invert", "rod.csv", "--method", "cc-csi", "--iterations", 150, *rod.OPTIONS
    output = command(*invert, "--convention", "minus", "--source-amplitude", "0.25i")[1]
    assert "incident field" not in output
    assert cs.load("rod.nc").error(rod.PHANTOM) < 0.45


def test_the_predicted_curve_survives_masked_receivers(problem, tmp_path):
    result = rod.invert(problem, cs.cc_csi(), 40, assess=True)
    mask = result.assessment.mask & (np.arange(40) % 2 == 0)
    figure = replace(result, assessment=replace(result.assessment, mask=mask)).plot(
        tmp_path / "a.png"
    )
    (curve,) = (
        line for axes in figure.axes for line in axes.lines if line.get_label() == "predicted"
    )
    assert np.isfinite(np.diff(curve.get_ydata())).sum() >= 14


def test_the_summary_prints_no_rounding_errors():
    assert span(np.array([-7.43e-08, 0.9])) == "0 to 0.9"
