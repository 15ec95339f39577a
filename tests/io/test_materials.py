"""A probe's table, as people write it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import epsilon_0

import jaxccsi as cs

BAND = np.linspace(5e8, 35e8, 7)
RELATIVE = 6 + 30 / (1 + 1j * BAND / 2e9)
REAL, LOSS = RELATIVE.real, -RELATIVE.imag
SIGMA = LOSS * 2 * np.pi * BAND * epsilon_0
FREQUENCIES = {"frequency": BAND, "Freq [MHz]": BAND / 1e6, "f (GHz)": BAND / 1e9}
PERMITTIVITIES = ["permittivity", "e'", "ε′", "eps_r", "Relative permittivity", "Re(eps)", "Er'"]
LOSSES = {
    "conductivity": SIGMA,
    "Conductivity (mS/m)": 1e3 * SIGMA,
    "σ [mS/cm]": 10 * SIGMA,
    "sigma (µS/cm)": 1e4 * SIGMA,
    "Conductivity (S m-1)": SIGMA,
    "e''": LOSS,
    'e"': LOSS,
    "εr″": LOSS,
    "eps_imag": LOSS,
    "Loss factor": LOSS,
    "tan δ": LOSS / REAL,
    "Loss tangent (%)": 100 * LOSS / REAL,
    "tand [%]": 100 * LOSS / REAL,
}


def read(folder, columns, delimiter=",", rows=slice(None)):
    names, values = zip(*columns, strict=True)
    table, path = np.transpose(values)[rows], folder / "liquid.prn"
    header = "Permittivity and conductivity of brine, 22 C\n" + delimiter.join(names)
    np.savetxt(path, table, "%.12g", delimiter, header=header, comments="", encoding="utf-8")
    return cs.read_material(path)


@settings(max_examples=150)
@given(data=st.data())
def test_any_order_name_and_unit_gives_the_liquid(tmp_path_factory, data):
    losses = data.draw(st.lists(st.sampled_from(list(LOSSES)), min_size=1, max_size=2, unique=True))
    frequency = data.draw(st.sampled_from(list(FREQUENCIES)))
    columns = [(frequency, FREQUENCIES[frequency]), *((name, LOSSES[name]) for name in losses)]
    columns += [(data.draw(st.sampled_from(PERMITTIVITIES)), REAL), ("T (°C)", 0 * BAND + 22)]
    layout = data.draw(st.sampled_from(",;\t")), data.draw(st.permutations(range(len(BAND))))
    try:
        found = read(
            tmp_path_factory.mktemp("liquid"), data.draw(st.permutations(columns)), *layout
        )
    except cs.InputError as error:
        assert len(losses) == 2 and ("twice" in str(error) or "more than one unit" in str(error))
    else:
        np.testing.assert_allclose(found.relative(BAND), RELATIVE, rtol=1e-8)


def test_two_sweeps_give_their_mean_and_a_noisy_end_is_left_out(tmp_path):
    columns = [("frequency", np.r_[1e7, BAND, BAND]), ("e'", np.r_[35, 1.01 * REAL, 0.99 * REAL])]
    found = read(tmp_path, [*columns, ("e''", np.r_[-0.4, LOSS, LOSS])], "  ")
    np.testing.assert_allclose(found.relative(BAND), RELATIVE)
    with pytest.raises(cs.InputError, match="as far as it is passive"):
        found.relative(1e8)


@pytest.mark.parametrize(
    ("further", "words"),
    [
        ([("conductivity", SIGMA), ("permittivity", 2 * REAL)], "permittivity twice"),
        ([("conductivity", SIGMA), ("permittivity.1", 2 * REAL)], "permittivity_1 could change"),
        ([("conductivity (mho/ft)", SIGMA)], "no known unit.*mho_ft"),
        ([("loss tangent (ppm)", LOSS / REAL)], "no known unit.*ppm"),
        ([("conductivity", SIGMA), ("loss_tangent", 100 * LOSS / REAL)], "different losses"),
        ([("eps_imag", -LOSS)], "positive numbers"),
    ],
)
def test_what_could_change_the_meaning_is_refused(tmp_path, further, words):
    with pytest.raises(cs.InputError, match=words):
        read(tmp_path, [("frequency_hz", BAND), ("permittivity", REAL), *further])


def test_two_liquids_one_below_the_other_are_refused(tmp_path):
    columns = {"frequency_hz": [*BAND, *BAND], "e'": [*REAL, *2 * REAL], "e''": [*LOSS, *LOSS]}
    with pytest.raises(cs.InputError, match="several sweeps"):
        read(tmp_path, columns.items())
