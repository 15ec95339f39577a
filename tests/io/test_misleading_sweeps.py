"""An analyser's file that holds other numbers than it says is read rightly, or refused."""

import numpy as np
import pytest
from hypothesis import given

import jaxccsi as cs
from tests import rod, tank
from tests.lots import random_scan, seeds

PORTS = tank.PORTS[::2]
DATA = cs.exact_cylinder(tank.ROD, cs.experiment(tank.BAND, PORTS, PORTS, background=tank.LIQUID))
NUMBERS = {
    "RI": lambda s: (s.real, s.imag),
    "MA": lambda s: (np.abs(s), np.angle(s, deg=True)),
    "DB": lambda s: (20 * np.log10(np.abs(s)), np.angle(s, deg=True)),
}


def read_pairs(folder, data=DATA, change=lambda s: s, written="RI", stated="RI"):
    """``change`` gets each pair's S11, S21, S12 and S22."""
    count = len(data.receivers)
    for name, field in (("rod", data.total), ("empty", data.incident)):
        (folder / name).mkdir()
        for a, b in zip(*np.triu_indices(count, 1), strict=True):
            own = 0.2 * np.exp(1j * (a + data.frequencies / 1e8))
            columns = change([own, 0.1 * field[:, a, b], 0.1 * field[:, b, a], 1j * own])
            rows = [data.frequencies, *(part for s in columns for part in NUMBERS[written](s))]
            path = folder / name / f"pair_{a + 1}_{b + 1}.s2p"
            np.savetxt(path, np.column_stack(rows), header=f"Hz S {stated} R 50")
    files = {"empty": folder / "empty", "antennas": data.receivers}
    return cs.read(folder / "rod", polarization="tm", **files)


@pytest.mark.parametrize("written", NUMBERS)
@pytest.mark.parametrize("stated", NUMBERS)
def test_numbers_under_another_notation(tmp_path, written, stated):
    if written == stated:
        data = read_pairs(tmp_path, written=written, stated=stated)
        assert rod.error(data.scattered, 0.1 * DATA.scattered) < 1e-9
        return
    words = "negative magnitudes" if stated == "MA" else f"its numbers are {stated}"
    with pytest.raises(cs.InputError, match=words):
        read_pairs(tmp_path, written=written, stated=stated)


def test_a_column_that_repeats_a_reflection(tmp_path):
    with pytest.raises(cs.InputError, match="only repeat a reflection"):
        read_pairs(tmp_path, change=lambda s: [s[0]] * 4)


@pytest.mark.parametrize("noise", [1e-7, 1e-4, None])
def test_the_direction_that_was_not_measured_is_masked(tmp_path, noise):
    def one_way(s):
        junk = np.random.default_rng(0).normal(size=(2, 3, 2)) @ [1, 1j]
        return [*s[:2], *(noise * junk if noise else [s[0], s[3]])]

    with pytest.warns(cs.QualityWarning, match="masked as unmeasured"):
        data = read_pairs(tmp_path, change=one_way)
    assert data.mask.sum() == 3 * 28
    assert rod.error(data.scattered, 0.1 * DATA.scattered[:, :-1, 1:] * data.mask) < 1e-9


@given(seeds)
def test_a_sound_sweep_keeps_both_directions(tmp_path_factory, seed):
    noisy, exact = random_scan(seed, 3, ports=4)
    sound = cs.Flaws(gain=3, seed=seed).distort(noisy, exact)
    data = read_pairs(tmp_path_factory.mktemp("pairs"), sound)
    assert rod.error(data.scattered, 0.1 * sound.scattered) < 1e-9


def test_the_reference_file_with_negative_magnitudes(reference_data):
    folder = reference_data / "harmed"
    files = {"empty": folder / "wrong_form.empty.s8p", "antennas": folder / "ports.csv"}
    with pytest.raises(cs.InputError, match="negative magnitudes"):
        cs.read(folder / "wrong_form.s8p", polarization="tm", **files)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_short_table_keeps_its_greek_letters(tmp_path, encoding):
    (path := tmp_path / "liquid.csv").write_text(
        "f [GHz],ε,σ [µS/cm]\n1,25,3000\n2,25,3000\n", encoding
    )
    assert cs.read_material(path).at(1e9).conductivity == pytest.approx(0.3)
