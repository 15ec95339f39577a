"""Files that release 0.4.0 wrote open whole."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxccsi as cs
from tests import rod

FOLDER = Path(__file__).parents[1] / "format_version_4"


@pytest.mark.parametrize(
    ("name", "load"),
    [("result_change", cs.load), ("series", cs.Series.load), ("dataset", cs.Dataset.load)],
)
def test_a_file_loses_nothing_on_its_way_through(name, load, tmp_path):
    load(stored := FOLDER / f"{name}.nc").save(again := tmp_path / "again.nc")
    before, after = map(xarray.load_dataset, (stored, again))
    kept = [name for name in before if name not in ("error", "ssim", "psnr")]  # they are derived
    xarray.testing.assert_allclose(after[kept], before[kept], rtol=1e-12)
    for attribute in set(before.attrs) - {"package_version", "format_version"}:
        np.testing.assert_array_equal(after.attrs[attribute], before.attrs[attribute], attribute)


def test_a_series_and_a_data_set_keep_their_names():
    series, scenes = cs.Series.load(FOLDER / "series.nc"), cs.Dataset.load(FOLDER / "dataset.nc")
    assert series.names == ("first", "zwölf") and "drifted by 1.1°" in series.remarks[1][0]
    assert list(scenes.images) == ["back-propagation", "L1/csi"]
    assert (
        rod.error(
            scenes.measurements[1].scattered,
            cs.exact_cylinder(rod.DISK, scenes.measurements[1]).scattered,
        )
        < 0.03
    )
