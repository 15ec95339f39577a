"""Files that release 0.2.0 wrote open whole, and its checkpoints resume."""

import shutil

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from tests import rod, runs_0_2, tank
from tests.runs_0_2 import ENDED_AT, FOLDER, RUNS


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
    assert rod.error(data.scattered, cs.exact_sphere(runs_0_2.BALL, data).scattered) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_releases_result(name, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint_{name}.nc", tmp_path)
    before, expected = cs.load(path), cs.load(FOLDER / f"result_{name}.nc")
    resumed = RUNS[name](ENDED_AT, checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.cost[: len(before.cost)], before.cost)
    assert rod.error(resumed.contrast, expected.contrast) < 1e-4


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The stages of auto have changed")
def test_a_checkpoint_of_auto_resumes(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint_auto.nc", tmp_path)
    before, options = cs.load(path), {"checkpoint": path, "resume": True}
    resumed = rod.invert(runs_0_2.small_problem(), cs.auto(), 48, **options)
    np.testing.assert_array_equal(resumed.cost[:40], before.cost)
    assert len(resumed.cost) == 48


def test_histories_that_the_release_stored_under_unsafe_names_are_recovered():
    history = cs.load(FOLDER / "result_terms.nc").history
    assert set(history) == {"data", "state", "tv_re", "tv_im", "L1/L2"}
    contrast = cs.load(FOLDER / "result_terms.nc").contrast
    for name, target in (("tv_re", 1.0), ("tv_im", 1.0), ("L1/L2", 0.5)):
        assert history[name][-1] == pytest.approx(np.mean(np.abs(contrast - target) ** 2))
