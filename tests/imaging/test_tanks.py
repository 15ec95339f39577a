"""Dispersion, round domains, the wall, the differentiable instrument, and change."""

import pickle
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxccsi as cs
from benchmarks.tanks import TANKS, bleed_figures, rod_figures
from jaxccsi.cli import values
from jaxccsi.imaging.classics import method_of
from jaxccsi.trust import features
from tests import rod, tank

BLEED = cs.Disk(tank.ROD.centre, 0.006, cs.Debye(14, 38, 1.5e-11, 0.9))


@pytest.fixture(scope="module")
def problem():
    return cs.Problem.from_measurements(tank.data(), tank.GRID, precision="single")


@pytest.fixture(scope="module")
def result(problem):
    descend = cs.stages.GaussNewton(adaptive=True, tolerance=0.03)
    return cs.invert(problem, descend, progress=False, uncertainty=True)


def test_relaxation_formulas():
    frequency, debye = 1 / (2 * np.pi * 1e-10), cs.Debye(5, 40, 1e-10)
    assert debye.relative(frequency) == pytest.approx(25 - 20j)
    broad = cs.ColeCole(5, 40, 1e-10, broadening=0.2).relative(frequency)
    assert broad == pytest.approx(25 - 20j * np.tan(0.8 * np.pi / 4))
    assert cs.Debye(5, [15, 25], [1e-10, 1e-10]).relative(2e9) == pytest.approx(debye.relative(2e9))


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_the_walls_series_vanishes_on_the_wall(polarization):
    ring = cs.ring(7, 0.1499999, 3)
    setup = cs.experiment(
        [1e9], [(0.03, 0.04)], ring, polarization, background=cs.Medium(4, 0.02), enclosure=0.15
    )
    walled, free = (
        cs.exact_cylinder(tank.ROD, own) for own in (setup, replace(setup, enclosure=None))
    )
    assert np.abs(walled.total).max() < 1e-4 * np.abs(free.total).max()


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_a_dispersive_rod_within_a_wall_agrees_with_the_series(polarization):
    setup = tank.experiment(polarization, enclosure=0.09).select(tank.BAND[::2], [0, 5])
    exact = cs.exact_cylinder(tank.ROD, setup).scattered
    simulated = cs.measure(tank.PHANTOM, setup, cs.Grid.covering(tank.PHANTOM.extent, 0.002))
    free = cs.exact_cylinder(tank.ROD, replace(setup, enclosure=None)).scattered
    assert rod.error(simulated.scattered, exact) < 0.01 < 0.1 < rod.error(free, exact)


def test_the_image_is_right_across_the_band(result):
    assert result.reference_frequency == 1e9
    for frequency in (0.7e9, 0.83e9, 1.3e9):
        image, true = result.at(frequency), tank.TISSUE.at(frequency)
        assert rod.mean_within(image, tank.ROD.centre, 0.013) == pytest.approx(
            true.permittivity, rel=0.06
        )
        assert image.permittivity[0, 0] == pytest.approx(
            tank.LIQUID.at(frequency).permittivity, rel=1e-3
        )
    assert result.error(tank.PHANTOM) < 0.25
    assert not result.assessment.warnings
    with pytest.raises(cs.InputError, match=r"covers 0\.7 to 1\.3 GHz"):
        result.at(2e9)


def test_a_tanks_result_is_stored_whole(result, command):
    result.save("tank.nc")
    loaded = cs.load("tank.nc")
    assert rod.error(loaded.at(0.8e9).conductivity, result.at(0.8e9).conductivity) < 1e-9
    assert np.array_equal(loaded.grid.inside, tank.GRID.inside)
    assert str(loaded.calibration) == str(result.calibration)
    with xarray.open_dataset("tank.nc", engine="h5netcdf") as file:
        assert file.attrs["reference_frequency_hz"] == 1e9
        assert file.permittivity_std.dims == file.permittivity.dims == ("y", "x")
    status, output = command("info", "tank.nc", "--plot", "ports.png")
    assert status == 0 and "a gain for each port" in output and "Wrote ports.png" in output
    assert np.array_equal(
        cs.Grid.covering(values.domain("mask:tank.nc"), tank.GRID.cell).inside, tank.GRID.inside
    )


def test_a_basis_of_ones_own():
    def displacing(frequencies):
        return tank.TISSUE.relative(frequencies) - tank.LIQUID.relative(frequencies)

    problem = cs.Problem.from_measurements(tank.data(), tank.GRID, basis=[displacing])
    contrast = problem.contrast_of(tank.PHANTOM)
    assert contrast.shape == (24, 24, 1)
    for frequency in (0.7e9, 1.3e9):
        true = tank.PHANTOM.image(tank.GRID, frequency).relative(frequency)
        assert rod.error(problem.image(contrast).relative(frequency), true) < 1e-9
    assert pickle.loads(pickle.dumps(problem)).model.curves.shape == problem.model.curves.shape


