"""Touchstone files in every spelling, written here from the specification."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxccsi as cs
from tests import rod
from tests.io.test_readers import DATA, assert_same

FREQUENCIES = 1e9 * np.array([1, 4 / 3, 5 / 3, 2])
UNITS = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def networks(ports=4, symmetric=False):
    """The S-parameters with the target, and without."""
    parts = np.random.default_rng(ports).normal(0, 0.05, (2, 2, len(FREQUENCIES), ports, ports))
    matrices = parts[0] + 1j * parts[1]
    return (matrices + matrices.mT) / 2 if symmetric else matrices


def impedance_matrix(s, reference):
    one, root = np.eye(s.shape[-1]), np.sqrt(np.broadcast_to(reference, s.shape[-1]))
    return root[:, None] * (np.linalg.inv(one - s) @ (one + s)) * root


def at_reference(s, reference):
    """From 50 ohms, through the impedance matrix."""
    one, root = np.eye(s.shape[-1]), np.sqrt(np.broadcast_to(reference, s.shape[-1]))
    z = impedance_matrix(s, 50) / root[:, None] / root
    return (z - one) @ np.linalg.inv(z + one)


def text_of(
    s,
    frequencies=FREQUENCIES,
    *,
    unit="GHz",
    parameter="S",
    notation="RI",
    ohms=50,
    version=1,
    layout="Full",
    order="21_12",
    arrange=lambda parts: parts,
    digits=".12g",
):
    ports = s.shape[-1]
    z = impedance_matrix(s, 50) / (ohms if version == 1 else 1) if parameter != "S" else None
    values = np.linalg.inv(z) if parameter == "Y" else z if parameter == "Z" else s
    values = at_reference(s, ohms) if parameter == "S" and ohms != 50 else values
    if ports == 2 and layout == "Full" and (version == 1 or order == "21_12"):
        values = values.mT
    lines = ["! Port impedance is nominal", "! Gamma corrected"]
    options = "# " + " ".join(arrange([unit, parameter, notation, f"R {ohms}"]))
    if version == 1:
        lines += [options]
    else:
        lines += ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += [f"[Two-Port Data Order] {order}"] * (ports == 2)
        lines += [f"[Number of Frequencies] {len(frequencies)}", f"[Matrix Format] {layout}"]
        lines += ["[Begin Information]", "# 12 [of] text", "[End Information]"]
        lines += [f"[Reference] {ohms}", *[f" {ohms}"] * (ports - 1), "[Network Data]"]
    for frequency, matrix in zip(frequencies, values, strict=True):
        rows = []
        for i, row in enumerate(matrix):
            row = {"Full": row, "Lower": row[: i + 1], "Upper": row[i:]}[layout]
            with np.errstate(divide="ignore"):
                size = 20 * np.log10(abs(row)) if notation == "DB" else abs(row)
            pairs = (row.real, row.imag) if notation == "RI" else (size, np.angle(row, deg=True))
            cells = [f"{a:.12g} {b:.12g}" for a, b in zip(*pairs, strict=True)]
            rows += [" ".join(cells[first : first + 4]) for first in range(0, len(cells), 4)]
        rows = [" ".join(rows)] if ports == 2 else rows
        lines += [f"{frequency / UNITS[unit]:{digits}} {rows[0]} ! a remark", *rows[1:]]
    if ports == 2:
        lines += ["[Noise Data]"] * (version == 2) + [f"{1e9 / UNITS[unit]} 2.5 0.5 45 10"]
    return "\n".join([*lines, *["[End]"] * (version == 2), ""])


def read(folder, target, empty, ports=4):
    for name, text in (("target", target), ("empty", empty)):
        (folder / f"{name}.s{ports}p").write_text(text)
    files = {"empty": folder / f"empty.s{ports}p", "antennas": cs.ring(ports, 0.1)}
    return cs.read(folder / f"target.s{ports}p", polarization="tm", **files)


def assert_holds(data, total, incident, measured=True, frequencies=FREQUENCIES):
    mask = np.broadcast_to(measured & ~np.eye(total.shape[-1], dtype=bool), total.shape)
    np.testing.assert_allclose(data.frequencies, frequencies, rtol=1e-9)
    np.testing.assert_array_equal(data.mask, mask.mT)
    np.testing.assert_allclose(data.total, (total * mask).mT, atol=1e-9)
    np.testing.assert_allclose(data.incident, (incident * mask).mT, atol=1e-9)


@st.composite
def spellings(draw):
    version = draw(st.sampled_from([1, 2]))
    shuffled, terse = draw(st.permutations(range(4))), draw(st.booleans())
    defaults = ("GHz", "S", "MA", "R 50") if terse else ()
    return {
        "unit": draw(st.sampled_from(list(UNITS))),
        "parameter": draw(st.sampled_from("SYZ")),
        "notation": draw(st.sampled_from(["RI", "MA", "DB"])),
        "version": version,
        "layout": draw(st.sampled_from(["Full", "Lower", "Upper"][: 2 * version - 1])),
        "order": draw(st.sampled_from(["21_12", "12_21"])),
        "arrange": lambda parts: [parts[i] for i in shuffled if parts[i] not in defaults],
    }


@pytest.mark.quick
@settings(max_examples=150)
@given(
    ports=st.sampled_from([2, 3, 6]),
    first=spellings(),
    second=spellings(),
    ohms=st.sampled_from([(50, 50), (50, 75), (75, 50), (75, 75)]),
    case=st.sampled_from([str, str.lower, str.upper]),
)
def test_every_spelling_gives_the_same_data(tmp_path_factory, ports, first, second, ohms, case):
    total, incident = networks(ports, symmetric={first["layout"], second["layout"]} != {"Full"})
    texts = text_of(total, ohms=ohms[0], **first), text_of(incident, ohms=ohms[1], **second)
    assert_holds(read(tmp_path_factory.getbasetemp(), *map(case, texts), ports), total, incident)


@pytest.mark.parametrize("ports", [2, 5])
def test_files_from_another_program(tmp_path, ports):
    total, incident = networks(ports)
    written = (skrf.Network(f=FREQUENCIES, f_unit="hz", s=s, name="n") for s in (total, incident))
    texts = (network.write_touchstone(return_string=True, form="db") for network in written)
    assert_holds(read(tmp_path, *texts, ports), total, incident)


@pytest.mark.parametrize("filler", [1, 1e-10, 1e-5j, -1e-50, 1e-10 + 1e-10j, 0.003])
@pytest.mark.parametrize("in_empty_too", [True, False])
def test_fillers_are_masked_and_counted(tmp_path, filler, in_empty_too):
    total, incident = networks(6)
    measured = abs(np.subtract.outer(*[np.arange(6)] * 2)) > 1
    filled = [np.where(measured, s, filler) for s in (total, incident)]
    texts = (
        text_of(s, notation="DB") for s in (filled[0], filled[1] if in_empty_too else incident)
    )
    with pytest.warns(cs.QualityWarning, match="40 values of 10 antenna pairs"):
        assert_holds(read(tmp_path, *texts, 6), total, incident, measured)


def test_weak_parameters_are_not_fillers(tmp_path):
    total, incident = 1e-6 * networks(symmetric=True)
    assert read(tmp_path, text_of(total), text_of(incident)).mask.sum() == 4 * 12


def test_rounded_sweeps_a_point_at_0_hz_and_a_repeated_one(tmp_path):
    total, incident = networks()
    rows, frequencies = [0, 0, 1, 1, 2, 3], [0, *FREQUENCIES[[0, 1, 1, 2, 3]]]
    repeated = total[rows] + np.reshape([0, 0, 0.01, -0.01, 0, 0], (-1, 1, 1))
    texts = text_of(repeated, frequencies, digits=".3f"), text_of(incident)
    assert_holds(read(tmp_path, *texts), total, incident)


def test_sweeps_that_share_some_points(tmp_path):
    total, incident = networks()
    other = FREQUENCIES * [1, 1.0001, 1, 1.2]
    with pytest.warns(cs.QualityWarning, match="Only 2 of the 4"):
        data = read(tmp_path, text_of(total), text_of(incident, other))
    assert_holds(data, total[::2], incident[::2], frequencies=FREQUENCIES[::2])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: text.rindex("\n", 0, -1)], "cut short"),
        (lambda text: text.replace("RI", "XY"), "stray 'xy'"),
        (lambda text: text.replace(" ! a remark", " inf inf", 1), "Line 4 has"),
        (lambda text: text.replace(" ! a remark", " 1", 1), "Line 4 does not fit 4 ports"),
        (lambda text: text.replace("GHz", "MHz"), "no frequency in common"),
        (lambda text: text_of(networks(3)[0]), "not fit 4 ports"),
        (lambda text: "[Mixed-Mode Order] D1,2\n" + text, "single-ended"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    total, incident = networks()
    with pytest.raises(cs.InputError, match=message):
        read(tmp_path, damage(text_of(total)), text_of(incident))


def write_pairs(folder, s, name, pairs, forward_only=False):
    folder.mkdir()
    for a, b in pairs:
        pair = s[:, [a, b]][:, :, [a, b]] * ([[1, 0], [1, 0]] if forward_only else 1)
        (folder / name(a, b)).write_text(text_of(pair))


@pytest.mark.parametrize(
    ("name", "forward_only"),
    [
        (lambda a, b: f"tx{a + 1}_rx{b + 1}.s2p", False),
        (lambda a, b: f"2026 {a:02}-{b:02}.S2P", True),
    ],
)
def test_a_folder_of_pairs(tmp_path, command, name, forward_only):
    total, incident = networks()
    pairs = list((itertools.permutations if forward_only else itertools.combinations)(range(4), 2))
    for folder, s in (("rod_tm", total), ("empty", incident)):
        write_pairs(tmp_path / folder, s, name, pairs, forward_only)
    np.savetxt("ports.csv", cs.ring(4, 0.1), delimiter=",", header="x_m,y_m")
    options = "--empty", "empty", "--antennas", "ports.csv"
    assert command("convert", "rod_tm", "out.nc", *options)[0] == 0
    assert_holds(cs.read("out.nc"), total, incident)
    shutil.copy(Path("rod_tm", name(0, 1)), Path("rod_tm", "again " + name(0, 1)))
    assert "Keep one measurement" in command("info", "rod_tm", *options)[1]


@pytest.mark.filterwarnings("ignore:.*are fillers")
def test_the_reference_forms(reference_data):
    folder = reference_data / "forms"
    options = {"antennas": folder / "ports.csv", "polarization": "tm"}
    forms = {
        path.stem: cs.read(path, empty=path.with_suffix(f".empty{path.suffix}"), **options)
        for path in folder.iterdir()
        if ".empty" not in path.name and path.suffix != ".csv"
    }
    assert len(forms) > 10
    for name, data in forms.items():
        assert data.mask.sum() == (72 if name in ("unmeasured_0dB", "fill_value") else 120), name
        assert rod.error(data.scattered, forms["clean"].scattered * data.mask) < 1e-6, name


def test_touchstone_ports_and_masking(tmp_path):
    (tmp_path / "target.s3p").write_text(
        "# GHz S RI R 50\n2 9 9 1 2 0 0\n3 4 9 9 0 0\n5 6 7 8 9 9\n"
    )
    (tmp_path / "empty.s3p").write_text(
        "# MHz S RI R 50\n2000 8 8 1 1 0 0\n1 1 8 8 0 0\n1 1 1 1 8 8\n"
    )
    (tmp_path / "ports.csv").write_text("port,x_mm,y_mm\n2,0,100\n1,100,0\n3,-100,0\n")
    data = cs.read(
        tmp_path / "target.s3p",
        empty=tmp_path / "empty.s3p",
        antennas=tmp_path / "ports.csv",
        polarization="tm",
    )
    np.testing.assert_allclose(data.transmitters, [[0.1, 0], [0, 0.1]])
    np.testing.assert_allclose(data.scattered[0], [[0, 2 + 3j, 4 + 5j], [1j, 0, 6 + 7j]])
    assert data.mask.sum() == 4
    with pytest.raises(cs.InputError, match="--empty"):
        cs.read(tmp_path / "target.s3p")


@pytest.mark.quick
def test_touchstone_round_trip(tmp_path):
    cs.write(DATA, tmp_path / "rod.s43p")
    assert_same(
        cs.read(
            tmp_path / "rod.s43p",
            empty=tmp_path / "rod.empty.s43p",
            antennas=tmp_path / "rod.antennas.csv",
        ),
        DATA,
    )


@pytest.mark.parametrize(
    ("target", "empty"), [([1000], [1001]), ([1001, 2001], [1002, 2002]), ([1000], [1000.4])]
)
def test_neighbouring_frequencies_are_not_one(tmp_path, target, empty):
    texts = (
        text_of(s[: len(megahertz)], 1e6 * np.array(megahertz), unit="MHz")
        for s, megahertz in zip(networks(), (target, empty), strict=True)
    )
    with pytest.raises(cs.InputError, match="no frequency in common"):
        read(tmp_path, *texts)


def test_a_two_port_that_sweeps_downward_keeps_every_point(tmp_path):
    total, incident = networks(2)
    texts = (text_of(s[::-1], FREQUENCIES[::-1]) for s in (total, incident))
    assert_holds(read(tmp_path, *texts, 2), total, incident)


def with_port_impedances(s, ohms, option_line="# GHz S RI"):
    """As a field solver writes a network that it has not renormalized."""
    lines = [option_line]
    for frequency, matrix, own in zip(FREQUENCIES, s, ohms, strict=True):
        lines += text_of(at_reference(matrix[None], own), [frequency]).splitlines()[3:]
        lines += ["! Gamma" + " 0 1" * 4, "! Port Impedance" + "".join(f" {z} 0" for z in own)]
    return "\n".join([*lines, ""])


def test_a_field_solvers_port_impedances(tmp_path):
    total, incident = networks()
    ohms = 30 + np.arange(16.0).reshape(4, 4)
    texts = (with_port_impedances(s, ohms) for s in (total, incident))
    assert_holds(read(tmp_path, *texts), total, incident)
    with pytest.raises(cs.InputError, match=r"50 ohms.*Port Impedance"):
        read(tmp_path, with_port_impedances(total, ohms, "# GHz S RI R 50"), text_of(incident))


@pytest.mark.parametrize("by_way_of", [".nc", ".csv", ".mat"])
@pytest.mark.parametrize("has_reflections", [True, False])
def test_75_ohms_are_written_as_the_same_network(tmp_path, by_way_of, has_reflections):
    kept = 1 if has_reflections else 1 - np.eye(4)
    total, incident = (at_reference(s, 75) * kept for s in networks())
    data = read(tmp_path, *(text_of(s).replace("R 50", "R 75") for s in (total, incident)))
    cs.write(data, tmp_path / f"between{by_way_of}")
    cs.write(cs.read(tmp_path / f"between{by_way_of}"), tmp_path / "out.s4p")
    written = skrf.io.Touchstone(tmp_path / "out.s4p")
    assert written.resistance == (50 if has_reflections else 75)
    np.testing.assert_allclose(written.s, networks()[0] if has_reflections else total, atol=1e-9)


@pytest.mark.long
def test_what_reading_warned_of_is_stored_with_the_result(command, tmp_path):
    data = rod.data()
    cs.write(data, tmp_path / "rod.s43p")
    cs.write(data.select([1e9]), tmp_path / "other.s43p")
    files = "rod.s43p", "--empty", "other.empty.s43p", "--antennas", "rod.antennas.csv"
    assert command("invert", *files, "--method", "csi", "--iterations", 1, *rod.OPTIONS)[0] == 0
    assert "Only 1 of the 2 frequencies" in cs.load("rod.nc").notes[0]
    assert "Only 1 of the 2 frequencies" in command("info", "rod.nc")[1]
