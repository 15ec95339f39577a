import gc
import signal
import time

import pytest

import jaxccsi as cs
from jaxccsi.imaging.descent import ContrastSource, Pipeline
from jaxccsi.run.loops import Loop
from tests import rod

COMMAND = ["-m", "jaxccsi", "invert", "data.nc", "-o", "out.nc", *rod.OPTIONS]


def after_a_short_run(stage):
    return Pipeline([ContrastSource(iterations=3), stage])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_between_loops_ends_the_run_and_keeps_its_image(problem, tmp_path, number):
    def signalled(estimate, run):
        signal.raise_signal(number)
        pytest.fail("the stage went on")

    before = signal.signal(number, signal.SIG_DFL)
    with pytest.raises(cs.Interrupted) as stop:
        rod.invert(problem, after_a_short_run(signalled), checkpoint=tmp_path / "run.nc")
    assert signal.signal(number, before) == signal.SIG_DFL
    assert (stop.value.signal, stop.value.result.stop_cause) == (number, cs.Cause.INTERRUPTED)
    assert len(cs.load(tmp_path / "run.nc").cost) == 3


def test_nohup_is_respected(problem):
    def hung_up(estimate, run):
        signal.raise_signal(signal.SIGHUP)
        return estimate

    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert len(rod.invert(problem, after_a_short_run(hung_up)).cost) == 3
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_signal_inside_the_garbage_collector_is_not_lost(problem, capfd):
    def press(*_):
        gc.callbacks.remove(press)
        signal.raise_signal(signal.SIGINT)

    def collecting(estimate, run):
        gc.callbacks.append(press)
        gc.collect()
        for _ in range(3000):
            time.sleep(0.01)
        pytest.fail("the stage went on")

    with pytest.raises(cs.Interrupted):
        rod.invert(problem, after_a_short_run(collecting))
    assert "Exception ignored" not in capfd.readouterr().err


def test_a_signal_in_the_last_chunk_counts(problem, tmp_path, monkeypatch):
    advance = Loop.advance

    def pressed(loop, state, count):
        signal.raise_signal(signal.SIGINT)
        return advance(loop, state, count)

    monkeypatch.setattr(Loop, "advance", pressed)
    with pytest.raises(cs.Interrupted):
        rod.invert(problem, cs.cc_csi(), 1, checkpoint=tmp_path / "run.nc")
    assert len(cs.load(tmp_path / "run.nc").cost) == 1


def test_an_interrupted_replay_leaves_the_checkpoint_alone(problem, tmp_path):
    pressing = []

    def between(estimate, run):
        for number in pressing:
            signal.raise_signal(number)
        return estimate

    method = Pipeline([ContrastSource(iterations=3), between, ContrastSource(iterations=4)])
    rod.invert(problem, method, checkpoint=(path := tmp_path / "run.nc"))
    kept = path.read_bytes()
    pressing.append(signal.SIGINT)
    with pytest.raises(cs.Interrupted, match="after 7 iterations"):
        rod.invert(problem, method, checkpoint=path, resume=True)
    assert path.read_bytes() == kept


@pytest.mark.long
def test_the_command_leaves_while_its_main_thread_is_stuck(start, tmp_path):
    """As in a compilation: a call that would outlast the test, with no way in for Python."""
    cs.write(rod.data(), tmp_path / "data.nc")
    script = """
import hashlib, sys
from jaxccsi.cli import main
from jaxccsi.solvers import gauss_newton
def stuck(*arguments):
    print("stuck", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
gauss_newton.GaussNewton.init = stuck
main()
"""
    process = start("-c", script, *COMMAND[2:], "-q")
    assert process.stdout.readline() == "stuck\n"
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    output = process.communicate(timeout=60)[0]
    assert (process.returncode, output.splitlines()[0]) == (130, "Stopping.")
    assert cs.load(tmp_path / "out.checkpoint.nc").solvers == ("cc-csi",)


@pytest.mark.long
@pytest.mark.parametrize("delay", [0.0, 0.3, 0.7, 1.2, 2.5])
def test_an_early_ctrl_c_ends_the_command_cleanly(start, tmp_path, delay):
    cs.write(rod.data(), tmp_path / "data.nc")
    script = """
from jaxccsi.cli import main, process
use_cores = process.use_cores
process.use_cores = lambda: (print("running", flush=True), use_cores())
main()
"""
    process = start("-c", script, *COMMAND[2:], "--method", "csi", "--iterations", 10**8)
    assert process.stdout.readline() == "running\n"
    time.sleep(delay)
    process.send_signal(signal.SIGINT)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 130, output
    assert "Traceback" not in output
