"""Antennas whose waves spread in 3-D, that couple, or whose pattern is unknown."""

import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from benchmarks import antennas
from jaxccsi.base import progress
from tests import tank
from tests.lots import random_scan

PLACE = np.array([0.015, -0.01, 0.025])


def scans():
    """A point's echo under a dome, beneath a clutter that both scans share."""
    rng, band, ports = np.random.default_rng(0), np.linspace(2e9, 4e9, 9), cs.dome(24, 0.07)[0][::2]
    legs, tissue = np.linalg.norm(ports - PLACE, axis=1), cs.Medium(8)
    echo = np.exp(-1j * np.multiply.outer(tissue.wavenumber(band), legs[:, None] + legs))
    clutter = 100 * rng.normal(size=(*echo.shape, 2)) @ [1, 1j]
    empty = cs.Measurements(band, ports, ports, clutter, "3d", background=tissue, total_only=True)
    return replace(empty, scattered=clutter + echo), empty


def test_the_empty_tank_chooses_the_model():
    assert cs.Ports().fit(tank.data()).antenna_model == "line"
    drawn = tank.experiment()
    gaps = np.linalg.norm(tank.PORTS[:, None] - tank.PORTS, axis=-1) + np.eye(16)
    phase = np.multiply.outer(tank.LIQUID.wavenumber(tank.BAND), gaps)
    hertzian = np.exp(-1j * phase) * (1 / phase - 1j / phase**2 - 1 / phase**3)
    fit = cs.Ports().fit(replace(drawn, incident=hertzian, scattered=0.01 * hertzian))
    assert fit.antenna_model == "short-dipole" and fit.misfit.max() < 1e-3
    assert "spread in 3-D" in str(fit)


@pytest.mark.long
def test_short_dipoles_from_an_exact_series(reference_data):
    path, liquid = reference_data / "antennas/short_dipoles.csv", antennas.LIMB.background
    result = cs.invert(cs.read(path, polarization="tm", background=liquid), progress=False)
    assert result.error(antennas.LIMB) <= 0.15 and result.calibration.misfit.max() < 0.05


@pytest.mark.long
def test_coupled_wires_from_another_solver(reference_data):
    folder = reference_data / "antennas"
    files = {"empty": folder / "wires.empty.s20p", "antennas": folder / "wires.ports.csv"}
    fit = cs.Ports().fit(cs.read(folder / "wires.s20p", polarization="tm", **files))
    assert fit.antenna_model == "coupled" and fit.misfit.max() < 0.1 < fit.misfit_before.min()


def test_a_difference_of_scans_shows_the_place_and_no_values(command):
    for data, name in zip(scans(), ("after.npz", "before.npz"), strict=True):
        cs.write(data, name)
    status, output = command("invert", "after.npz", "--baseline", "before.npz", "--cell", "5mm")
    assert status == 0 and "places, not materials" in output, output
    stored, result = xarray.load_dataset("after.nc"), cs.load("after.nc")
    assert "permittivity" not in stored and stored.attrs["format_version"] == 5
    assert result.indicator.min() >= 0 and result.indicator.max() == 1
    assert antennas.focus_figures(result, PLACE)[0] < 0.005
    status, output = command("invert", "after.npz", "-o", "alone.nc")
    assert status == 1 and "--baseline" in output


def test_echoes_that_do_not_focus_are_doubted():
    after, before = scans()
    with pytest.warns(cs.QualityWarning, match="hardly focus"):
        cs.focus(replace(after, scattered=after.scattered[::-1]), before, cell=0.005)
    with pytest.raises(cs.InputError, match="no directions"):
        cs.Problem.from_measurements(after, cs.Grid.square(0.02, 4, PLACE))


@pytest.mark.long
@pytest.mark.parametrize("name", antennas.TUMOURS)
def test_measured_breast_phantoms(name, reference_data):
    files = (reference_data / f"galway/{name}_p{turn}.npz" for turn in ("000", "036"))
    result = cs.focus(*(cs.read(path, background=cs.Medium(8)) for path in files))
    distance, clutter = antennas.focus_figures(result, antennas.TUMOURS[name])
    assert distance <= 0.01 and clutter < 0.51


def test_a_long_step_names_itself_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    log, deadline = "", time.monotonic() + 30
    with progress.shown(True), progress.doing("[Waiting]", 40) as report:
        report(7, 0.25)
        while "[Waiting]: iteration 7/40, cost 0.25" not in log:
            log += capsys.readouterr().err
            assert time.monotonic() < deadline


def delayed(data, seconds):
    turns = np.exp(-4j * np.pi * seconds * data.frequencies)[:, None, None]
    is_above = data.transmitters[:, 2] > 0  # under a cap, a delay looks like depth
    return replace(
        data, scattered=turns * data.scattered, mask=data.mask & np.outer(is_above, is_above)
    )


def test_the_feeds_delay_is_fitted_or_taken():
    after, before = (delayed(scan, 2e-10) for scan in scans())
    with warnings.catch_warnings(action="ignore"):
        assert (
            antennas.focus_figures(cs.focus(after, before, cell=0.004, delay=0), PLACE)[0] > 0.015
        )
    fitted, given = (cs.focus(after, before, cell=0.004, delay=delay) for delay in (None, 2e-10))
    assert fitted.assessment.evidence["feed_delay"] == pytest.approx(2e-10, rel=0.1)
    assert max(antennas.focus_figures(result, PLACE)[0] for result in (fitted, given)) < 0.005
    assert "Each feed delays" in fitted.assessment.findings[0] and not given.assessment.remarks


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_direct_wave_tells_the_feeds_delay_from_a_large_target(seed):
    data, _ = random_scan(seed, 15, ports=8)
    data = replace(data, mask=data.mask & (data.angles < 100))
    turns = np.exp(-4j * np.pi * 8e-10 * data.frequencies)[:, None, None]
    slow = replace(data, scattered=turns * data.scattered, incident=turns * data.incident)
    assert cs.focus(data).assessment.findings == ()
    assert cs.focus(slow).assessment.evidence["feed_delay"] == pytest.approx(8e-10, rel=0.1)


def test_one_antenna_on_a_turntable(command, tmp_path):
    """Its own reflection is a hundred times the echo."""
    band, places = np.linspace(2e9, 6e9, 21), cs.ring(24, 0.1)
    paths = 2 * np.linalg.norm(places - (0.03, -0.02), axis=1) + 0.06
    reflections = 0.3j + 0.003 * np.exp(-2j * np.pi * np.outer(band, paths) / 299792458)
    (tmp_path / "scan").mkdir()
    for number, sweep in enumerate(reflections.T, 1):
        rows = np.column_stack([band, sweep.real, sweep.imag])
        np.savetxt(f"scan/position{number}.s1p", rows, header="Hz S RI R 50")
    np.savetxt("ports.csv", places, delimiter=",", header="x_m,y_m", comments="")
    options = "--antennas", "ports.csv", "--empty", "none", "--polarization", "tm"
    status, output = command("invert", "scan", *options)
    assert status == 0 and "mean reflection was subtracted" in output, output
    assert antennas.focus_figures(cs.load("scan.nc"), (0.03, -0.02))[0] < 0.005
