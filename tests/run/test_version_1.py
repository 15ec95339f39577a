"""Files that release 0.1.0 wrote open whole."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxccsi as cs
from tests import rod

FIXTURES = Path(__file__).parents[1] / "format_version_1"


@pytest.mark.quick
def test_files_of_format_version_1_open():
    data = cs.read(FIXTURES / "measurements.nc")
    assert rod.error(data.scattered, rod.data().scattered) < 1e-9
    problem = cs.Problem.from_measurements(data, rod.GRID)
    stored = cs.load(FIXTURES / "result.nc")
    fresh = rod.invert(problem, cs.cc_csi(), 40, assess=True)
    assert rod.error(stored.contrast, fresh.contrast) < 1e-6
    np.testing.assert_allclose(stored.history["cross"], fresh.history["cross"], rtol=1e-5)
    np.testing.assert_allclose(stored.assessment.misfit, fresh.assessment.misfit, rtol=0.05)


def test_a_later_format_is_refused(tmp_path):
    with h5py.File(path := shutil.copy(FIXTURES / "result.nc", tmp_path), "r+") as file:
        file.attrs["format_version"] = 6
    with pytest.raises(cs.InputError, match=r"format version 6.*Upgrade"):
        cs.load(path)


def test_version_1_gains_its_causes_and_solvers():
    result, checkpoint = (cs.load(FIXTURES / name) for name in ("result.nc", "checkpoint_auto.nc"))
    assert (result.stop_cause, result.solvers) == (cs.Cause.ITERATIONS, ("cc-csi",))
    assert checkpoint.stop_cause is cs.Cause.INTERRUPTED


def test_a_table_of_version_1_opens():
    table, stored = (cs.read(FIXTURES / f"measurements_te.{kind}") for kind in ("csv", "nc"))
    assert table.background == stored.background == cs.Medium(2, 0.01)
    assert rod.error(table.scattered, stored.scattered) < 1e-12
