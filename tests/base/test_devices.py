"""What a GPU would meet, with a CPU that plays one."""

import jax
import pytest

import jaxccsi as cs
from jaxccsi.base import devices
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.cli import self_checks
from jaxccsi.forward import equation
from jaxccsi.run import driver
from jaxccsi.run.loops import Loop
from jaxccsi.solvers import gauss_newton
from tests import rod


@pytest.mark.long
def test_a_program_too_large_for_the_device_is_refused_before_it_starts(problem, monkeypatch):
    def with_memory(stacks):
        monkeypatch.setattr(devices, "device_memory", lambda: stacks * problem.incident.nbytes)
        return rod.invert(problem, cs.cc_csi(), 2)

    assert len(with_memory(1000).cost) == 2
    with pytest.raises(cs.InputError, match=r"cc-csi on .* GB on each device.*larger cells"):
        with_memory(4)


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_is_a_message_and_keeps_the_checkpoint(kind, problem, monkeypatch, tmp_path):
    advance, calls = Loop.advance, []

    def failing(*arguments):
        if len(calls) == 2:
            raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        calls.append(1)
        return advance(*arguments)

    monkeypatch.setattr(Loop, "advance", failing)
    options = {"checkpoint": tmp_path / "run.nc", "checkpoint_seconds": 0}
    with pytest.raises(cs.SolverError, match=r"ran out of memory.*checkpoint is kept"):
        rod.invert(problem, cs.cc_csi(), 40, **options)
    assert len(cs.load(tmp_path / "run.nc").cost) == 2


@pytest.mark.long
def test_check_device_notices_a_difference(command, monkeypatch):
    options = "check-device", "--polarization", "tm", "--cells", "16"
    status, output = command(*options)
    assert status == 0 and "sees no GPU" in output and "All 3 jobs agree" in output, output
    drifting = iter([1.0, 1.0, 1.01, 1.01])
    monkeypatch.setattr(self_checks, "JOBS", {"drift": (lambda *_: next(drifting), 1e-3)})
    status, output = command(*options)
    assert status == 1 and "FAILED" in output


@pytest.mark.long
@pytest.mark.parametrize("options", [{"tolerance": 0.3}, {"tolerance": 0, "discrepancy": 1.5}])
def test_a_descent_in_chunks_takes_the_same_steps_and_returns_once_for_each(options, monkeypatch):
    problem = cs.Problem.from_measurements(cs.add_noise(rod.data(), 25), rod.GRID)
    free = cs.Bounds((-10, 10), (-1, 1))  # rounding would decide which cells reach a bound
    stage, advance, chunks = cs.stages.GaussNewton(bounds=free, **options), Loop.advance, []
    monkeypatch.setattr(equation, "is_in_host_memory", lambda _: False)  # both solve alike
    expected = rod.invert(problem, stage)

    def counted(*arguments):
        chunks.append(advance(*arguments))
        return chunks[-1]

    monkeypatch.setattr(Loop, "advance", counted)
    monkeypatch.setattr(gauss_newton, "is_in_host_memory", lambda _: False)
    monkeypatch.setattr(driver, "chunk_length", lambda pace: 100)
    found = rod.invert(problem, stage)
    assert found.stop_reason == expected.stop_reason and len(found.cost) == len(expected.cost) < 12
    assert len(chunks) <= 3 and rod.error(found.contrast, expected.contrast) < 1e-3


def test_threads_work_on_the_device_that_was_chosen():
    with jax.default_device(device := jax.devices("cpu")[-1]):
        assert on_all_cores(lambda: jax.default_device.value, [()]) == [device]
