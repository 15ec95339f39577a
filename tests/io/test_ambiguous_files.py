"""Files that could be taken for other data than they hold are read rightly, or refused."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import jaxccsi as cs
from tests import rod, tank
from tests.io.test_readers import arrays_of, assert_same

ORDERS = {
    "source,receiver,frequency": (1, 2, 0),
    "receiver,source,frequency": (2, 1, 0),
    "source,frequency,receiver": (1, 0, 2),
}


def saved(path, data, order=(0, 1, 2), names=("total", "incident"), **more):
    arrays = {n: own for n, own in arrays_of(data).items() if n not in ("total", "incident")}
    fields = {name: getattr(data, name).transpose(order) for name in names}
    scipy.io.savemat(path, arrays | fields | {"polarization": "tm"} | more)
    return path


@pytest.mark.parametrize("axes", ORDERS)
def test_sixteen_ports_at_sixteen_frequencies(tmp_path, axes):
    drawn = cs.experiment(np.linspace(7e8, 13e8, 16), *[tank.PORTS] * 2, background=tank.LIQUID)
    data = cs.Flaws().distort(cs.add_noise(cs.exact_cylinder(tank.ROD, drawn), 30), drawn)
    data, path = replace(data, background=cs.Medium()), tmp_path / "tank.mat"
    assert_same(cs.read(saved(path, data)), data)
    with pytest.raises(cs.InputError, match=r"axes of equal length.*--axes source,"):
        cs.read(saved(path, data, ORDERS[axes]))
    assert_same(cs.read(path, axes=axes), data)
    assert_same(cs.read(saved(path, data, ORDERS[axes], axes=axes)), data)


def test_as_many_frequencies_as_sources(tmp_path):
    data = rod.data().select(sources=[0, 1])
    assert_same(cs.read(saved(path := tmp_path / "rod.mat", data)), data)
    with pytest.raises(cs.InputError, match="--axes source,frequency,receiver"):
        cs.read(saved(path, data, (1, 0, 2)))
    with pytest.raises(cs.InputError, match="Cannot use the axes"):
        cs.read(path, axes="source,receiver")


@pytest.mark.long
@pytest.mark.parametrize(
    ("start", "distance", "is_clear"), [(11.25, 1.0, True), (180, 1.0, True), (180, 200.0, False)]
)
def test_a_square_scattered_field(tmp_path, start, distance, is_clear):
    """Far away and opposite, the transpose is the field of the mirrored scene."""
    rings = cs.ring(16, distance, start), cs.ring(16, distance)
    setup = cs.experiment([1.2e9], *rings, source_type="plane")
    data = cs.add_noise(cs.exact_cylinder(cs.Disk((0.12, 0.06), 0.1, cs.Medium(1.5)), setup), 30)
    path, options = tmp_path / "rod.mat", {"names": ["scattered"], "source_type": "plane"}
    words = "--axes frequency,receiver,source" if is_clear else "do not tell their order"
    with pytest.raises(cs.InputError, match=words):
        cs.read(saved(path, data, (0, 2, 1), **options))
    if is_clear:
        assert rod.error(cs.read(saved(path, data, **options)).scattered, data.scattered) < 1e-9


@pytest.fixture
def folder(reference_data):
    return reference_data / "misread"


def six_ports(folder, name):
    empty = (folder / name).with_suffix(f".empty{(folder / name).suffix}")
    return cs.read(folder / name, empty=empty, antennas=folder / "ports.csv", polarization="tm")


@pytest.mark.parametrize(
    "name",
    ["named_ports.s6p", "port_impedances.s6p", "megahertz.csv", "by_columns.mdf", "millivolts.nc"],
)
def test_the_reference_files_that_equal_the_clean_one(folder, name):
    data, clean = six_ports(folder, name), six_ports(folder, "clean.s6p")
    for part in ("frequencies", "transmitters", "scattered", "incident"):
        assert rod.error(getattr(data, part), getattr(clean, part)) < 1e-6, part


def test_the_reference_files_with_fewer_pairs(folder):
    clean, sent = six_ports(folder, "clean.s6p"), six_ports(folder, "receiver_first")
    assert rod.error(sent.transmitters, clean.transmitters[:3]) < 1e-6
    assert rod.error(sent.scattered, clean.scattered[:, :3, 3:]) < 1e-6
    ranged = cs.read(folder / "valid_range.nc")
    assert ranged.mask.sum() < clean.mask.sum()
    assert rod.error(ranged.scattered, clean.scattered * ranged.mask) < 1e-6
    with pytest.raises(cs.InputError, match="column 'port'"):
        six_ports(folder, "from_zero")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("magnitudes.npz", "phaseless"),
        ("swapped_scans_tm.csv", "seem to be swapped"),
        pytest.param("receiver_by_source.mat", "frequency,receiver,source", marks=pytest.mark.long),
        pytest.param("other_convention.mat", "--convention minus", marks=pytest.mark.long),
    ],
)
def test_the_reference_files_that_are_refused(folder, command, name, words):
    liquid = ["--background", folder / "gel.csv"] * ("swapped" in name)
    status, output = command("invert", folder / name, *liquid)
    assert status == 1 and words in output, output


@pytest.mark.long
def test_a_tumour_in_a_known_dispersive_disk(folder, command):
    known = "--known", folder / "disk.toml", "--solver", "fdfd", "--background", folder / "gel.csv"
    status, output = command("invert", folder / "in_known_disk_tm.csv", *known, "-o", "out.nc")
    assert status == 0 and "Warning" not in output, output
    assert rod.mean_within(cs.load("out.nc"), (0.015, 0.01), 0.005) == pytest.approx(55.5, abs=2.5)
