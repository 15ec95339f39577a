"""Tables and arrays of measurements, as people write them."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxccsi as cs
from tests import rod
from tests.io.test_readers import DATA, HEADER, assert_same, matlab_7_3, read_lines, rows_of

SITE = np.array([512_300.0, 5_403_200.0])
SWITCHED = cs.exact_cylinder(rod.DISK, cs.experiment([1e9, 2e9], *[cs.ring(12, 0.4)] * 2))
STORED = Path(__file__).parents[1] / "format_version_1/result.nc"


def lines(names, rows):
    return [",".join(names), *(",".join(f"{value:.13g}" for value in row) for row in rows)]


def placed(data, scale=1.0, shift=0.0):
    """As a table."""
    rows = rows_of(data)
    rows[:, 1:5] = scale * rows[:, 1:5] + np.resize(shift, 4)
    return lines(HEADER.split(","), rows)


@settings(max_examples=40)
@given(data=st.data())
def test_any_order_synonym_and_unit_gives_the_same_measurements(tmp_path_factory, data):
    def spelled(stems, units):
        stem, unit = data.draw(st.sampled_from(stems)), data.draw(st.sampled_from(list(units)))
        return data.draw(st.sampled_from(["{}_{}", "{} ({})", "{} [{}]"])).format(
            stem, unit
        ), units[unit]

    columns = [spelled(["frequency", "Freq", "f"], {"Hz": 1, "MHz": 1e6, "GHz": 1e9})]
    for ends in (["tx", "Source", "transmitter"], ["rx", "Receiver"]):
        for axis in "xy":
            columns.append(spelled([f"{e} {axis}" for e in ends], {"m": 1, "cm": 0.01, "µm": 1e-6}))
    for kind in ("total", "Incident"):
        columns += [spelled([kind], {"re": 1, "real": 1}), spelled([kind], {"im": 1, "Imag": 1})]
    columns.append(spelled(["background conductivity"], {"S/m": 1, "mS/m": 1e-3, "mS/cm": 0.1}))
    names, units = map(np.array, zip(*columns, strict=True))
    rows = np.c_[rows_of(DATA), np.full(DATA.mask.sum(), 0.5)] / units
    rows = np.random.default_rng(data.draw(st.integers(0, 99))).permutation(rows)
    order = list(data.draw(st.permutations(range(len(names)))))
    found = read_lines(tmp_path_factory.mktemp("table"), lines(names[order], rows[:, order]))
    assert found.background.conductivity == pytest.approx(0.5)
    assert_same(replace(found, background=DATA.background), DATA)


@pytest.mark.parametrize(
    "name",
    [
        "background_conductivity_mho",
        "background_loss_tangent",
        "permittivity",
        "tx_direction_x",
        "time_convention",
        "total_re.1",
        "valid",
    ],
)
def test_a_column_that_could_change_the_meaning_is_refused(tmp_path, name):
    rows = np.c_[rows_of(DATA), np.arange(DATA.mask.sum()) % 2]
    with pytest.raises(cs.InputError, match=name[:5]):
        read_lines(tmp_path, lines([*HEADER.split(","), name], rows))


def test_other_columns_and_arrays_make_no_difference(tmp_path):
    names, rows = HEADER.replace("total", "scattered").split(",")[:7], rows_of(DATA)
    names += ["incident_angle", "background_noise"]
    assert read_lines(tmp_path, lines(names, rows)).incident is None
    np.savez(tmp_path / "data.npz", **arrays_of(SWITCHED), permittivity=np.ones((9, 9)))
    assert_same(cs.read(tmp_path / "data.npz"), SWITCHED)


def test_reflections_may_be_nan_and_alone_give_no_values(tmp_path):
    reflections = [[1e9, *port, *port, 1, 2, 3, 4] for port in SWITCHED.transmitters]
    with pytest.raises(cs.InputError, match="only reflections"):
        cs.choose_grid(read_lines(tmp_path, lines(HEADER.split(","), reflections)))
    rows = [*rows_of(SWITCHED), *(row[:5] + [np.nan] * 4 for row in reflections)]
    assert_same(read_lines(tmp_path, lines(HEADER.split(","), rows)), SWITCHED)


def arrays_of(data, diagonal=0):
    fields = {k: np.where(data.mask, getattr(data, k), diagonal) for k in ("total", "incident")}
    places = {"tx_m": data.transmitters, "rx_m": data.receivers}
    return {"frequency_hz": data.frequencies, "polarization": "tm"} | places | fields


@pytest.mark.parametrize("diagonal", [np.nan, np.inf])
def test_arrays_with_a_diagonal_that_is_not_finite(tmp_path, diagonal):
    np.savez(tmp_path / "data.npz", **arrays_of(SWITCHED, diagonal))
    assert_same(cs.read(tmp_path / "data.npz"), SWITCHED)


def test_a_struct_in_either_version_of_mat(tmp_path):
    arrays, path = arrays_of(SWITCHED), tmp_path / "data.mat"
    for content in ({"scan": arrays, "meta": {"gain": 3}}, {"lab": {"scan": arrays}}):
        scipy.io.savemat(path, content)
        assert_same(cs.read(path), SWITCHED)
    scipy.io.savemat(path, {"before": arrays, "after": arrays})
    with pytest.raises(cs.InputError, match="after, before each hold"):
        cs.read(path)
    with matlab_7_3(path) as file:
        for name in set(arrays) - {"polarization"}:
            file[f"scan/{name}"] = arrays[name].T
    assert_same(cs.read(path, polarization="tm"), SWITCHED)


def test_a_conductivitys_unit_counts_in_arrays_too(tmp_path):
    np.savez(tmp_path / "data.npz", **arrays_of(SWITCHED), background_conductivity_mS_cm=5.0)
    cs.write(cs.read(tmp_path / "data.npz"), tmp_path / "data.nc")
    stored = xarray.load_dataset(tmp_path / "data.nc")
    assert stored.attrs.pop("background_conductivity") == 0.5
    stored["background_conductivity"] = xarray.Variable((), 500.0, {"units": "mS m-1"})
    stored.to_netcdf(tmp_path / "data.nc")
    assert cs.read(tmp_path / "data.nc").background == cs.Medium(1, 0.5)


@pytest.mark.parametrize(
    ("scale", "words"), [(1e3, "in millimetres"), (1e2, "in centimetres"), (1e-3, "be in metres")]
)
def test_positions_in_another_unit_are_named(tmp_path, command, scale, words):
    data = read_lines(tmp_path, placed(SWITCHED, scale))
    for line in (["info"], ["invert"], ["invert", "--domain=-1,1,-1,1m", "--cell", "10mm"]):
        status, output = command(*line, "rod_tm.csv")
        assert status == 1 and words in output, output
    with pytest.raises(cs.InputError, match=words):
        cs.Problem.from_measurements(data, rod.GRID)


def test_antennas_that_really_are_far_away_pass():
    far = cs.exact_cylinder(
        rod.DISK, cs.experiment([1e9], cs.ring(6, 400), cs.ring(24, 400), gap=9)
    )
    assert cs.Problem.from_measurements(far, rod.GRID).scale == pytest.approx(1)


def test_map_coordinates_give_the_same_problem(tmp_path):
    data = read_lines(tmp_path, placed(SWITCHED, shift=SITE))
    np.testing.assert_allclose(data.transmitters - SITE, SWITCHED.transmitters, atol=1e-6)
    far = cs.Problem.from_measurements(data, cs.Grid.square(0.2, 20, SITE), precision="single")
    near = cs.Problem.from_measurements(SWITCHED, rod.GRID, precision="single")
    assert rod.error(far.radiate(far.incident), near.radiate(near.incident)) < 1e-3
    with pytest.raises(cs.InputError, match="this far from the origin"):
        _ = far.instrument


@pytest.mark.long
def test_map_coordinates_give_the_same_image_in_their_own_frame(tmp_path, command):
    results = []
    for shift in (0 * SITE, SITE):
        read_lines(tmp_path, placed(cs.add_noise(SWITCHED, 30), shift=shift))
        assert command("invert", "rod_tm.csv", "--overwrite")[0] == 0
        results.append(cs.load("rod_tm.nc"))
    near, far = results
    np.testing.assert_allclose(np.array(far.grid.corner) - SITE, near.grid.corner, atol=1e-4)
    assert rod.error(far.contrast, near.contrast) < 0.02
    assert far.error(cs.Phantom([replace(rod.DISK, centre=rod.DISK.centre + SITE)])) < 0.15


def test_the_centre_is_in_every_round_domain():
    for cell in np.linspace(0.001, 0.01, 40):
        assert cs.Grid.circle(0.0617, cell).contains(np.zeros((1, 2))).all()


def test_a_vti_has_its_version_where_vtk_looks(tmp_path):
    cs.load(STORED).save(tmp_path / "image.vti")
    head = (tmp_path / "image.vti").read_bytes().partition(b"<AppendedData")[0]
    version = ElementTree.fromstring(head + b"</VTKFile>").find("ImageData/FieldData/DataArray")
    assert (version.get("Name"), version.get("NumberOfTuples")) == ("format_version", "1")
    assert version.text == "5" and [path.name for path in tmp_path.iterdir()] == ["image.vti"]


def test_the_reference_habits(reference_data):
    folder = reference_data / "habits"

    def read(name, empty, antennas="ports.csv"):
        files = {"empty": folder / empty, "antennas": folder / antennas}
        return cs.read(folder / name, polarization="tm", **files)

    clean = read("clean.s6p", "clean.empty.s6p")
    tables = ("port_no.csv", "antenna.csv", "from_zero.csv")
    forms = [read("clean.s6p", "clean.empty.s6p", table) for table in tables]
    forms += [
        read("joined_digits", "joined_digits.empty"),
        read("mailed.s6p.txt", "mailed.empty.s6p.txt"),
    ]
    forms += [
        cs.read(folder / name, polarization="tm") for name in ("struct.mat", "nan_diagonal.npz")
    ]
    for data in forms:
        assert rod.error(data.scattered, clean.scattered) < 1e-6
        assert rod.error(data.transmitters, clean.transmitters) < 1e-6
    absent = read("first_absent", "first_absent.empty", "from_zero.csv")
    assert rod.error(absent.scattered, clean.scattered[:, 1:, 1:]) < 1e-6
    assert rod.error(absent.receivers, clean.receivers[1:]) < 1e-6
    assert (
        rod.error(read("unexcited.s6p", "unexcited.empty.s6p").scattered, clean.scattered[:, :4])
        < 1e-6
    )
    with pytest.warns(cs.QualityWarning, match="not that of the other pairs"):
        short = read("one_short_sweep", "one_short_sweep.empty")
    assert (
        len({frozenset(pair) for _, *pair in np.argwhere(short.mask != clean.mask).tolist()}) == 1
    )
    for name in ("percent.csv", "noisy_end.csv", "two_sweeps.csv", "probe.prn"):
        assert cs.read_material(folder / name).relative(2e9) == pytest.approx(21 - 15j, rel=1e-5)
    with pytest.raises(cs.InputError, match=re.escape("permittivity twice")):
        cs.read_material(folder / "two_liquids.csv")
