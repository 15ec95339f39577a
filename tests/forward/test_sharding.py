import re
import shlex
import socket
from dataclasses import replace

import jax
import pytest

import jaxccsi as cs
from jaxccsi.base.resources import usable_cores
from jaxccsi.imaging.classics import PRESETS
from jaxccsi.solvers import gauss_newton, polak_ribiere
from tests import rod, tank


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        "sources tm fft cc_csi",
        "frequencies te fft mr_csi",
        "frequencies tm fdfd cc_csi",
    ],
)
def test_virtual_devices_give_the_one_device_result(start, case):
    process = start(
        "-m",
        "tests.forward.on_four_devices",
        *case.split(),
        JAX_NUM_CPU_DEVICES="4",
        JAX_ENABLE_X64="1",
    )
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output


@pytest.mark.long
def test_the_command_shares_a_large_problem_among_the_cores(start, tmp_path):
    if usable_cores() < 2:
        pytest.skip("this needs two cores")
    cs.write(rod.data(), tmp_path / "data.nc")
    script = """
import sys
from jaxccsi.cli import main
from jaxccsi.solvers import polak_ribiere
layout = polak_ribiere._layout
def spy(placement, state):
    print(placement.stacks.mesh.size, "devices")
    return layout(placement, state)
polak_ribiere._layout = spy
main(sys.argv[1:])
"""
    grid = cs.Grid.square(0.2, 160)
    options = "invert data.nc -o out.nc --method cc-csi --iterations 5 --cell 1.25mm"
    process = start("-c", script, *options.split(), rod.OPTIONS[0], "--precision", "double")
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    assert re.search("[23] devices", output)
    alone = rod.invert(cs.Problem.from_measurements(rod.data(), grid), cs.cc_csi(), 5)
    assert rod.error(cs.load(tmp_path / "out.nc").contrast, alone.contrast) < 1e-8


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.long
def test_two_processes_each_set_up_their_own_share(start):
    address, settings = free_address(), {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    processes = [
        start("-m", "tests.forward.in_two_processes", "sources", address, index, **settings)
        for index in range(2)
    ]
    for process in processes:
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0, output


@pytest.mark.long
@pytest.mark.parametrize(("name", "iterations", "limit"), [("cc-csi", 40, 1e-6), ("dbim", 3, 0.02)])
def test_two_processes_give_the_one_device_result(
    name, iterations, limit, problem, start, tmp_path
):
    cs.write(rod.data(), tmp_path / "data.nc")
    address = free_address()
    arguments = shlex.split(
        f"-m jaxccsi invert data.nc -o out.nc --method {name} --iterations {iterations}"
    )
    processes = [
        start(*arguments, *rod.OPTIONS, "--shard", "sources", "--cluster", address, 2, index)
        for index in range(2)
    ]
    for process in processes:
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0, output
    alone = rod.invert(problem, PRESETS[name](cs.Bounds()), iterations)
    assert rod.error(cs.load(tmp_path / "out.nc").contrast, alone.contrast) < limit


@pytest.mark.long
def test_every_program_of_auto_lowers_for_cuda_in_full_precision_without_the_host():
    problem = cs.Problem.from_measurements(
        tank.data("te"), tank.GRID, material="subcell", precision="single"
    )
    contrast, paper, method = problem.model.zero, replace(problem, subcell=False), cs.cc_csi()
    newton = cs.gauss_newton()
    state = jax.eval_shape(cs.init, problem, newton)
    first = jax.eval_shape(polak_ribiere.init, paper, method)

    large = cs.Problem.from_measurements(tank.data(), cs.Grid.square(0.1, 48), precision="single")
    assert large.green.coarse

    def solved(problem, contrast):
        return cs.simulate(problem, contrast).scattered

    def lowered(program, *arguments, platform="cuda"):
        return program.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()

    for program, *arguments in (
        (polak_ribiere.init.jitted, paper, method),
        (polak_ribiere.advance.jitted, paper, method, first, 1),
        (gauss_newton.advance.jitted, newton.solver, problem, newton, state, 1),
        (jax.jit(solved), problem, contrast),
        (jax.jit(solved), large, large.model.zero),
    ):
        text = lowered(program, *arguments)
        assert not calls_the_host(text)
        products = re.findall(r".*stablehlo\.(?:dot|convolution).*", text)
        assert products and [line for line in products if "HIGHEST" not in line] == []
    sparse = cs.Problem.from_measurements(rod.data(), rod.GRID, solver="fdfd")
    assert calls_the_host(lowered(jax.jit(solved), sparse, sparse.model.zero, platform="cpu"))


def calls_the_host(program):
    return re.search("callback|stablehlo.(send|recv)", program)


@pytest.mark.long
def test_dispersive_maps_are_solved_for_without_lapack():
    """Its batches hang when two CPU devices run them at once."""
    problem = cs.Problem.from_measurements(tank.data(), tank.GRID)
    contrast = problem.contrast_of(tank.PHANTOM)
    sources = problem.spread(contrast) * problem.incident
    fields = cs.Fields(sources, problem.incident, problem.scattered, problem.model.zero)
    program = jax.jit(polak_ribiere.closed_form_contrast)
    assert "lapack" not in program.lower(problem, fields).as_text()
    assert rod.error(problem.spread(program(problem, fields)), problem.spread(contrast)) < 1e-3
