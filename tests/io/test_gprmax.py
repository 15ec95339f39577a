"""gprMax's files, in the layout of its versions 3 and 4, with traces from the exact series."""

import shutil

import h5py
import numpy as np
import pytest

import jaxccsi as cs
from tests import rod

STEP, SAMPLES, CELL, BAND = 1e-10, 128, 0.002, np.array([10, 14, 18]) / 128e-10
SOURCES, RECEIVERS = cs.ring(3, 0.3), cs.ring(12, 0.3)


def traces(field):
    """Real signals whose spectrum is the field at BAND, and that end long before the taper."""
    times = STEP * np.arange(SAMPLES)
    bumps = np.exp(-(((times[:, None] - STEP * np.arange(12, 30, 3)) / (2 * STEP)) ** 2))
    spectra = STEP * np.exp(-2j * np.pi * np.outer(BAND, times)) @ bumps
    parts = np.concatenate([field.real, field.imag]).reshape(6, -1)
    weights = np.linalg.solve(np.vstack([spectra.real, spectra.imag]), parts)
    return (bumps @ weights).reshape(SAMPLES, *field.shape[1:])


def write_shots(folder, fields, suffix, thickness=1, across=2, **source):
    """``fields`` maps components to their spectra. The model is thin along the axis ``across``."""
    folder.mkdir()
    (folder / "slurm-7.out").write_text("Simulation completed")
    for index, position in enumerate(SOURCES):
        with h5py.File(folder / f"shot{3 - index}{suffix}", "w") as file:
            counts = np.insert([400, 400], across, thickness)
            file.attrs.update(gprMax="4.0", dt=STEP, nx_ny_nz=counts, dx_dy_dz=[CELL] * 3)
            place = {"Position": np.insert(position, across, 0), "Type": "HertzianDipole"}
            file.create_group("srcs/src1").attrs.update(place | source)
            for number, receiver in enumerate(RECEIVERS):
                group = file.create_group(f"rxs/rx{number + 1}")
                group.attrs["Position"] = np.insert(receiver, across, 0)
                for name, field in fields.items():
                    group[name] = traces(field)[:, index, number]
    return folder


@pytest.fixture
def exact():
    return cs.exact_cylinder(rod.DISK, cs.experiment(BAND, SOURCES, RECEIVERS))


@pytest.mark.parametrize(("suffix", "across"), [(".h5", 2), (".out", 2), (".out", 1)])
def test_a_folder_in_tm(tmp_path, exact, suffix, across):
    target, empty = (
        write_shots(tmp_path / name, {f"E{'xyz'[across]}": field}, suffix, across=across)
        for name, field in (("rod", exact.total), ("empty", exact.incident))
    )
    data = cs.read(target, empty=empty, frequencies=BAND)
    assert data.polarization == "tm" and np.array_equal(data.mask, exact.mask)
    np.testing.assert_allclose(data.receivers, RECEIVERS, atol=1e-9)
    assert rod.error(data.scattered, exact.scattered) < 1e-6
    alone = cs.read(target, frequencies=BAND)
    assert alone.total_only and rod.error(alone.total, exact.total) < 1e-6


@pytest.mark.parametrize(
    ("source", "kind", "shift"),
    [({"Polarisation": "y"}, "dipole", (0, 1)), ({"Type": "MagneticDipole"}, "line", (1, 1))],
)
def test_components_in_te_lie_where_the_yee_grid_has_them(tmp_path, exact, source, kind, shift):
    folder = write_shots(tmp_path / "rod", {"Ex": exact.total}, ".h5", thickness=2, **source)
    data = cs.read(folder, frequencies=BAND)
    assert (data.polarization, data.source_type) == ("te", kind)
    np.testing.assert_allclose(data.transmitters, SOURCES + CELL / 2 * np.array(shift), atol=1e-9)
    assert np.array_equal(data.directions, [(1, 0)] * 12)
    np.testing.assert_allclose(data.receivers - (CELL / 2, 0), RECEIVERS, atol=1e-9)


def test_folders_that_are_not_one_experiment_are_refused(tmp_path, exact):
    target = write_shots(tmp_path / "rod", {"Ez": exact.total}, ".h5")
    empty = write_shots(tmp_path / "empty", {"Ez": exact.incident}, ".h5")
    with h5py.File(empty / "shot2.h5", "r+") as file:
        file.attrs["dt"] = 2 * STEP
    with pytest.raises(cs.InputError, match=r"shot2\.h5 differs .* time step"):
        cs.read(target, empty=empty)
    moved = shutil.move(empty / "shot1.h5", tmp_path / "other.h5")
    with pytest.raises(cs.InputError, match=r"lacks a source or a receiver of shot1\.h5"):
        cs.read(target, empty=empty)
    shutil.move(moved, target)
    with pytest.raises(cs.InputError, match="Keep one scene in a folder"):
        cs.read(target)


def test_a_merged_file_is_passed_over_and_old_names_are_read(tmp_path, exact):
    folder = write_shots(tmp_path / "rod", {"Ez": exact.total}, ".h5")
    with h5py.File(shutil.copy(folder / "shot1.h5", folder / "shot_merged.h5"), "r+") as file:
        file.attrs["MergedOutput"] = True
        del file["srcs"]
    with h5py.File(folder / "shot2.h5", "r+") as file:
        for name in ("nx_ny_nz", "dx_dy_dz"):
            file.attrs[name.replace("_", ", ")] = file.attrs.pop(name)
    assert rod.error(cs.read(folder, frequencies=BAND).total, exact.total) < 1e-6


def test_receivers_in_a_subgrid_count(tmp_path, exact):
    folder = write_shots(tmp_path / "rod", {"Ez": exact.total}, ".h5")
    for path in folder.glob("*.h5"):
        with h5py.File(path, "r+") as file:
            grid = file.create_group("subgrids/fine")
            grid.attrs.update(dt=STEP / 3, dx_dy_dz=[CELL / 3] * 3)
            file.move("rxs/rx2", "subgrids/fine/rxs/rx1")
            grid["rxs/rx1/Ez"] = grid.pop("rxs/rx1/Ez")[:].repeat(3)
    assert rod.error(cs.read(folder, frequencies=BAND).total, exact.total) < 1e-6


def test_an_empty_scene_with_another_pulse_is_refused(tmp_path, exact):
    for name, width in (("rod", 5), ("same", 5), ("other", 6)):
        field = exact.total if name == "rod" else exact.incident
        for path in write_shots(tmp_path / name, {"Ez": field}, ".h5").glob("*.h5"):
            with h5py.File(path, "r+") as file:
                file["srcs/src1/excitation/samples"] = np.exp(-((np.arange(128) / width) ** 2))
    assert cs.read(tmp_path / "rod", empty=tmp_path / "same", frequencies=BAND).incident.any()
    with pytest.raises(cs.InputError, match="another waveform"):
        cs.read(tmp_path / "rod", empty=tmp_path / "other", frequencies=BAND)
