"""Files that release 0.1.0 wrote open whole, and its checkpoints resume."""

import dataclasses
import importlib
import pkgutil
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.run import resuming
from tests import rod

FIXTURES = Path(__file__).parent / "format_version_1"


@pytest.mark.quick
def test_files_of_format_version_1_open(tmp_path):
    data = cs.read(FIXTURES / "measurements.nc")
    assert rod.error(data.scattered, rod.data().scattered) < 1e-9
    problem = cs.Problem.from_measurements(data, rod.GRID)
    stored = cs.load(FIXTURES / "result.nc")
    fresh = rod.invert(problem, cs.cc_csi(), 40, assess=True)
    assert rod.error(stored.contrast, fresh.contrast) < 1e-6
    np.testing.assert_allclose(stored.history["cross"], fresh.history["cross"], rtol=1e-5)
    np.testing.assert_allclose(stored.assessment.misfit, fresh.assessment.misfit, rtol=0.05)

    checkpoint = shutil.copy(FIXTURES / "checkpoint.nc", tmp_path)
    assert len(cs.load(checkpoint).cost) == 10
    resumed = rod.invert(problem, cs.cc_csi(), 40, checkpoint=checkpoint, resume=True)
    assert rod.error(resumed.contrast, fresh.contrast) < 1e-6


def test_a_later_format_is_refused(tmp_path):
    with h5py.File(path := shutil.copy(FIXTURES / "result.nc", tmp_path), "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(cs.InputError, match=r"format version 4.*Upgrade"):
        cs.load(path)


def stored_problem():
    return cs.Problem.from_measurements(cs.read(FIXTURES / "measurements.nc"), rod.GRID)


def test_version_1_gains_its_causes_and_solvers():
    result, checkpoint = (cs.load(FIXTURES / name) for name in ("result.nc", "checkpoint_auto.nc"))
    assert (result.stop_cause, result.solvers) == (cs.Cause.ITERATIONS, ("cc-csi",))
    assert checkpoint.stop_cause is cs.Cause.INTERRUPTED


def test_a_table_of_version_1_opens():
    table, stored = (cs.read(FIXTURES / f"measurements_te.{kind}") for kind in ("csv", "nc"))
    assert table.background == stored.background == cs.Medium(2, 0.01)
    assert rod.error(table.scattered, stored.scattered) < 1e-12


@pytest.mark.long
def test_a_checkpoint_with_every_kind_of_setting_resumes_to_the_releases_result(tmp_path):
    data, grid = cs.read(FIXTURES / "measurements_te.nc"), cs.Grid.square(0.12, 8)
    problem = cs.Problem.from_measurements(data, grid, calibration=cs.Arc(40), precision="single")
    resumed = rod.invert(
        problem,
        cs.mr_csi(cs.Bounds((1, 6))).with_term(cs.terms.total_variation(0.02), 0.01),
        20,
        initial=cs.Phantom([cs.Disk((0, 0), 0.03, cs.Medium(2.5))]),
        noise=0.05,
        checkpoint=shutil.copy(FIXTURES / "checkpoint_te.nc", tmp_path),
        resume=True,
    )
    assert rod.error(resumed.contrast, cs.load(FIXTURES / "result_te.nc").contrast) < 1e-3


def test_a_checkpoint_of_other_stages_of_auto_gives_its_image(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_auto.nc", tmp_path)
    before = cs.load(path)
    changed = cs.stages.Pipeline([cs.stages.GaussNewton(steps=2)], name="auto")
    options = {"checkpoint": path, "resume": True, "monitor": lambda image: 0.0}
    with pytest.raises(cs.InputError, match="other settings"):
        rod.invert(stored_problem(), cs.auto(cs.Bounds((1, 5))), **options)
    with pytest.warns(cs.QualityWarning, match="continues from its image"):
        resumed = rod.invert(stored_problem(), changed, **options)
    fresh = rod.invert(stored_problem(), changed, initial=before)
    assert rod.error(resumed.contrast, fresh.contrast) < 1e-6
    np.testing.assert_array_equal(resumed.cost[:-2], before.cost)
    again = rod.invert(stored_problem(), changed, **options)  # now without a notice
    np.testing.assert_array_equal(again.contrast, resumed.contrast)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The stages of auto have changed")
def test_a_checkpoint_of_auto_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_auto.nc", tmp_path)
    before = cs.load(path)
    resumed = rod.invert(
        stored_problem(), cs.auto(), checkpoint=path, resume=True, monitor=lambda image: 0.0
    )
    np.testing.assert_array_equal(resumed.cost[: len(before.cost)], before.cost)
    assert resumed.error(rod.PHANTOM) < 0.1 < before.error(rod.PHANTOM)


@pytest.mark.long
def test_a_checkpoint_of_a_switched_array_keeps_its_calibration_and_its_grid(tmp_path):
    """Both defaults have changed since for such data."""
    data, path = (
        cs.read(FIXTURES / "measurements_tank.nc"),
        shutil.copy(FIXTURES / "checkpoint_tank.nc", tmp_path),
    )
    resumed = rod.invert(data, cs.csi(), 12, checkpoint=path, resume=True)
    assert rod.error(resumed.contrast, cs.load(FIXTURES / "result_tank.nc").contrast) < 1e-6


def test_the_texts_of_settings_are_the_released_ones():
    """A class that is renamed, or gains a field, must not part from its checkpoints."""
    modules = (own.name for own in pkgutil.walk_packages(cs.__path__, "jaxccsi."))
    classes = {}
    for name in (name for name in modules if "__main__" not in name):
        members = vars(importlib.import_module(name)).items()
        classes |= {n: own for n, own in members if getattr(own, "__module__", "") == name}
    for template in (FIXTURES.parent / "stored_settings.txt").read_text().splitlines():
        blank = object.__new__(classes[template.partition("(")[0]])
        for index, field in enumerate(dataclasses.fields(blank)):
            is_first = index < template.count("{}")
            object.__setattr__(blank, field.name, "{}" if is_first else field.default)
        assert resuming.describe(blank) == template


def test_a_later_field_shows_only_where_it_is_set():
    plain, changed = (cs.stages.GaussNewton(sharpen=own) for own in (False, True))
    assert resuming.describe(changed) == resuming.describe(plain) + "+7:True"
