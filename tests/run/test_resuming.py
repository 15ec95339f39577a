"""Checkpoints of earlier releases go on from their image, and new ones know only plain data."""

import json
import shutil
from dataclasses import make_dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.imaging import search
from jaxccsi.run import journal
from tests import rod

TESTS = Path(__file__).parents[1]
ROD = "format_version_2/rod.nc"
SAMPLES = {  # each checkpoint, with its measurements
    "format_version_1/checkpoint.nc": "format_version_1/measurements.nc",
    "format_version_1/checkpoint_auto.nc": "format_version_1/measurements.nc",
    "format_version_1/checkpoint_te.nc": "format_version_1/measurements_te.nc",
    "format_version_1/checkpoint_tank.nc": "format_version_1/measurements_tank.nc",
    "format_version_2/checkpoint_auto.nc": ROD,
    "format_version_2/checkpoint_optax.nc": ROD,
    "format_version_2/checkpoint_terms.nc": ROD,
    "format_version_2/checkpoint_tank.nc": "format_version_2/tank.nc",
    "format_version_2/checkpoint_volume.nc": "format_version_2/volume.nc",
    "format_version_3/checkpoint_auto.nc": ROD,
    "format_version_3/checkpoint_prox.nc": ROD,
    "format_version_4/checkpoint_newton.nc": "format_version_4/rod.nc",
}


def test_every_stored_checkpoint_is_tried():
    assert {TESTS / name for name in SAMPLES} == set(TESTS.glob("format_version_*/checkpoint*"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if "_3" in name else pytest.mark.long) for name in SAMPLES]
)
def test_a_checkpoint_of_an_earlier_release_goes_on_from_its_image(name, tmp_path):
    before = cs.load(path := shutil.copy(TESTS / name, tmp_path))
    problem = cs.Problem.from_measurements(cs.read(TESTS / SAMPLES[name]), before.grid)
    options, done = {"checkpoint": path, "resume": True}, len(before.cost)
    with pytest.warns(cs.QualityWarning, match="continues from its image"):
        resumed = rod.invert(problem, cs.cc_csi(), done + 2, **options)
    afresh = rod.invert(problem, cs.cc_csi(), 2, initial=before)
    np.testing.assert_array_equal(resumed.cost[:done], before.cost)
    assert rod.error(resumed.contrast, afresh.contrast) < 1e-4
    again = rod.invert(problem, cs.cc_csi(), done + 2, **options)  # now without a notice
    assert rod.error(again.contrast, resumed.contrast) < 1e-12


def test_an_earlier_checkpoint_with_all_its_iterations_done_gives_its_image(problem, tmp_path):
    before = cs.load(path := shutil.copy(TESTS / "format_version_1/checkpoint.nc", tmp_path))
    with pytest.warns(cs.QualityWarning, match="continues from its image"):
        resumed = rod.invert(problem, cs.cc_csi(), len(before.cost), checkpoint=path, resume=True)
    assert rod.error(resumed.contrast, before.contrast) < 1e-12


def test_renaming_a_class_breaks_no_checkpoint_but_changing_a_value_does(problem, tmp_path):
    def stage(name, iterations):
        def call(self, estimate, run):
            return cs.stages.ContrastSource(iterations=self.iterations)(estimate, run)

        return make_dataclass(name, ["iterations"], namespace={"__call__": call})(iterations)

    options = {"checkpoint": tmp_path / "run.nc"}
    first = rod.invert(problem, stage("Before", 6), 3, **options)
    assert json.loads(first.settings["method_settings"]) == {"iterations": 6}
    assert len(rod.invert(problem, stage("After", 6), resume=True, **options).cost) == 6
    with pytest.raises(cs.InputError, match=r'other settings.*"iterations": 6.*"iterations": 7'):
        rod.invert(problem, stage("After", 7), resume=True, **options)
    other = cs.Problem.from_measurements(
        replace(rod.data(), scattered=2 * rod.data().scattered), rod.GRID
    )
    with pytest.raises(cs.InputError, match="other data"):
        rod.invert(other, stage("After", 6), resume=True, **options)


def test_each_short_resume_gets_further(problem, tmp_path, monkeypatch):
    """However long a resumed run needs to get back to where it was."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def slow_start(estimate, run):
        clock.now += 100
        return cs.stages.ContrastSource(iterations=3)(estimate, run)

    def tick(image):
        clock.now += 1
        return 0.0

    options = {"checkpoint": tmp_path / "run.nc", "monitor": tick, "monitor_every": 1}
    first = rod.invert(problem, slow_start, stop=cs.TimeLimit(1), **options)
    limit = cs.TimeLimit(first.seconds + 5)
    second = rod.invert(problem, slow_start, stop=limit, resume=True, **options)
    assert (len(first.cost), len(second.cost)) == (1, 3)


@pytest.mark.long
def test_auto_goes_on_from_its_image_if_it_now_decides_otherwise(problem, tmp_path, monkeypatch):
    first = rod.invert(problem, cs.auto(), 20, checkpoint=tmp_path / "run.nc")
    monkeypatch.setattr(search, "_in_air", search._in_liquid)
    with pytest.warns(cs.QualityWarning, match="decided otherwise"):
        second = rod.invert(problem, cs.auto(), 22, checkpoint=tmp_path / "run.nc", resume=True)
    np.testing.assert_array_equal(second.cost[:20], first.cost)
    assert len(second.cost) == 22