def test_regions():
    triangle = cs.Grid.polygon([(0, 0), (1, 0), (0, 1)], 0.02)
    assert triangle.inside.mean() == pytest.approx(0.5, abs=0.02)
    assert np.array_equal(
        replace(triangle, region=None).masked(triangle.inside).inside, triangle.inside
    )
    assert triangle.contains(np.array([(0.2, 0.2), (0.8, 0.8)])).tolist() == [True, False]
    chosen = cs.choose_grid(tank.data())
    assert 0.06 < chosen.region.radius < 0.07


def test_enlarging_is_advised_only_where_there_is_room():
    def touches(radius):
        problem = cs.Problem.from_measurements(tank.data(), cs.Grid.circle(radius, 0.004))
        full = cs.Phantom([cs.Disk((0, 0), 0.07, tank.TISSUE)])
        return features.touched_edge(problem, problem.image(problem.contrast_of(full))).any()

    assert touches(0.04) and not touches(0.068)


def test_the_domain_holds_on_sparse_data():
    disk = cs.Disk((0.1, -0.1), 0.4, cs.Medium(2.5, 0.002))
    setup = cs.experiment([3e8, 4e8, 5e8], cs.ring(6, 3.0), cs.ring(21, 3.0), gap=30)
    grid = cs.choose_grid(cs.add_noise(cs.exact_cylinder(disk, setup), 25))
    assert grid.contains(disk.corners).all()
    assert max(grid.shape) * grid.cell < 1.7


@pytest.mark.long
def test_a_change_is_found_where_it_is(problem, result):
    baseline = cs.Baseline(problem, result)
    change = baseline.change(tank.data(layers=[tank.ROD, BLEED], seed=1))
    row, column = np.unravel_index(np.abs(change.permittivity_change).argmax(), (24, 24))
    assert np.hypot(tank.GRID.x[column] - 0.008, tank.GRID.y[row] + 0.012) < 0.005
    assert change.permittivity_change[row, column] > 1 and not change.assessment.uncertain
    still = baseline.change(tank.data(seed=2)).permittivity_change
    assert np.abs(still).max() < 0.1 * change.permittivity_change.max()
    recabled = tank.data(flaws=cs.Flaws(gain=3), layers=[tank.ROD, BLEED], seed=1)
    assert (
        rod.error(baseline.change(recabled).permittivity_change, change.permittivity_change) < 0.5
    )
    spread = baseline.point_spread((-0.02, 0.02))
    assert rod.mean_within(cs.Image(tank.GRID, spread, spread), (-0.02, 0.02), 0.005) > 0.7
    with pytest.raises(cs.InputError, match="other antennas"):
        baseline.change(rod.data())


@pytest.mark.long
def test_a_change_too_large_for_one_step_gets_a_whole_inversion(problem, result):
    grown, method = replace(tank.ROD, radius=0.028), cs.gauss_newton(cs.Bounds((1, 42)))
    with pytest.warns(cs.QualityWarning, match="too much for one linear step"):
        baseline = cs.Baseline(problem, result, method=method, iterations=8)
        later = baseline.change(tank.data(layers=grown, seed=1))
    assert later.solvers == ("gauss-newton",) and later.permittivity.max() < 42.01
    before, after = (cs.Phantom([own], tank.LIQUID) for own in (tank.ROD, grown))
    true = after.image(tank.GRID, 1e9).permittivity - before.image(tank.GRID, 1e9).permittivity
    assert later.error(after) < 0.2 and rod.error(later.permittivity_change, true) < 0.4


def test_a_result_tells_its_method_and_its_bounds(problem):
    bounds = cs.Bounds((2.0, 30.0))
    made = rod.invert(problem, cs.back_propagation(bounds))
    assert method_of(made).name == "back-propagation" and method_of(made).bounds == bounds


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
def test_a_noisy_sweep_has_not_changed_against_itself():
    setup = cs.experiment(
        np.linspace(9e8, 11e8, 21), *[tank.PORTS[::2]] * 2, background=tank.LIQUID
    )
    data = cs.add_noise(cs.exact_cylinder(tank.ROD, setup), 15)
    problem = cs.Problem.from_measurements(data, cs.Grid.circle(0.04, 0.005))
    baseline = cs.Baseline(problem, method=cs.back_propagation(), progress=False)
    assert np.abs(baseline.change(data).permittivity_change).max() < 1e-6


