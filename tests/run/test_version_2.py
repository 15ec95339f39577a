"""Files that release 0.2.0 wrote open whole."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from tests import rod, tank

FOLDER = Path(__file__).parents[1] / "format_version_2"
BALL = cs.Sphere((0.004, 0.0, 0.005), 0.018, cs.Medium(2.2, 0.03))


@pytest.mark.parametrize("name", ["tank", "volume", "change", "optax"])
def test_a_result_loses_nothing_on_its_way_through(name, tmp_path):
    cs.load(stored := FOLDER / f"result_{name}.nc").save(again := tmp_path / "again.nc")
    before, after = map(xarray.load_dataset, (stored, again))
    xarray.testing.assert_equal(after[list(before)], before)
    for attribute in set(before.attrs) - {"package_version", "format_version"}:
        np.testing.assert_array_equal(after.attrs[attribute], before.attrs[attribute], attribute)


def test_a_tank_keeps_its_wall_liquid_and_calibration():
    data, result = cs.read(FOLDER / "tank.nc"), cs.load(FOLDER / "result_change.nc")
    assert data.enclosure == 0.1
    assert rod.error(data.background.relative(tank.BAND), tank.LIQUID.relative(tank.BAND)) < 1e-9
    assert result.calibration.positions.shape == (16, 2)
    assert result.at(0.8e9).permittivity[0, 0] == pytest.approx(
        tank.LIQUID.at(0.8e9).permittivity, rel=1e-3
    )
    assert result.permittivity_change.max() > 0 and result.permittivity_std.max() > 0


@pytest.mark.parametrize("suffix", ["nc", "csv", "npz", "mat"])
def test_measurements_of_a_volume(suffix):
    data = cs.read(FOLDER / f"volume.{suffix}")
    assert rod.error(data.scattered, cs.exact_sphere(BALL, data).scattered) < 1e-8


def test_histories_that_the_release_stored_under_unsafe_names_are_recovered():
    history = cs.load(FOLDER / "result_terms.nc").history
    assert set(history) == {"data", "state", "tv_re", "tv_im", "L1/L2"}
    contrast = cs.load(FOLDER / "result_terms.nc").contrast
    for name, target in (("tv_re", 1.0), ("tv_im", 1.0), ("L1/L2", 0.5)):
        assert history[name][-1] == pytest.approx(np.mean(np.abs(contrast - target) ** 2))
