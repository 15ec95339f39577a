from pathlib import Path

import pytest
from typer.main import get_command

import jaxccsi as cs
from jaxccsi.cli import app, values
from jaxccsi.cli.reproduce.experiments import EXPERIMENTS
from tests import rod

INVERT = ("invert", "rod_tm.csv", "--method", "cc-csi", "--iterations", "40", *rod.OPTIONS)
ROD_FILE = """
[[shape]]
kind = "disk"
centre = [0.01, -0.015]
radius = 0.04
permittivity = 2.0
conductivity = 0.01
"""


@pytest.fixture(autouse=True)
def files(tmp_path):
    cs.write(rod.data(), tmp_path / "rod_tm.csv")
    (tmp_path / "rod.toml").write_text(ROD_FILE)


@pytest.mark.quick
def test_invert_info_plot_and_export(command, problem):
    status, output = command(*INVERT, "-o", "out.nc", "--truth", "rod.toml")
    assert status == 0, output
    result = cs.load("out.nc")
    assert rod.error(result.contrast, rod.invert(problem, cs.cc_csi(), 40).contrast) < 1e-4
    assert f"{result.error(rod.PHANTOM):.3f}" in output
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "40 iterations" in command("info", "out.nc")[1]
    assert (
        command("plot", "out.nc", "-o", "out.pdf")[0]
        == command("convert", "out.nc", "out.mat")[0]
        == 0
    )
    assert Path("out.pdf").exists()
    assert Path("out.mat").exists()

    kept = Path("out.nc").read_bytes()
    assert "--overwrite" in command(*INVERT, "-o", "out.nc")[1]
    assert Path("out.nc").read_bytes() == kept
    assert command(*INVERT, "-o", "out.nc", "--overwrite")[0] == 0


def test_info_shows_the_geometry_and_the_fit(command):
    output = command("info", "rod_tm.csv")[1]
    assert "3 on a circle" in output or "3 within" in output
    assert "40 on a circle of radius 0.55 m about (0, 0)" in output
    assert "0.0 %" in output
    assert "conjugated" in command("info", "rod_tm.csv", "--convention", "minus")[1]


@pytest.mark.parametrize("how", [["--exact"], []])
def test_simulate(command, how):
    setup = [
        "--frequencies",
        "1,2GHz",
        "--sources",
        "ring:3,0.5m",
        "--receivers",
        "line:9,-0.5,0.4,0.5,0.4m",
    ]
    status, output = command("simulate", "rod.toml", "-o", "out_te.csv", *setup, *how)
    assert status == 0, output
    data = cs.read("out_te.csv")
    assert (data.polarization, data.mask.shape) == ("te", (2, 3, 9))
    assert rod.error(data.scattered, cs.exact_cylinder(rod.DISK, data).scattered) < 0.01


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["invert", "absent.csv"], "absent.csv: There is no such file"),
        ([*INVERT, "-o", "nowhere/out.nc"], "Cannot write nowhere/out.nc"),
        ([*INVERT, "-o", "out.txt"], "End it in .nc"),
        ([*INVERT, "-o", "rod_tm.csv", "--overwrite"], "is an input"),
        (
            [*INVERT, "--frequencies", "3GHz"],
            "rod_tm.csv: The data have no 3 GHz. Choose from 1, 2 GHz",
        ),
        ([*INVERT, "--cell", "1.5um"], "GB of memory"),
        ([*INVERT, "--cell", "10"], "Check the units"),
        ([*INVERT, "--cell", "10 furlongs"], "--cell=1.5mm"),
        ([*INVERT, "--domain=-1,1,-1,1m"], "lies inside the domain"),
        ([*INVERT, "--domain=1,2,3mm"], "Cannot read --domain"),
        ([*INVERT, "--method", "magic"], "auto, gauss-newton, cc-csi"),
        ([*INVERT, "--permittivity-bounds", "3,1"], "lowest, highest"),
        ([*INVERT, "--known", "rod.toml"], "fdfd"),
        ([*INVERT, "--resume"], "no checkpoint"),
        (["plot", "rod_tm.csv"], "not a readable result file"),
        (["convert", "rod_tm.csv", "rod_tm.csv", "--overwrite"], "is an input"),
        (["simulate", "rod.toml", "-o", "out.csv"], "needs --frequencies"),
        (["simulate", "austria1", "-o", "out.csv", "--exact"], "concentric"),
        (["reproduce", "figure9"], "austria1"),
        (["reproduce", "easy", "-o", "rod.toml"], "Choose another folder"),
        (["check-gradients", "--seed=-1"], "at least 0"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(command, arguments, words):
    status, output = command(*arguments)
    assert status == 1
    assert words in output
    assert len(output.splitlines()) == 1
    assert sorted(path.name for path in Path().iterdir()) == ["rod.toml", "rod_tm.csv"]


def test_a_files_name_stays_text(command):
    name = "$\\broken{$ [bold]\x1b[31m_tm.csv"
    Path("rod_tm.csv").rename(name)
    assert command(INVERT[0], name, *INVERT[2:], "-o", "out.nc")[0] == 0
    output = command("info", "out.nc")[1]
    assert "$\\broken{$ [bold]\\x1b[31m" in output
    assert "\x1b" not in output


@pytest.mark.parametrize("name", [info.callback.__name__ for info in app.registered_commands])
@pytest.mark.quick
def test_help_explains_every_option(command, name):
    name = name.replace("_", "-")
    status, output = command(name, "--help")
    assert status == 0
    parameters = get_command(app).commands[name].params
    assert all(parameter.help for parameter in parameters)
    flags = [flag for parameter in parameters for flag in parameter.opts if flag.startswith("-")]
    assert [flag for flag in flags if flag not in output] == []


def test_help_lists_every_experiment(command):
    output = command("reproduce", "--help")[1]
    assert [name for name in EXPERIMENTS if f"  {name} " not in output] == []


def test_help_and_info_do_not_load_jax(start):
    script = """
import sys
from jaxccsi.cli import main
for arguments in (["--help"], ["invert", "--help"], ["info", "rod_tm.csv"]):
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code
assert not {"jax", "matplotlib"} & set(sys.modules)
"""
    process = start("-c", script)
    assert process.wait() == 0, process.stdout.read()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7,8GHz", [7e9, 8e9]),
        ("500MHz, 1 ghz", [5e8, 1e9]),
        ("7e9", [7e9]),
        ("1e-1GHz", [1e8]),
        ("2-3GHz", slice(2e9, 3e9)),
    ],
)
def test_frequencies_with_units(text, expected):
    assert values.band(text) == expected