@pytest.mark.parametrize("polarization", ["tm", pytest.param("te", marks=pytest.mark.long)])
def test_the_instrument_is_differentiable(polarization):
    problem = cs.Problem.from_measurements(rod.data(polarization), rod.GRID, tolerance=1e-8)
    contrast, instrument = problem.contrast_of(rod.PHANTOM), problem.instrument
    shift = np.random.default_rng(0).normal(size=(43, 2))

    def moved(step):
        ends = instrument.transmitters + step * shift[:3], instrument.receivers + step * shift[3:]
        return instrument._replace(transmitters=ends[0], receivers=ends[1])

    def born(own):
        sources = own.spread(contrast) * own.incident
        fields = cs.Fields(0.5 * sources, 2 * own.incident, own.scattered, contrast)
        # The state term is constant only if η^D follows the antennas too.
        return jnp.sum(own.radiate(sources).real) + cs.terms.state()(own, fields)

    def rebuilt(step):
        ends = {
            name: np.asarray(getattr(moved(step), name)) for name in ("transmitters", "receivers")
        }
        data = replace(
            rod.data(polarization), receiver_directions=rod.data("te").directions, **ends
        )
        return born(
            cs.Problem.from_measurements(data, rod.GRID, calibration="none", tolerance=1e-8)
        )

    slope = jax.jit(jax.grad(lambda step: born(problem.with_instrument(moved(step)))))(0.0)
    assert rod.error(slope, (rebuilt(1e-5) - rebuilt(-1e-5)) / 2e-5) < 1e-3


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".mat", ".npz"])
def test_files_keep_the_liquid_and_the_wall(suffix, tmp_path):
    cs.write(data := tank.data(enclosure=0.1), path := tmp_path / f"tank{suffix}")
    read = cs.read(path)
    assert read.enclosure == 0.1 and rod.error(read.scattered, data.scattered) < 1e-9
    assert rod.error(read.background.relative(tank.BAND), tank.LIQUID.relative(tank.BAND)) < 1e-9


@pytest.mark.parametrize(
    "text",
    [
        "frequency_hz,permittivity,conductivity\n2e9,30,1.1127\n1e9,40,0.55633\n",
        "Frequency (GHz);Permittivity;Loss factor\n1;40;10\n2;30;10,0\n",
        "frequency_mhz\trelative_permittivity\tloss_tangent\n1000\t40\t0.25\n2000\t30\t0.33333\n",
    ],
)
def test_a_probes_table(text, tmp_path):
    (path := tmp_path / "liquid.csv").write_text(text)
    assert cs.read_material(path).relative(1.5e9) == pytest.approx(35 - 10j, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--background", "short.csv"], "covers 0.5 to 1 GHz, and not 0.7 to 1.3 GHz"),
        (["--enclosure", "70mm"], "outside the wall"),
        (["--domain", "circle:76mm"], "lies inside the domain"),
        (["--domain", "blob:3"], "Choose from: box, circle"),
        (["--baseline", "other.nc"], "other antennas"),
        (["tank.nc"], "needs --baseline"),
    ],
)
def test_bad_input_is_named(options, words, command, tmp_path):
    cs.write(tank.data(), "tank.nc")
    cs.write(rod.data(), "other.nc")
    (tmp_path / "short.csv").write_text(
        "frequency_hz,permittivity,conductivity\n5e8,30,1\n1e9,25,1\n"
    )
    status, output = command("invert", "tank.nc", *options)
    assert status == 1 and words in output, output


@pytest.mark.long
@pytest.mark.parametrize(
    ("polarization", "method", "limit"),
    [("te", "cc_csi", 0.5), ("tm", "mr_csi", 0.25), ("tm", "csi", 0.5)],
)
def test_the_named_methods_in_a_tank(polarization, method, limit):
    problem = cs.Problem.from_measurements(
        tank.data(polarization, enclosure=0.1), tank.GRID, precision="single"
    )
    result = rod.invert(problem, getattr(cs, method)(), 250)
    assert result.error(tank.PHANTOM) < limit
    assert not result.contrast[~tank.GRID.inside].round(4).any()


def invert_tank(command, folder, name, *options):
    liquid = folder / f"tanks/{name.split('_')[0]}_liquid.csv"
    arguments = folder / f"tanks/{name}.csv", "--polarization", "tm", "--background", liquid
    status, output = command("invert", *arguments, "--quiet", *options)
    assert status == 0 and "Warning" not in output, output
    return cs.load(f"{name}.nc")


@pytest.mark.long
@pytest.mark.parametrize(("name", "limit"), [("arm", 0.30), ("breast", 0.35)])
def test_tanks_from_an_independent_solver(name, limit, command, reference_data):
    assert invert_tank(command, reference_data, name).error(TANKS[name]) < limit


@pytest.mark.long
def test_a_stroke(command, reference_data):
    options = "--enclosure", "135mm", "--baseline", reference_data / "tanks/head_before.csv"
    result = invert_tank(command, reference_data, "head_after", *options)
    distance, clutter = bleed_figures(result)
    assert distance < 0.006 and clutter < 0.2


@pytest.mark.long
def test_a_measured_tank(command, reference_data):
    folder = reference_data / "osmi"
    files = (
        folder / "rod.s12p",
        "--empty",
        folder / "empty.s12p",
        "--antennas",
        folder / "ports.csv",
    )
    status, output = command("invert", *files, "--polarization", "tm", "--background", "52,0.55")
    assert status == 0 and "Enlarge" not in output and "false solution" not in output, output
    after, before = map(float, re.search(r"now (\S+) %, from (\S+) %", output).groups())
    assert after < before
    distance, lowest, departure = rod_figures(cs.load("rod.nc"))
    assert distance < 0.006 and lowest < 20 and departure < 15
