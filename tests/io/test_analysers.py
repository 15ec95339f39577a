"""Tables of antennas, folders of pairs and other exports, as people write them."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxccsi as cs
from tests.io.test_touchstone import FREQUENCIES, assert_holds, networks, text_of, write_pairs

PORTS = cs.ring(4, 0.1)
TOTAL, INCIDENT = SWEEPS = networks()
PAIRS = list(itertools.combinations(range(4), 2))
HEADINGS = ["port", "Port No.", "VNA port", "antenna", "Ant #", "Element ID", "channel", "No", "#"]


def antenna_table(path, heading="port", first=1, order=range(4), unit="m", label="{}", gap=","):
    factor = {"m": 1, "cm": 100, "mm": 1000}[unit]
    rows = (
        f"{label.format(n + first)},{factor * PORTS[n, 0]},{factor * PORTS[n, 1]}" for n in order
    )
    path.write_text("\n".join([f"{heading},X ({unit}),y [{unit}]", *rows, ""]).replace(",", gap))
    return path


def read(folder, texts=None, suffix=".s4p", antennas=PORTS, **options):
    for name, text in zip(("target", "empty"), texts or [], strict=False):
        (folder / f"{name}{suffix}").write_text(text)
    files = {"empty": folder / f"empty{suffix}", "antennas": antennas}
    return cs.read(folder / f"target{suffix}", **{"polarization": "tm"} | files | options)


def read_pairs(folder, name, pairs=PAIRS, **options):
    for own, sweep in zip(("target", "empty"), SWEEPS, strict=True):
        write_pairs(folder / own, sweep, name, pairs)
    return read(folder, suffix="", **options)


@pytest.mark.long
@settings(max_examples=100)
@given(
    heading=st.sampled_from([*HEADINGS, "Kabel", ""]),
    first=st.sampled_from([0, 1]),
    order=st.permutations(range(4)),
    unit=st.sampled_from(["m", "cm", "mm"]),
    label=st.sampled_from(["{}", "{}.0", "P{}", "Ant-{:02}"]),
    gap=st.sampled_from([",", ", ", ";", "\t"]),
    hertz=st.sampled_from(["Hz", "MHz", "GHz"]),
    suffix=st.sampled_from([".s4p", ".S4P", ".s4p.txt", "_s4p.txt"]),
)
def test_any_order_heading_and_unit_gives_the_same_measurements(
    tmp_path_factory, hertz, suffix, **table
):
    folder = tmp_path_factory.mktemp("ports")
    texts = [text_of(sweep, unit=hertz) for sweep in SWEEPS]
    is_unclear = table["heading"] not in HEADINGS and list(table["order"]) != [0, 1, 2, 3]
    with pytest.raises(cs.InputError, match="another order") if is_unclear else nullcontext():
        data = read(folder, texts, suffix, antenna_table(folder / "ports.csv", **table))
        assert_holds(data, TOTAL, INCIDENT)
        np.testing.assert_allclose(data.transmitters, PORTS, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("antenna,x_m,y_m\n1,1,0\n3,0,1\n3,-1,0\n2,0,-1", "List each port once"),
        ("x_m,y_m,x_m\n1,0,2\n0,1,0\n-1,0,-2\n0,-1,0", "x_m twice"),
        ("antenna,element,x_m,y_m\n1,2,1,0\n2,1,0,1\n3,3,-1,0\n4,4,0,-1", "different orders"),
    ],
)
def test_an_unclear_table_of_antennas_is_refused(tmp_path, text, words):
    (tmp_path / "ports.csv").write_text(text)
    with pytest.raises(cs.InputError, match=words):
        read(tmp_path, map(text_of, SWEEPS), antennas=tmp_path / "ports.csv")


def test_te_receivers_take_their_directions_from_the_table(tmp_path):
    table = np.c_[PORTS, [[0, 1]] * 4]
    np.savetxt(path := tmp_path / "ports.csv", table, header="x_m y_m direction_x direction_y")
    data = read(tmp_path, map(text_of, SWEEPS), antennas=path, polarization="te")
    np.testing.assert_array_equal(data.directions, table[:, 2:])


@pytest.mark.parametrize("first", [0, 1])
def test_names_that_fit_both_countings_are_settled_by_the_table(tmp_path, first):
    table, present = antenna_table(tmp_path / "ports.csv", first=first), np.arange(1, 4) - first
    pairs = list(itertools.combinations(present, 2))
    data = read_pairs(
        tmp_path, lambda a, b: f"a{a + first}_a{b + first}.s2p", pairs, antennas=table
    )
    with pytest.raises(cs.InputError, match=r"from 0 or from 1.*column 'port'"):
        read(tmp_path, suffix="")
    np.testing.assert_allclose(data.transmitters, PORTS[present], atol=1e-15)
    assert_holds(data, *(sweep[:, present][:, :, present] for sweep in SWEEPS))


@pytest.mark.parametrize(
    "name",
    [
        lambda a, b: f"p{a + 1}{b + 1}.s2p",
        lambda a, b: f"run7_{a:02}{b:02}.s2p",
        lambda a, b: f"tx{a + 1}_rx{b + 1}.s2p.txt",
    ],
)
def test_other_names_of_pairs(tmp_path, name):
    assert_holds(read_pairs(tmp_path, name), TOTAL, INCIDENT)


def test_joined_digits_that_could_be_two_pairs_are_refused(tmp_path):
    with pytest.raises(cs.InputError, match=r"p112\.s2p does not tell"):
        read_pairs(tmp_path, lambda a, b: "p112.s2p", PAIRS[:1], antennas=cs.ring(12, 0.1))


@pytest.mark.parametrize(("pair", "rows"), [((0, 1), [0, 1]), ((1, 3), [1, 2, 3])])
def test_a_short_sweep_costs_only_its_own_pair(tmp_path, pair, rows):
    read_pairs(tmp_path, lambda a, b: f"{a}_{b}.s2p")
    short = text_of(TOTAL[np.ix_(rows, pair, pair)], FREQUENCIES[rows])
    (tmp_path / "target/{}_{}.s2p".format(*pair)).write_text(short)
    measured = np.ones(TOTAL.shape, bool)
    measured[np.ix_(np.setdiff1d(range(4), rows), pair, pair)] = False
    with pytest.warns(cs.QualityWarning, match="sweep of {}_{}.s2p".format(*pair)):
        assert_holds(read(tmp_path, suffix=""), TOTAL, INCIDENT, measured)


@pytest.mark.parametrize("spelling", ["nan", "NaN", "-nan(ind)", "1.#QNAN"])
def test_nan_is_unmeasured(tmp_path, spelling):
    measured = np.ones((4, 4), bool)
    measured[0, 1] = measured[2, 3] = False
    texts = (text_of(np.where(measured, own, np.nan)).replace("nan", spelling) for own in SWEEPS)
    assert_holds(read(tmp_path, texts), TOTAL, INCIDENT, measured)


@pytest.mark.parametrize(
    "line", ["! Port[{}] = Ant{}_T1", '! Touchstone port {} = CST MWS port {} ("")']
)
def test_a_solvers_names_put_its_ports_in_order(tmp_path, line):
    order = [0, 3, 1, 2]

    def texts(numbers, order=order):
        comments = "".join(line.format(n, numbers[port]) + "\n" for n, port in enumerate(order, 1))
        return [comments + text_of(sweep[:, order][:, :, order]) for sweep in SWEEPS]

    assert_holds(read(tmp_path, texts([1, 2, 3, 4])), TOTAL, INCIDENT)
    assert_holds(read(tmp_path, texts([1, 2, 3, 10], [0, 1, 2, 3])), TOTAL, INCIDENT)
    with pytest.raises(cs.InputError, match="column 'name'"):
        read(tmp_path, texts([1, 2, 3, 10]))


def test_names_without_numbers_are_matched_with_the_table(tmp_path):
    names, order = ["East", "North", "West", "South"], [1, 0, 3, 2]
    comments = "".join(f"! Port[{n}] = {names[port]}\n" for n, port in enumerate(order, 1))
    texts = [comments + text_of(sweep[:, order][:, :, order]) for sweep in SWEEPS]
    rows = (f"{name},{x},{y}" for name, (x, y) in zip(names, PORTS, strict=True))
    (table := tmp_path / "ports.csv").write_text("\n".join(["name,x_m,y_m", *rows, ""]))
    assert_holds(read(tmp_path, texts, antennas=table), TOTAL, INCIDENT)


@pytest.mark.parametrize("name", ["rx{1}_tx{0}.s2p", "R{1}-T{0}.s2p", "tx{0}_rx{1}_run7.s2p"])
@pytest.mark.parametrize("sending_port", [0, 1])
def test_labels_in_a_name_tell_who_sends(tmp_path, name, sending_port):
    for folder, sweep in zip(("target", "empty"), SWEEPS, strict=True):
        (tmp_path / folder).mkdir()
        for source, receiver in itertools.product((0, 1), (2, 3)):
            pair = np.zeros((len(sweep), 2, 2), complex)
            pair[:, 1 - sending_port, sending_port] = sweep[:, receiver, source]
            (tmp_path / folder / name.format(source + 1, receiver + 1)).write_text(text_of(pair))
    data = read(tmp_path, suffix="")
    np.testing.assert_allclose(data.transmitters, PORTS[:2])
    np.testing.assert_allclose(data.total, TOTAL[:, 2:, :2].mT, atol=1e-9)


def as_citi(s):
    lines = ["CITIFILE A.01.00", "NAME DATA", f"VAR FREQ MAG {len(s)}"]
    lines += [f"DATA S[{i + 1},{j + 1}] RI" for i, j in np.ndindex(4, 4)]
    lines += ["VAR_LIST_BEGIN", *map(str, FREQUENCIES), "VAR_LIST_END"]
    for values in s.reshape(len(s), -1).T:
        lines += ["BEGIN", *(f"{v.real},{v.imag}" for v in values), "END"]
    return "\n".join([*lines, ""])


def as_mdif(s):
    names = " ".join(f"S[{i + 1},{j + 1}](complex)" for i, j in np.ndindex(4, 4))
    rows = np.c_[FREQUENCIES, s.reshape(len(s), -1).view(float)]
    lines = ["VAR run(0) = 1", "BEGIN Sweep", f"% freq(real) {names}"]
    return "\n".join([*lines, *(" ".join(map(str, row)) for row in rows), "END", ""])


def as_mdif_by_columns(s):
    names = " ".join(f"n{i + 1}{j + 1}x n{i + 1}{j + 1}y" for j, i in np.ndindex(4, 4))
    rows = np.c_[FREQUENCIES / 1e6, s.mT.reshape(len(s), -1).copy().view(float)]
    lines = ["BEGIN ACDATA", "# MHz S RI R 50", f"% F {names}"]
    return "\n".join([*lines, *(" ".join(map(str, row)) for row in rows), "END", ""])


def as_csv(s, heading="Freq(Hz)", unit=1):
    names = (f"S{i + 1}{j + 1}({part})" for i, j in np.ndindex(4, 4) for part in ("DB", "DEG"))
    parts = np.stack([20 * np.log10(abs(s)), np.angle(s, deg=True)], -1).reshape(len(s), -1)
    rows = (",".join(map(str, row)) for row in np.c_[FREQUENCIES / unit, parts])
    return "\n".join(
        ["!CSV A.01.01", "", "BEGIN CH1_DATA", ",".join([heading, *names]), *rows, "END"]
    )


@pytest.mark.parametrize(
    ("text", "suffix", "name"),
    [
        (as_citi, ".cti", "CITI"),
        (as_mdif, ".mdf", "MDIF"),
        (as_mdif_by_columns, ".mdf", "MDIF"),
        (as_csv, ".csv", "CSV"),
        (lambda s: as_csv(s, "Freq [MHz]", 1e6), ".csv", "CSV"),
        (lambda s: as_csv(s, "Frequency/GHz", 1e9), ".csv", "CSV"),
    ],
)
def test_other_exports_are_read_or_named(tmp_path, text, suffix, name):
    for ending in ("", "\n\n"):
        assert_holds(
            read(tmp_path, [text(own) + ending for own in SWEEPS], suffix), TOTAL, INCIDENT
        )
    with pytest.raises(cs.InputError, match=f"{name} export.*--empty"):
        cs.read(tmp_path / f"target{suffix}")
    with pytest.raises(cs.InputError, match=f"{name} export.*as Touchstone"):
        read(tmp_path, [text(own)[:-400] for own in SWEEPS], suffix)


def test_a_csv_whose_frequencies_have_no_unit_is_refused(tmp_path):
    with pytest.raises(cs.InputError, match="no known unit for frequency"):
        read(tmp_path, [as_csv(own, "Freq", 1e6) for own in SWEEPS], ".csv")


def test_a_csv_of_another_make_is_named(tmp_path):
    text = "# Version 1.00\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n1e9;0.1;0.2;\n"
    with pytest.raises(cs.InputError, match=r"CSV export.*as Touchstone"):
        read(tmp_path, [text, text], ".csv")


@pytest.mark.parametrize(
    ("texts", "suffix", "words"),
    [
        ([text_of(TOTAL)] * 2, ".s30000p", "too short for 30000 ports"),
        ([text_of(TOTAL)] * 2, ".txt", r"Touchstone data.*\.s16p"),
        (["! jaxccsi format version 9.\n" + text_of(TOTAL)] * 2, ".s4p", "version 9.*Upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_true_cause_is_named(tmp_path, texts, suffix, words):
    with pytest.raises(cs.InputError, match=words):
        read(tmp_path, texts, suffix)
