"""Full disks, lost folders, locks, forks and absurd sizes."""

import os
import re
import resource
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import jaxccsi as cs
from jaxccsi.base import resources
from jaxccsi.cli.job import Job, Outputs
from jaxccsi.instrument import selection
from jaxccsi.instrument.empty_tank import Trial, Unknown
from tests import rod, tank

STORED = Path(__file__).parents[1] / "format_version_1/result.nc"


def test_a_run_outlasts_the_loss_of_its_checkpoints_folder(problem, tmp_path):
    def mischief(status):
        {2: lambda: shutil.rmtree(folder), 5: folder.mkdir}.get(len(status.cost), list)()

    (folder := tmp_path / "runs").mkdir()
    options = {"checkpoint": folder / "run.nc", "checkpoint_seconds": 0, "stop": mischief}
    with pytest.warns(cs.QualityWarning, match="checkpoint was not written") as caught:
        result = rod.invert(problem, cs.cc_csi(), 8, **options)
    assert len(caught) == 1
    np.testing.assert_array_equal(cs.load(folder / "run.nc").cost, result.cost)


@pytest.mark.long
def test_a_run_outlasts_a_full_disk(start):
    script = """
import resource, signal, jaxccsi as cs
from tests import rod
def fill(status):
    room = 30_000 if 2 <= len(status.cost) < 5 else resource.RLIM_INFINITY
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
problem = cs.Problem.from_measurements(rod.data(), rod.GRID)
rod.invert(problem, cs.cc_csi(), 8, checkpoint="run.nc", checkpoint_seconds=0, stop=fill)
assert len(cs.load("run.nc").cost) == 8
"""
    process = start("-c", script)
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0 and "Traceback" not in output, output
    assert output.count("checkpoint was not written") == 1


def test_a_result_that_cannot_be_written_is_saved_elsewhere(tmp_path, monkeypatch):
    result = cs.load(STORED)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (lost := tmp_path / "lost").mkdir()
    monkeypatch.chdir(lost)
    lost.rmdir()
    with pytest.raises(cs.InputError, match="The result is in") as caught:
        Job(lost / "image.nc", Outputs(overwrite=False)).write(result, "data.csv")
    rescued = cs.load(re.search(r"is in (\S+) instead", str(caught.value))[1])
    np.testing.assert_array_equal(rescued.permittivity, result.permittivity)


def test_a_locked_result_is_not_called_damaged(start, tmp_path):
    path = shutil.copy(STORED, tmp_path)
    script = (
        f"import h5py, time; file = h5py.File({path!r}, 'r+'); print(flush=True); time.sleep(99)"
    )
    start("-c", script).stdout.readline()
    with pytest.raises(cs.InputError, match="Another program holds it open"):
        cs.load(path)


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_is_told_to_spawn(start):
    script = """
import multiprocessing, jaxccsi as cs
from tests import rod
problem = cs.Problem.from_measurements(rod.data(), rod.GRID)
rod.invert(problem, cs.cc_csi(), 2)
def work(index):
    try:
        [
            lambda: rod.invert(problem, cs.cc_csi(), 2),
            lambda: cs.iterate(problem, cs.cc_csi(), 2),
            lambda: cs.simulate(problem, rod.PHANTOM),
            lambda: cs.measure(rod.PHANTOM, rod.data(), rod.GRID),
            lambda: problem.with_scattered(problem.scattered),
            lambda: cs.Problem.from_measurements(rod.data(), rod.GRID),
        ][index]()
    except cs.InputError as error:
        return "spawn" in str(error)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all(pool.map_async(work, range(6)).get(60))
"""
    process = start("-c", script)
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("invert rod.nc --cell 1e-300m", "far too small"),
        ("invert rod.nc --cell 1e-300m --domain circle:80mm", "far too small"),
        ("invert rod.nc --cell 1um", "GB of memory"),
        ("simulate diel --exact --frequencies 1e6GHz -o out.nc", "too many for the series"),
        ("simulate diel --frequencies 1e6GHz -o out.nc", "GB of memory"),
        ("simulate limb --cell 1um -o out.nc", "GB of memory"),
    ],
)
def test_absurd_sizes_are_refused_before_any_work(command, monkeypatch, line, words):
    monkeypatch.delattr("jaxccsi.imaging.grids.locate")
    cs.write(rod.data(), "rod.nc")
    status, output = command(*line.split())
    assert status == 1 and words in output, output


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_the_estimate_heeds_ulimit(monkeypatch):
    monkeypatch.delenv(resources.LIMIT_VARIABLE, raising=False)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        assert resources.memory_limit() == pytest.approx(0.8e9, rel=0.1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_calibration_that_does_worse_is_not_kept(monkeypatch):
    def astray(first, allowed):
        unknowns = frozenset({Unknown.RADIUS})
        return Trial.at(first.tank, unknowns, first.tank.priors(unknowns))

    data = tank.data(flaws=cs.Flaws(0, 0, 0))
    gains = np.linspace(0.9, 1.1, 16)[:, None]
    data = replace(data, scattered=gains * data.scattered, incident=gains * data.incident)
    monkeypatch.setattr(selection, "best", astray)
    fit = cs.Ports().fit(data)
    np.testing.assert_array_equal(fit.positions, fit.stated)
    np.testing.assert_array_equal(fit.misfit, fit.misfit_before)
    assert rod.error(fit.apply(data).incident, tank.experiment().incident) < 0.01
