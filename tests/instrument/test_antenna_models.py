"""Antennas whose waves spread in 3-D, that couple, or whose pattern is unknown."""

import time
from dataclasses import replace

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from benchmarks import antennas
from jaxccsi.base import progress
from tests import tank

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
    assert "permittivity" not in stored and stored.attrs["format_version"] == 4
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
