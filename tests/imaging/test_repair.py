"""Right images despite the faults of a working day, or a domain that misses an object."""

import re
from dataclasses import replace

import numpy as np
import pytest
import xarray
from matplotlib.text import Text

import jaxccsi as cs
from benchmarks import faults, imperfect
from jaxccsi.imaging.outside import beyond
from tests import rod, tank

pytestmark = pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")


def two_rods():
    """The faint one lies beside the domain. They are too far apart to hear each other much."""
    setup = cs.experiment([2e9, 3e9], cs.ring(6, 1.5), cs.ring(48, 1.5), gap=40)
    strong, faint = (
        cs.exact_cylinder(cs.Disk(centre, radius, cs.Medium(value)), setup)
        for centre, radius, value in (((0, 0), 0.03, 3), ((0.3, -0.2), 0.012, 1.4))
    )
    return strong, faint


def test_a_source_outside_the_domain_is_found_and_noise_is_none():
    (strong, faint), grid = two_rods(), cs.Grid.square(0.1, 10)
    box = beyond(cs.add_noise(faint, 0), grid)
    assert box[0] < 0.3 < box[1] < box[0] + 0.3 and box[2] < -0.2 < box[3]
    noise = replace(faint, scattered=cs.add_noise(faint, -60).scattered)
    assert beyond(noise, grid) is None and beyond(strong, grid) is None


def test_neither_a_far_target_nor_a_faulty_receiver_misleads_the_domain():
    setup = cs.experiment([1e10], cs.ring(8, 1.5), cs.ring(72, 1.5), gap=60)
    disk = cs.Disk((0.35, 0.1), 0.012, cs.Medium(2))
    data = cs.add_noise(cs.exact_cylinder(disk, setup), 35)
    loose = np.where(np.arange(72) == 20, 0.97, 1) * data.total - data.incident
    for scan in (data, replace(data, scattered=loose)):
        grid = cs.choose_grid(scan)
        assert grid.contains(disk.corners).all() and max(grid.shape) * grid.cell < 0.1


@pytest.fixture(scope="module")
def sound():
    return cs.invert(tank.data(snr=40), progress=False)


@pytest.mark.long
def test_sound_data_get_no_finding(sound):
    assert sound.assessment.remarks == () and sound.error(tank.PHANTOM) < 0.15


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (faults.loose_cable, r"(Source|Receiver) \d+ changed by −"),
        (faults.dead_port, "is dead"),
        (faults.glitches, r"\d+ of 720 values were set aside"),
        (faults.jammed, "GHz are noise"),
    ],
)
def test_a_fault_does_no_harm_and_is_named(sound, fault, words):
    result = cs.invert(faults.spoiled(tank.data(snr=40), fault, seed=1), progress=False)
    assert result.error(tank.PHANTOM) < sound.error(tank.PHANTOM) + 0.05
    assert re.search(words, " ".join(result.assessment.findings))


@pytest.mark.long
def test_a_drift_is_told_in_the_summary_and_the_file(sound, command):
    data = tank.data(snr=40)
    cs.write(replace(data, scattered=data.total * np.exp(0.0175j) - data.incident), "scan.npz")
    status, output = command("invert", "scan.npz")
    assert status == 0 and "The phase drifted by 1.0° between the scans" in output, output
    result = cs.load("scan.nc")
    assert result.error(tank.PHANTOM) < sound.error(tank.PHANTOM) + 0.03
    assert len(result.assessment.findings) == 1
    assert "drifted by 1.0°" in xarray.load_dataset("scan.nc").attrs["findings"]
    texts = [text.get_text() for text in result.plot("again.png").findobj(Text)]
    assert any("drifted" in text for text in texts) and any("plausible" in text for text in texts)


@pytest.mark.long
def test_data_without_a_target_say_so():
    assessment = cs.invert(tank.data(snr=-40), progress=False).assessment
    assert assessment.uncertain and "no target" in assessment.doubts[0]


@pytest.mark.long
def test_a_given_domain_that_misses_an_object_is_doubted():
    strong, faint = two_rods()
    data = cs.add_noise(replace(strong, scattered=strong.scattered + faint.scattered), 40)
    problem = cs.Problem.from_measurements(data, cs.Grid.square(0.1, 32))
    (doubt, *_) = cs.invert(problem, progress=False).assessment.doubts
    place = [float(x) for x in re.search(r"\((\S+), (\S+)\) mm, outside", doubt).groups()]
    assert place == pytest.approx([300, -200], abs=30)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "faint_second_tm.csv",
        "far_tm.csv",
        "wide_faint.npz",
    ],
)
def test_every_object_is_found(reference_data, name):
    result = cs.invert(cs.read(reference_data / "imperfect" / name), progress=False)
    shares = [imperfect.share_found(result, disk) for disk in imperfect.IN_AIR[name]]
    assert shares == pytest.approx([1] * len(shares), abs=0.3) and not result.assessment.findings


@pytest.mark.long
def test_faulty_traces_between_boreholes(reference_data, tmp_path):
    """The benchmark ``imperfect`` has two slower faults."""
    result = cs.invert(
        imperfect.traces(reference_data, "a slow baseline", tmp_path), progress=False
    )
    assert result.error(imperfect.DISK) < 0.25


@pytest.mark.long
def test_a_series_is_linear_in_the_truth_despite_a_drift(command):
    before = tank.data(snr=50)
    cs.write(before, "before.npz")
    for step in (0, 1, 2):
        medium = cs.Debye(12 + step, 30, 1.5e-11, 0.6)
        frame = tank.data(
            layers=[tank.ROD, cs.Disk(tank.ROD.centre, 0.008, medium)], snr=50, seed=1 + step
        )
        total = frame.total * np.exp(0.004j * (1 + step))
        cs.write(replace(before, scattered=total - before.incident), f"${step}$.npz")
    status, output = command("invert", "$0$.npz", "$1$.npz", "$2$.npz", "--baseline", "before.npz")
    assert status == 0 and "series.nc and series.png" in output, output

    series, stored = cs.Series.load("series.nc"), xarray.load_dataset("series.nc")
    changes, deviations = (series.changes[f"permittivity_change{end}"] for end in ("", "_std"))
    integrals = changes.sum(axis=(1, 2)) * series.baseline.grid.cell**2 / (np.pi * 0.008**2)
    assert integrals == pytest.approx([0, 1, 2], abs=0.2)
    assert all("phase drifted" in own[0] and len(own) == 1 for own in series.remarks)
    inside = series.baseline.grid.inside.T
    assert 0.5 < np.std(changes[0][inside] / deviations[0][inside]) < 1.5
    assert stored.permittivity_change.dims == ("frame", "y", "x") and series.names[1] == "$1$"
    assert rod.error(cs.load("$2$.nc").permittivity_change, changes[2]) < 1e-6
    stored.isel(frame=[2]).to_netcdf("last.nc", engine="h5netcdf")
    assert cs.Series.load("last.nc").names == ("$2$",) and command("plot", "last.nc")[0] == 0
