import signal
import time

import h5py
import numpy as np
import optax
import pytest
import scipy.io
import xarray

import jaxccsi as cs
from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from tests import rod


def interrupt_at(look):
    """A monitor that presses Ctrl-C when it is called for the given time."""
    calls = []

    def monitor(image):
        calls.append(image)
        if len(calls) == look:
            signal.raise_signal(signal.SIGINT)
        return 0.0

    return monitor


def assert_resumes(run, checkpoint, look):
    unbroken = run(monitor=interrupt_at(0))
    with pytest.raises(cs.Interrupted) as stop:
        run(monitor=interrupt_at(look), checkpoint=checkpoint)
    assert 0 < len(cs.load(checkpoint).cost) == len(stop.value.result.cost) < len(unbroken.cost)
    resumed = run(monitor=interrupt_at(0), checkpoint=checkpoint, resume=True)
    assert resumed.stages == unbroken.stages
    np.testing.assert_array_equal(resumed.cost, unbroken.cost)
    np.testing.assert_array_equal(resumed.contrast, unbroken.contrast)


@pytest.mark.parametrize(
    ("method", "iterations", "look"),
    [
        (cs.cc_csi(), 100, 2),
        (Pipeline([ContrastSource(iterations=32), GaussNewton(steps=4)]), None, 3),
        pytest.param(cs.auto(), None, 1, marks=pytest.mark.long),
        pytest.param(cs.auto(), None, 5, marks=pytest.mark.long),
    ],
)
def test_resuming_equals_an_unbroken_run(problem, tmp_path, method, iterations, look):
    assert_resumes(
        lambda **options: rod.invert(problem, method, iterations, **options),
        tmp_path / "run.nc",
        look,
    )


@pytest.mark.long
@pytest.mark.quick
def test_optax_resumes_too(problem, tmp_path):
    def run(**options):
        return cs.minimize(
            problem, optax.adam(0.02), iterations=70, assess=False, progress=False, **options
        )

    assert_resumes(run, tmp_path / "run.nc", 1)


def test_a_checkpoint_from_other_data_or_settings_is_refused(problem, tmp_path):
    options = {"checkpoint": tmp_path / "run.nc", "resume": True}
    rod.invert(problem, cs.cc_csi(), 5, checkpoint=options["checkpoint"])
    kept = options["checkpoint"].read_bytes()
    for other, method, iterations, message in [
        (problem.with_scattered(1.001 * problem.scattered), cs.cc_csi(), 9, "other data"),
        (problem, cs.csi(), 9, "method was cc-csi"),
        (problem, cs.cc_csi().with_weight("cross", 2), 9, "other settings"),
        (problem, cs.cc_csi(cs.Bounds((1, 5))), 9, "other settings"),
        (
            cs.Problem.from_measurements(rod.data(), cs.Grid.square(0.21, 20)),
            cs.cc_csi(),
            9,
            "grid",
        ),
        (problem, cs.cc_csi(), 3, "already at iteration 5"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            rod.invert(other, method, iterations, **options)
    with pytest.raises(cs.InputError, match="exists"):
        rod.invert(problem, cs.cc_csi(), 9, checkpoint=options["checkpoint"])
    assert options["checkpoint"].read_bytes() == kept


@pytest.mark.long
def test_sigterm_leaves_a_checkpoint_that_the_command_resumes(problem, start, command, tmp_path):
    cs.write(rod.data(), tmp_path / "data.nc")
    arguments = ["invert", "data.nc", "-o", "out.nc", "--method", "cc-csi", *rod.OPTIONS]
    process = start(
        "-m", "jaxccsi", *arguments, "--iterations", 10**7, "--checkpoint-every", "0.1s"
    )
    while not (tmp_path / "out.checkpoint.nc").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.02)
    process.terminate()
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 128 + signal.SIGTERM
    assert "--resume" in output
    assert "Traceback" not in output
    assert (tmp_path / "out.checkpoint.png").exists()

    total = len(cs.load("out.checkpoint.nc").cost) + 20
    assert "--resume" in command(*arguments, "--iterations", total)[1]
    assert command(*arguments, "--iterations", total, "--resume")[0] == 0
    assert (
        rod.error(cs.load("out.nc").contrast, rod.invert(problem, cs.cc_csi(), total).contrast)
        < 1e-6
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.nc", "out.nc", "out.png"]


def test_a_kill_during_a_write_leaves_the_previous_checkpoint(problem, start, tmp_path):
    path = tmp_path / "run.nc"
    rod.invert(problem, cs.cc_csi(), 5, checkpoint=path)
    script = """
import os, signal, pathlib
from jaxccsi.run import checkpoints
def dying(path, content):
    write(path, content[: len(content) // 2])
    os.kill(os.getpid(), signal.SIGKILL)
write, pathlib.Path.write_bytes = pathlib.Path.write_bytes, dying
path = pathlib.Path("run.nc")
checkpoints.write(checkpoints.read(path), path)
"""
    assert start("-c", script).wait() == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2  # the half-written file is there too
    resumed = rod.invert(problem, cs.cc_csi(), 9, checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.contrast, rod.invert(problem, cs.cc_csi(), 9).contrast)
    assert list(tmp_path.iterdir()) == [path]


def test_the_result_file_opens_in_other_tools(problem, tmp_path):
    result = rod.invert(problem, cs.cc_csi(), 40, assess=True)
    result.save(tmp_path / "out.nc")
    result.save(tmp_path / "out.mat")
    with xarray.open_dataset(tmp_path / "out.nc") as file:
        assert file.permittivity.dims == file.conductivity.dims == ("y", "x")
        assert file.cost.dims == ("iteration",)
        assert (
            file.permittivity.sel(x=0.015, y=-0.025, method="nearest") == result.permittivity[7, 11]
        )
        assert (file.format_version, file.package_version, file.method) == (
            5,
            cs.__version__,
            "cc-csi",
        )
    with h5py.File(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(file["conductivity"], result.conductivity)
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "out.mat")["permittivity"], result.permittivity
    )

    loaded = cs.load(tmp_path / "out.nc")
    assert (loaded.grid, loaded.stages, loaded.stop_reason) == (
        result.grid,
        result.stages,
        result.stop_reason,
    )
    assert loaded.settings.items() >= result.settings.items()
    np.testing.assert_equal(
        (loaded.history, vars(loaded.assessment)), (result.history, vars(result.assessment))
    )
    with pytest.raises(cs.InputError, match="exists"):
        result.save(tmp_path / "out.nc")


@pytest.mark.long
@pytest.mark.parametrize("solver", ["fft", "fdfd"])
def test_a_hundred_inversions_do_not_grow_the_process(start, solver):
    script = f"""
import gc, psutil, jaxccsi as cs
from jaxccsi.base.resources import release_free_memory
from tests import rod
data, grid = rod.data(), cs.Grid.square(0.2, 64)
for seed in range(120):
    problem = cs.Problem.from_measurements(cs.add_noise(data, 20, seed), grid, solver={solver!r})
    rod.invert(problem, cs.cc_csi(), 2, assess=True)
    if seed in (19, 119):
        gc.collect()
        release_free_memory()
        print(psutil.Process().memory_info().rss)
"""
    # Otherwise glibc holds up to 50 MB of freed memory, by chance, in the arenas of its threads.
    allocator = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "131072"}
    process = start("-W", "ignore", "-c", script, JAX_ENABLE_X64="1", **allocator)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    before, after = map(int, output.split()[-2:])
    assert after - before < 10e6  # one problem's arrays are 1 MB, and its factors 10 MB
