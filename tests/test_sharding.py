import re
import shlex
import socket

import pytest

import jaxccsi as cs
from jaxccsi.core.resources import usable_cores
from tests import rod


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
        "-m", "tests.on_four_devices", *case.split(), JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1"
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
from jaxccsi.runtime import sharding
scatter = sharding.Placement.scatter
def spy(self, tree):
    print(self.stacks.mesh.size, "devices")
    return scatter(self, tree)
sharding.Placement.scatter = spy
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


@pytest.mark.long
def test_two_processes_give_the_one_device_result(problem, start, tmp_path):
    cs.write(rod.data(), tmp_path / "data.nc")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = shlex.split("-m jaxccsi invert data.nc -o out.nc --method cc-csi --iterations 40")
    processes = [
        start(*arguments, *rod.OPTIONS, "--shard", "sources", "--cluster", address, 2, index)
        for index in range(2)
    ]
    for process in processes:
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0, output
    alone = rod.invert(problem, cs.cc_csi(), 40)
    assert rod.error(cs.load(tmp_path / "out.nc").contrast, alone.contrast) < 1e-6
