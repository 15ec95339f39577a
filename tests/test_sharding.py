import socket

import pytest

import jaxccsi as cs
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
def test_two_processes_give_the_one_device_result(problem, start, tmp_path):
    cs.write(rod.data(), tmp_path / "data.nc")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = [
        "-m",
        "jaxccsi",
        "invert",
        "data.nc",
        "-o",
        "out.nc",
        "--method",
        "cc-csi",
        "--iterations",
        40,
    ]
    processes = [
        start(*arguments, *rod.OPTIONS, "--shard", "sources", "--cluster", address, 2, index)
        for index in range(2)
    ]
    for process in processes:
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0, output
    assert (
        rod.error(
            cs.load(tmp_path / "out.nc").contrast, rod.invert(problem, cs.cc_csi(), 40).contrast
        )
        < 1e-6
    )
