"""NetCDF as other programs write and edit it."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import jaxccsi as cs
from tests import rod
from tests.io.test_readers import assert_same

STACKED = ("frequency", "source", "receiver")
SETUP = cs.experiment([1e9, 2e9, 3e9], cs.ring(3, 0.5, 7), cs.ring(3, 0.55), gap=30)
DATA = cs.exact_cylinder(rod.DISK, SETUP)  # equal counts, so that only names tell the axes


@pytest.mark.quick
@settings(max_examples=60)
@given(
    engine=st.sampled_from(["scipy", "h5netcdf"]),
    names=st.sampled_from([STACKED, ("freq", "tx", "rx"), ("c", "b", "a")]),
    orders=st.tuples(*[st.permutations(range(3))] * 2),
    missing=st.sampled_from(["mask", np.nan, -9999.0, "missing_value", "packed"]),
    unit_apart=st.booleans(),
    axis_first=st.booleans(),
    version=st.sampled_from([{}, {"format_version": 1}, {"format_version": "1"}]),
)
def test_every_spelling_gives_the_same_data(
    tmp_path_factory, engine, names, orders, missing, unit_apart, axis_first, version
):
    dataset = xarray.Dataset(attrs={"Polarization": "TM"} | version)
    if unit_apart:
        dataset["frequency"] = names[:1], DATA.frequencies / 1e9, {"units": "GHz"}
    else:
        dataset["frequency_mhz"] = names[:1], DATA.frequencies / 1e6
    dataset["tx_mm"] = (names[1], "xy"), 1e3 * DATA.transmitters
    dataset["rx_m"] = (names[2], "xy"), DATA.receivers
    dataset = dataset.transpose("xy", ...) if axis_first else dataset
    packed = {"dtype": "int32", "scale_factor": 2e-10, "add_offset": 0.01, "_FillValue": -(2**31)}
    encoding = {"packed": packed, "missing_value": {"missing_value": 1e20}, "mask": {}}
    for kind in ("total", "incident"):
        for part, order in zip(("real", "imag"), orders, strict=True):
            values = np.where(
                DATA.mask, getattr(getattr(DATA, kind), part), 7 if missing == "mask" else np.nan
            )
            variable = xarray.Variable(names, values).transpose(*(names[i] for i in order))
            variable.encoding = encoding.get(missing, {"_FillValue": missing})
            dataset[f"{kind}_{part[:2]}"] = variable
    if missing == "mask":
        dataset["mask"] = names[::-1], DATA.mask.T
    dataset.to_netcdf(path := tmp_path_factory.getbasetemp() / "spelled.nc", engine=engine)
    found = cs.read(path)
    assert rod.error(found.scattered, DATA.scattered) < 1e-7
    assert_same(replace(found, scattered=DATA.scattered), DATA)


@pytest.fixture
def edited(tmp_path):
    def edit(change, **options):
        with xarray.open_dataset(
            Path(__file__).parents[1] / "format_version_1/result.nc"
        ) as dataset:
            change(dataset).to_netcdf(tmp_path / "edited.nc", **options)
            return cs.load(tmp_path / "edited.nc"), dataset.load()

    return edit


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.isel(x=slice(5, 17), y=slice(2, None)),
        lambda d: d.transpose("x", "receiver", "y", ...),
        lambda d: d.isel(y=slice(None, None, -1)),
        lambda d: d.isel(x=slice(1, None, 2), y=slice(None, None, 2)),
        lambda d: d.assign_coords(x=(1e3 * d.x).assign_attrs(units="mm")),
    ],
)
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_an_edited_result_stays_in_place(edited, change, engine):
    result, original = edited(change, engine=engine)
    expected = original.sel(x=result.grid.x, y=result.grid.y, method="nearest", tolerance=1e-9)
    np.testing.assert_array_equal(result.permittivity, expected.permittivity)
    np.testing.assert_array_equal(result.assessment.mask, expected["mask"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(x=slice(None, None, 2)), "both axes alike"),
        (lambda d: d.drop_vars("cost"), "no variable cost"),
    ],
)
def test_an_edit_that_breaks_a_result_is_named(edited, change, message):
    with pytest.raises(cs.InputError, match=message):
        edited(change)


def test_a_history_keeps_any_name(tmp_path):
    names = [
        "tv_re",
        "tv_im",
        "re",
        "im",
        "L1/L2",
        "L1_L2",
        "a b ",
        "‖χ‖²",
        "x" * 80,
        "x" * 81,
        ".",
    ]
    stored = cs.load(Path(__file__).parents[1] / "format_version_1/result.nc")
    history = {name: stored.cost + index for index, name in enumerate(names)}
    for suffix in ("nc", "mat"):
        replace(stored, history=history).save(tmp_path / f"result.{suffix}")
    np.testing.assert_equal(cs.load(tmp_path / "result.nc").history, history)
    exported = [name for name in loadmat(tmp_path / "result.mat") if name.startswith("history")]
    assert len(exported) == len(names)
    assert all(re.fullmatch(r"\w{1,63}", name, re.ASCII) for name in exported)


def test_an_interruption_leaves_a_worker_whole():
    result = cs.load(Path(__file__).parents[1] / "format_version_1/result.nc")
    copy = pickle.loads(pickle.dumps(cs.Interrupted("Stopped.", 15, result)))
    assert (type(copy), str(copy), copy.signal) == (cs.Interrupted, "Stopped.", 15)
    np.testing.assert_array_equal(copy.result.permittivity, result.permittivity)


def resaved(tmp_path, change, **options):
    cs.write(replace(DATA, enclosure=0.6), path := tmp_path / "data.nc", overwrite=True)
    dataset = xarray.load_dataset(path)
    del dataset.attrs["format_version"]
    change(dataset)
    dataset.to_netcdf(path, **options)
    return cs.read(path)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("dtype", "marker", "attributes"),
    [
        ("i2", -32767, {"scale_factor": 1e-5}),
        ("i4", -2147483647, {"scale_factor": 1e-5}),
        ("f4", 9.969209968386869e36, {}),
        ("f8", -999, {"valid_range": [-100.0, 100.0]}),
        ("f8", 999, {"valid_max": 100.0}),
        ("i2", -30001, {"scale_factor": 1e-5, "valid_min": np.int16(-30000)}),
        ("i2", -30001, {"scale_factor": 1e-5, "valid_min": -0.3}),
    ],
)
def test_values_that_mark_no_datum(tmp_path, engine, dtype, marker, attributes):
    def change(dataset):
        values = (dataset.scattered_re.values / attributes.get("scale_factor", 1)).astype(dtype)
        values[1, 0, 1] = marker
        dataset["scattered_re"] = STACKED, values, attributes

    found, expected = resaved(tmp_path, change, engine=engine), DATA.mask.copy()
    expected[1, 0, 1] = False
    np.testing.assert_array_equal(found.mask, expected)
    np.testing.assert_allclose(found.scattered, DATA.scattered * expected, atol=2e-5)


@pytest.mark.parametrize(
    ("unit", "factor"), [("mV/m", 1e3), ("µV m-1", 1e6), ("kilovolts per metre", 1e-3)]
)
@pytest.mark.parametrize("names", [["scattered_re", "scattered_im"], ["incident_im"]])
def test_fields_in_different_units(tmp_path, unit, factor, names):
    def change(dataset):
        for name in ("scattered_re", "scattered_im", "incident_re", "incident_im"):
            is_other = name in names
            values = dataset[name].values * (factor if is_other else 1)
            dataset[name] = STACKED, values, {"units": unit if is_other else "V/m"}

    assert_same(resaved(tmp_path, change), DATA)


@pytest.mark.parametrize(
    ("unit", "other", "words"),
    [("mV/m", None, "unlike units"), ("A/m", "V/m", "unlike units"), ("dBV/m", "dBV/m", "in dB")],
)
def test_units_that_cannot_be_compared_are_refused(tmp_path, unit, other, words):
    def change(dataset):
        dataset.scattered_re.attrs["units"] = unit
        dataset.incident_re.attrs.update({"units": other} if other else {})

    with pytest.raises(cs.InputError, match=words):
        resaved(tmp_path, change)


def test_the_walls_unit(tmp_path):
    def named(name):
        def change(dataset):
            del dataset.attrs["enclosure_m"]
            dataset[name] = (), 600.0, {"units": "mm"}

        return change

    assert resaved(tmp_path, named("enclosure")).enclosure == pytest.approx(0.6)
    with pytest.raises(cs.InputError, match="enclosure_m contradicts its name"):
        resaved(tmp_path, named("enclosure_m"))
