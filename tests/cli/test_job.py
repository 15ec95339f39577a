"""No command replaces or deletes a file that it did not write, and none replaces an input."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import jaxccsi as cs
from jaxccsi.cli.job import Job, Outputs
from tests import rod

INVERT = "invert", "rod_tm.csv", "-o", "out.nc", "--method", "cc-csi", *rod.OPTIONS
BRIEFLY = *INVERT, "--iterations", 40
REGIONS = Path(__file__).parents[1] / "format_version_3/result_regions.nc"
DISK = '[[shape]]\nkind = "disk"\ncentre = [0, 0]\nradius = 0.02\n'
LIQUID = "frequency_hz,permittivity,conductivity\n1e8,1,0\n9e9,1,0\n"


@pytest.fixture(autouse=True)
def files(command):
    cs.write(rod.data(), "rod_tm.csv")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(command, *line, words):
    before = contents()
    status, output = command(*line)
    assert status == 1 and words in output, output
    assert contents() == before


def test_plot_replaces_only_its_own_unchanged_figure_of_that_result(command):
    shutil.copy(REGIONS, "scan.nc")
    assert command("plot", "scan.nc")[0] == command("plot", "scan.nc")[0] == 0
    assert_refused(command, "plot", "scan.nc", "-o", "scan.png", words="--overwrite")
    with Image.open("scan.png") as picture:
        marked = picture.copy()
    marked.putpixel((0, 0), (255, 0, 0, 255))
    cs.load(REGIONS.with_name("result_indicator.nc")).plot("other.png")
    for change in (
        lambda: marked.save("scan.png"),
        lambda: shutil.copy("other.png", "scan.png"),
        lambda: Path("scan.png").write_text("a photograph"),
    ):
        change()
        assert_refused(command, "plot", "scan.nc", words="--overwrite")
    assert command("plot", "scan.nc", "--overwrite")[0] == 0


def test_side_files_of_others_stay_until_overwrite_makes_them_stale(command):
    names = "out.checkpoint.png", "out.regions.toml"
    for name in names:
        Path(name).write_text("mine")
    assert_refused(command, *BRIEFLY, "--regions", words="out.regions.toml exists")
    assert command(*BRIEFLY)[0] == 0
    assert [Path(name).read_text() for name in names] == ["mine", "mine"]
    assert command(*BRIEFLY, "--overwrite")[0] == 0
    assert not Path("out.regions.toml").exists()


def test_a_stale_scene_that_is_an_input_stays(command):
    Path("out.regions.toml").write_text(f"{DISK}permittivity = 2\n")
    assert command(*BRIEFLY, "--truth", "out.regions.toml", "--overwrite")[0] == 0
    assert Path("out.regions.toml").exists()


@pytest.mark.parametrize(
    "line",
    [
        "convert rod_tm.csv liquid.csv --background liquid.csv",
        "convert rod_tm.csv link.csv --background liquid.csv",
        "convert a.s43p b.s43p --empty b.empty.s43p --antennas a.antennas.csv",
        "convert a.s43p b.s43p --empty a.empty.s43p --antennas b.antennas.csv",
        "invert rod_tm.csv --domain mask:mask.nc -o mask.nc",
        "invert rod_tm.csv --truth mask.nc -o mask.nc",
        "simulate rod.toml --frequencies 1e9 --sources ring:3,1 --receivers ring:9,1 -o liquid.csv",
    ],
)
def test_overwrite_never_replaces_an_input(command, line):
    Path("liquid.csv").write_text(LIQUID)
    Path("link.csv").hardlink_to("liquid.csv")
    Path("rod.toml").write_text(f'{DISK}table = "liquid.csv"\n')
    shutil.copy(REGIONS, "mask.nc")
    for name in "ab":
        cs.write(rod.data(), f"{name}.s43p")
    assert_refused(command, *line.split(), "--overwrite", words="is an input")


@pytest.mark.parametrize("mistake", [["--noise", "30"], ["--shard", "cells"], ["--stop", "soon"]])
def test_a_mistyped_option_leaves_the_checkpoint(command, problem, mistake):
    rod.invert(problem, cs.cc_csi(), 3, checkpoint="out.checkpoint.nc")
    assert_refused(command, *BRIEFLY, "--overwrite", *mistake, words="Error")


def test_a_run_that_ran_out_of_time_can_be_given_more(command, problem):
    status, output = command(*BRIEFLY, "--time-limit", "0s")
    assert status == 0 and "--resume" in output and len(cs.load("out.nc").cost) < 40
    ours = Path("out.png").read_bytes()
    Path("out.png").write_text("mine")
    assert_refused(command, *BRIEFLY, "--resume", words="out.png exists")
    Path("out.png").write_bytes(ours)
    assert command(*BRIEFLY, "--resume", "--time-limit", "1h")[0] == 0
    unbroken = rod.invert(problem, cs.cc_csi(), 40)
    assert rod.error(cs.load("out.nc").contrast, unbroken.contrast) < 1e-6
    assert sorted(map(str, contents())) == ["out.nc", "out.png", "rod_tm.csv"]


def test_every_file_is_written_though_nobody_listens(monkeypatch):
    result = cs.load(REGIONS)
    with Path("closed").open("w") as closed:
        monkeypatch.setattr(sys, "stdout", closed)
    with pytest.raises(ValueError, match="closed file"):
        Job(Path("out.nc"), Outputs(overwrite=False)).write(result, "scan.csv")
    assert all(Path(f"out.{suffix}").exists() for suffix in ("nc", "png", "regions.toml"))


def test_reproduce_leaves_a_figure_of_anothers_alone(command):
    Path("reproduction/quick").mkdir(parents=True)
    Path("reproduction/quick/twin_te.png").write_text("mine")
    assert_refused(command, "reproduce", "--quick", words="twin_te.png exists")


def test_a_vti_keeps_the_verdict():
    result = cs.load(REGIONS)
    doubted = replace(result.assessment, likely_false=True, warnings=("Mind <this> & ε",))
    replace(result, assessment=doubted).save("image.vti")
    head = Path("image.vti").read_bytes().partition(b"<AppendedData")[0]
    arrays = ElementTree.fromstring(head + b"</VTKFile>").findall("ImageData/FieldData/Array")
    texts = {a.get("Name"): np.array(a.text.split(), np.uint8).tobytes().decode() for a in arrays}
    assert texts == {"verdict": "false\0", "warnings": "Mind <this> & ε\0"}
