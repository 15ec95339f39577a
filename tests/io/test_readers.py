import io
import itertools
import pickle
import struct
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import jaxccsi as cs
from jaxccsi.io.names import polarization_in_name
from jaxccsi.io.phantoms import read_phantom
from jaxccsi.io.text import NUMBER, Table
from tests import rod

HEADER = "frequency_hz,tx_x_m,tx_y_m,rx_x_m,rx_y_m,total_re,total_im,incident_re,incident_im"
DATA = rod.data()


def rows_of(data):
    """The table, built without the package's writer."""
    return np.array(
        [
            [
                data.frequencies[f],
                *data.transmitters[s],
                *data.receivers[r],
                total.real,
                total.imag,
                incident.real,
                incident.imag,
            ]
            for f, s, r in np.argwhere(data.mask)
            for total, incident in [(data.total[f, s, r], data.incident[f, s, r])]
        ]
    )


def lines_of(data=DATA):
    return [HEADER, *(",".join(f"{value:.12e}" for value in row) for row in rows_of(data))]


def read_lines(folder, lines, ending="\n", **options):
    path = folder / "rod_tm.csv"
    path.write_text("\n".join(lines) + ending)
    return cs.read(path, **options)


@contextmanager
def matlab_7_3(path):
    """HDF5, behind MATLAB's header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def assert_same(found, expected):
    assert (found.polarization, found.background, found.source_type) == (
        expected.polarization,
        expected.background,
        expected.source_type,
    )
    assert np.array_equal(found.mask, expected.mask)
    assert (found.incident is None) == (expected.incident is None)
    for name in ("frequencies", "transmitters", "receivers", "directions", "scattered", "incident"):
        if getattr(expected, name) is not None:
            assert rod.error(getattr(found, name), getattr(expected, name)) < 1e-9, name


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "utf-32"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), ("\t", "."), ("\t", ","), (";", ","), ("   ", ".")]
    ),
    exponent=st.sampled_from("eED"),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from(["", "Messung für Tank 3, 12.5.2026, 20 °C", "# rod\n\n# second line"]),
    order=st.permutations(range(10)),
    other_units=st.booleans(),
    seed=st.integers(0, 100),
)
def test_a_table_as_people_save_it(
    tmp_path_factory, encoding, newline, marks, exponent, case, title, order, other_units, seed
):
    rng, rows, header = np.random.default_rng(seed), rows_of(DATA), HEADER
    if other_units:
        rows[:, :5] *= [[1e-9, 1e3, 1e3, 1e3, 1e3]]
        header = header.replace("_hz", "_ghz").replace("_m,", "_mm,")
    cells = [
        [*(f"{v:.12e}".replace(".", marks[1]).replace("e", exponent) for v in row), "ok"]
        for row in rng.permutation(rows)
    ]
    lines = [
        marks[0].join(row[i] for i in order)
        for row in [case(header + ",remark").split(","), *cells]
    ]
    lines.insert(rng.integers(1, len(lines)), "")
    path = tmp_path_factory.getbasetemp() / "saved_tm.txt"
    path.write_bytes("\n".join([title, *lines, ""]).replace("\n", newline).encode(encoding))
    assert_same(cs.read(path), DATA)


@given(
    suffix=st.sampled_from([".csv", ".nc", ".npz", ".mat"]),
    counts=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(2, 6)),
    polarization=st.sampled_from(["tm", "te"]),
    extras=st.tuples(*[st.booleans()] * 4),
    scale=st.sampled_from([1e-20, 1.0, 1e20]),
)
@pytest.mark.quick
def test_round_trips(tmp_path_factory, suffix, counts, polarization, extras, scale):
    rng = np.random.default_rng(counts)
    scattered, incident = scale * (
        rng.normal(size=(2, *counts)) + 1j * rng.normal(size=(2, *counts))
    )
    mask = rng.random(counts) < 0.7
    mask[0], mask[:, 0] = True, True
    data = cs.Measurements(
        1e9 * np.arange(1, counts[0] + 1),
        cs.ring(counts[1], 1.0),
        cs.ring(counts[2], 2.0),
        scattered,
        polarization,
        incident if extras[0] else None,
        mask,
        rng.normal(size=(counts[2], 2)) if extras[1] else None,
        cs.Medium(30, 0.5) if extras[2] else cs.Medium(),
        "plane" if extras[3] else "line",
    )
    path = tmp_path_factory.getbasetemp() / f"trip_tm{suffix}"
    cs.write(data, path, overwrite=True)
    assert_same(cs.read(path), data)


def test_the_written_table_has_the_fixed_header(tmp_path):
    cs.write(DATA, tmp_path / "rod.csv")
    assert (tmp_path / "rod.csv").read_text().startswith(HEADER + ",polarization\n")
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "rod.csv", delimiter=",", skiprows=1, usecols=range(9)), rows_of(DATA)
    )


def test_a_table_without_header_needs_its_columns(tmp_path):
    lines = [",".join(line.split(",")[::-1]) for line in lines_of()]
    with pytest.raises(cs.InputError, match="--columns"):
        read_lines(tmp_path, lines[1:])
    assert_same(read_lines(tmp_path, lines[1:], columns=lines[0]), DATA)


def test_equal_duplicates_zeros_and_reflections_are_dropped(tmp_path):
    lines = lines_of()
    frequency, x, y = lines[1].split(",")[:3]
    data = read_lines(
        tmp_path,
        [
            *lines,
            lines[5],
            f"{frequency},{x},{y},{x},{y},1,2,3,4",
            f"{frequency},{x},{y},0.55,0,0,0,0,0",
        ],
    )
    assert data.mask.sum() == DATA.mask.sum()


def changed(lines, line, column, text):
    cells = lines[line - 1].split(",")
    cells[column] = text
    return [*lines[: line - 1], ",".join(cells), *lines[line:]]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [*lines[:-1], lines[-1][:70]], r"Line 20\d has 4 values.*cut short"),
        (lambda lines: [*lines[:-1], lines[-1][:-6]], r"Line 20\d ends in .*cut short"),
        (lambda lines: changed(lines, 2, 5, "NaN"), "Line 2 has 'NaN' for total_re"),
        (lambda lines: changed(lines, 9, 1, ""), "Line 9 has '' for tx_x_m"),
        (lambda lines: changed(lines, 9, 0, "-1"), "Line 9 has the frequency -1"),
        (lambda lines: changed(lines, 9, 8, "1e999"), "Line 9 has '1e999'"),
        (lambda lines: changed(lines, 9, 8, "1,5"), "Line 9 has 10 values"),
        (lambda lines: changed(lines, 9, 8, '"1,5"'), "decimal mark is ambiguous"),
        (
            lambda lines: changed([*lines[:4], *lines[3:]], 5, 6, "7"),
            "Lines 4 and 5 give different fields",
        ),
        (
            lambda lines: changed(lines, 1, 0, "frequency"),
            "no known unit for frequency.*frequency_ghz",
        ),
        (lambda lines: changed(lines, 1, 6, "other"), "no column total_im"),
        (lambda lines: changed(lines, 1, 6, "total_re"), "total_re twice"),
        (lambda lines: lines[:1], "no rows"),
        (lambda lines: [], "no table"),
        (
            lambda lines: lines_of(replace(DATA, scattered=0 * DATA.scattered)),
            "scattered field is zero",
        ),
    ],
)
def test_broken_tables_name_the_file_and_the_cause(tmp_path, damage, message):
    with pytest.raises(cs.InputError, match=f"rod_tm.csv: .*{message}"):
        read_lines(tmp_path, damage(lines_of()), ending="")


@given(
    suffix=st.sampled_from([".csv", ".nc", ".npz", ".mat"]),
    keep=st.floats(0, 0.9),
    junk=st.binary(max_size=30),
)
def test_damaged_files_give_a_message_or_only_true_data(tmp_path_factory, suffix, keep, junk):
    path = tmp_path_factory.getbasetemp() / f"damaged_tm{suffix}"
    cs.write(DATA, path, overwrite=True)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(keep * len(whole))] + b"\x01" + junk)
    try:
        data = cs.read(path)
    except cs.InputError as error:
        assert path.name in str(error)
    else:
        assert np.isin(data.scattered[data.mask].round(9), DATA.scattered.round(9)).all()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("FoamTwinDielTM.exp", "tm"),
        ("rectTE_8f.txt", "te"),
        ("utm_shaped.txt", "tm"),
        ("case-te.csv", "te"),
        ("plate.csv", None),
        ("SYSTEM_STATE.csv", None),
        ("myTest.csv", None),
        ("te_or_tm.csv", None),
    ],
)
def test_polarization_in_a_name(name, expected):
    assert polarization_in_name(Path(name)) == expected


def fresnel_lines(sources, receivers):
    step = 360 // receivers
    return [
        f"{s + 1} {(s * receivers // sources + angle // step) % receivers + 1} {f} {s}.5 1.0 0.25 "
        f"{angle}.0"
        for s in range(sources)
        for angle in range(60, 301, step)
        for f in (2, 4)
    ]


@pytest.mark.parametrize(
    ("sources", "receivers", "radius"), [(36, 72, 0.72), (8, 360, 1.67), (18, 360, 1.67)]
)
def test_fresnel_layouts_are_told_from_the_numbers(tmp_path, sources, receivers, radius):
    path, lines = tmp_path / "unnamed.txt", fresnel_lines(sources, receivers)
    path.write_text("\n".join(lines) + "\n")
    with pytest.raises(cs.InputError, match="--polarization"):
        cs.read(path)
    path.write_text("\n".join(["# Polarization : TE (H //)", "#", *lines, ""]))
    data = cs.read(path)
    assert (data.polarization, data.mask.shape) == ("te", (2, sources, receivers))
    np.testing.assert_allclose(data.transmitters, cs.ring(sources, radius))
    assert data.scattered[1, 0, receivers // 2] == 0.25 - 179j
    with pytest.raises(cs.InputError, match="states TE"):
        cs.read(path, polarization="tm")


def test_an_unknown_fresnel_layout_is_not_guessed(tmp_path):
    path = tmp_path / "own_tm.txt"
    path.write_text("\n".join(fresnel_lines(4, 360)) + "\n")
    with pytest.raises(cs.InputError, match="--layout"):
        cs.read(path)
    np.testing.assert_allclose(
        cs.read(path, layout=cs.FresnelLayout(4, 2.0, 360, 3.0, 0.5)).transmitters,
        cs.ring(4, 2.0, 0.5),
    )


def test_a_fresnel_file_that_lost_rows_warns(tmp_path):
    (path := tmp_path / "short_tm.txt").write_text("\n".join(fresnel_lines(8, 360)[:-10]) + "\n")
    with pytest.warns(cs.QualityWarning, match="lacks 10 of"):
        cs.read(path)


@pytest.mark.long
def test_every_measured_file_reads_whole(reference_data):
    paths = sorted((reference_data / "fresnel").iterdir())
    assert paths
    for path in paths:
        data, rows = cs.read(path), np.loadtxt(path)
        assert data.polarization.upper() in path.name
        assert data.mask.sum() == len(rows)
        assert data.total.sum() == pytest.approx(rows[:, 3].sum() + 1j * rows[:, 4].sum())


@pytest.mark.quick
def test_arrays_under_their_documented_names(tmp_path):
    one = DATA.select([2e9])
    arrays = {
        "frequency_ghz": 2.0,
        "tx_mm": 1e3 * one.transmitters,
        "rx_m": one.receivers.T,
        "total": one.total[0],
        "incident": one.incident[0],
        "polarization": "TM",
    }
    np.savez(tmp_path / "own.npz", **arrays)
    scipy.io.savemat(tmp_path / "own.mat", arrays)
    with matlab_7_3(tmp_path / "v73.mat") as file:
        for name, value in arrays.items():
            value = np.atleast_2d([ord(c) for c in value] if name == "polarization" else value).T
            file[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag")
                if np.iscomplexobj(value)
                else value
            )
        file["polarization"].attrs["MATLAB_class"] = np.bytes_("char")
    for name in ("own.npz", "own.mat", "v73.mat"):
        assert_same(cs.read(tmp_path / name), one)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.savez(tmp_path / "objects.npz", total=np.array([trap], object))
    with pytest.raises(cs.InputError, match="never loads a pickle"):
        cs.read(tmp_path / "objects.npz")
    for name in ("pickled.s2p", "pickled.npz", "pickled.mat"):
        (tmp_path / name).write_bytes(pickle.dumps(trap))
        with pytest.raises(cs.InputError):
            cs.read(
                tmp_path / name, empty=tmp_path / name, antennas=cs.ring(2, 1), polarization="tm"
            )
    assert not trap.path.exists()


def test_a_file_past_the_memory_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCCSI_MEMORY_GB", "0.0001")
    with pytest.raises(cs.InputError, match=r"rod_tm\.csv: Reading it needs"):
        read_lines(tmp_path, lines_of())


def arrays_of(data, **more):
    names = {"frequency_hz": data.frequencies, "tx_m": data.transmitters, "rx_m": data.receivers}
    return names | {"total": data.total, "incident": data.incident} | more


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_axes_in_any_order_that_the_counts_tell(tmp_path, order):
    turned = {name: getattr(DATA, name).transpose(order) for name in ("total", "incident")}
    np.savez(tmp_path / "own_tm.npz", **arrays_of(DATA, **turned, mask=DATA.mask[0].T))
    assert_same(cs.read(tmp_path / "own_tm.npz"), DATA)


def test_axes_that_the_counts_do_not_tell_are_refused(tmp_path):
    square = DATA.select(sources=[0, 1])
    np.savez(tmp_path / "own_tm.npz", **arrays_of(square, total=square.total.T))
    with pytest.raises(cs.InputError, match=r"Arrange it as .* \(2, 2, 40\)"):
        cs.read(tmp_path / "own_tm.npz")


@pytest.mark.parametrize("with_texts", [True, False])
def test_string_objects_of_matlab_7_3(tmp_path, with_texts):
    strings = {"remark": "rod", "polarization": "TE"}
    with matlab_7_3(path := tmp_path / "own.mat") as file:
        for name, value in arrays_of(DATA).items():
            file[name] = (
                np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
                if np.iscomplexobj(value)
                else value.T
            )
        file["#refs#/metadata"] = np.zeros(64, np.uint8)
        for number, (name, text) in enumerate(strings.items(), 1):
            file[name] = np.array([[0xDD000000, 2, 1, 1, number, 1]], np.uint32)
            file[name].attrs["MATLAB_class"] = np.bytes_("string")
            words = np.frombuffer(text.encode("utf-16-le").ljust(8, b"\0"), np.uint64)
            file[f"#refs#/{name}"] = np.append(np.uint64([1, 2, 1, 1, len(text)]), words)[:, None]
        if with_texts:
            references = [[file[f"#refs#/{name}"].ref for name in ("metadata", *strings)]]
            file.create_dataset("#subsystem#/MCOS", data=references, dtype=h5py.ref_dtype)
    if not with_texts:
        with pytest.raises(cs.InputError, match="--polarization"):
            cs.read(path)
    assert cs.read(path, polarization=None if with_texts else "te").polarization == "te"


def test_a_background_column_that_is_blank_or_filled_once(tmp_path):
    header, *lines = lines_of()
    lines = [
        header + ",background_permittivity,background_conductivity",
        *(f"{x},25," for x in lines),
    ]
    with pytest.raises(cs.InputError, match=r"background_conductivity has ''.*--background"):
        read_lines(tmp_path, lines)
    assert read_lines(tmp_path, lines, background=cs.Medium(9, 1)).background == cs.Medium(9, 1)
    assert read_lines(tmp_path, changed(lines, 2, 10, "0.6")).background == cs.Medium(25, 0.6)


def test_a_written_table_states_its_polarization(tmp_path):
    cs.write(rod.data("te"), tmp_path / "plain.csv")
    assert cs.read(tmp_path / "plain.csv").polarization == "te"


def test_a_phantom_file_as_people_type_it(tmp_path):
    text = 'format_version = "1"\n[[Shape]]\nkind = "DISK"\nCenter = [0, 0.1]\nradius = 0.2\n'
    (tmp_path / "rod.toml").write_text(text + "permittivity = 3\n")
    assert read_phantom(tmp_path / "rod.toml").shapes == [cs.Disk([0, 0.1], 0.2, cs.Medium(3))]


def test_a_cell_is_read_exactly_if_it_is_a_plain_number():
    cells = ("".join(own) for n in range(5) for own in itertools.product("1-,.D_ ١", repeat=n))
    for cell in [*cells, "nan", "inf", "0x1"]:
        table = Table("", None, [["2"], [cell]], [1, 2], True)
        if NUMBER.fullmatch(cell):
            assert table.numbers([0])[0, 1] == float(cell.replace(",", ".").replace("D", "e"))
        else:
            with pytest.raises(cs.InputError, match="Line 2"):
                table.numbers([0])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_line_breaks_within_quotes(tmp_path, delimiter):
    header, *lines = (line.replace(",", delimiter) for line in lines_of())
    header = header.replace("frequency_hz", '"Frequency\n(Hz)"') + f"{delimiter}notes"
    lines[3] += f'{delimiter}"cable ""2"" moved,\n\n# see 1; 2\nbelow"'
    assert_same(read_lines(tmp_path, [header, *lines]), DATA)
    lines[7] += f'{delimiter}"never closed'
    with pytest.raises(cs.InputError, match="Line 13 opens a quote"):
        read_lines(tmp_path, [header, *lines])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
def test_a_micro_sign_survives_its_encoding(tmp_path, encoding):
    rows = rows_of(DATA) * [1, 1e6, 1e6, 1e6, 1e6, 1, 1, 1, 1]
    lines = [HEADER.replace("_m,", " (µm),"), *(",".join(map(str, row)) for row in rows), ""]
    (tmp_path / "rod_tm.csv").write_bytes("\n".join(lines).encode(encoding))
    assert_same(cs.read(tmp_path / "rod_tm.csv"), DATA)


@pytest.mark.parametrize("incident", [np.abs(DATA.incident), DATA.incident])
def test_magnitudes_are_sent_to_the_phaseless_recipe(tmp_path, incident):
    np.savez(tmp_path / "rod_tm.npz", **arrays_of(DATA, total=abs(DATA.total), incident=incident))
    with pytest.raises(cs.InputError, match=r"no phase.*phaseless"):
        cs.read(tmp_path / "rod_tm.npz")


def test_a_total_field_takes_its_empty_scene_from_a_second_file(tmp_path):
    for name, field in (("rod", DATA.total), ("empty", DATA.incident)):
        alone = replace(DATA, scattered=field, incident=None, total_only=True)
        cs.write(alone, tmp_path / f"{name}.csv")
    assert_same(cs.read(tmp_path / "rod.csv", empty=tmp_path / "empty.csv"), DATA)


@pytest.mark.parametrize("name", ["source_type", "remark"])
def test_a_string_object_of_matlab_7_counts_only_under_our_names(tmp_path, name):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + b"\0" * (-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "rod_tm.mat", arrays_of(DATA))
    scipy.io.savemat(number := io.BytesIO(), {"n": np.uint32([[1]])})
    texts = (element(1, text.encode()) for text in (name, "MCOS", "string"))
    flags = element(6, struct.pack("<II", 17, 0))  # the class of opaque objects
    with path.open("ab") as stream:
        stream.write(element(14, b"".join([flags, *texts, number.getvalue()[128:]])))
    if name == "remark":
        assert_same(cs.read(path), DATA)
    else:
        with pytest.raises(cs.InputError, match=r"char\(source_type\)"):
            cs.read(path)
