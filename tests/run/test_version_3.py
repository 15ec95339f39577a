"""Files of format version 3 open whole."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from jaxccsi.io.phantoms import read_phantom
from tests import rod, tank
from tests.imaging.test_boreholes import total_alone

FOLDER = Path(__file__).parents[1] / "format_version_3"


@pytest.mark.parametrize("name", ["regions", "indicator"])
def test_a_result_loses_nothing_on_its_way_through(name, tmp_path):
    (result := cs.load(stored := FOLDER / f"result_{name}.nc")).save(again := tmp_path / "again.nc")
    before, after = map(xarray.load_dataset, (stored, again))
    xarray.testing.assert_equal(after[list(before)], before)
    for attribute in set(before.attrs) - {"package_version", "format_version"}:
        np.testing.assert_array_equal(after.attrs[attribute], before.attrs[attribute], attribute)
    for suffix in ("mat", "vti"):
        result.save(tmp_path / f"export.{suffix}")


def test_regions_keep_their_scene():
    result = cs.load(FOLDER / "result_regions.nc")
    assert result.calibration.antenna_model == "short-dipole"
    for phantom in (result.regions.phantom, read_phantom(FOLDER / "regions.toml")):
        assert tank.PHANTOM.error(phantom.image(tank.GRID, 1e9), 1e9) < 0.1


def test_a_total_from_dipoles():
    data = cs.read(FOLDER / "total.nc")
    assert data.total_only and rod.error(data.total, total_alone().total) < 1e-9
