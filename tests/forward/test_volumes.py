"""3-D: the forward solve against Mie's series, files, figures, and an inversion."""

from contextlib import nullcontext
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from benchmarks.scenes import SPHERES
from jaxccsi.scene.layouts import spherical_frame
from tests import rod

BALL = cs.Sphere((0.004, -0.003, 0.005), 0.018, cs.Medium(2.2, 0.03))


def experiment(count=3, frequencies=(3e9,), **options):
    positions, directions = cs.dome(count, 0.12)
    ends = {"transmitter_directions": directions, "receiver_directions": directions}
    return cs.experiment(frequencies, positions, positions, **ends | options)


@pytest.mark.parametrize("kind", ["line", "plane"])
def test_a_tiny_sphere_scatters_as_rayleigh_found(kind):
    tiny, setup = cs.Sphere((0.01, 0.0, 0.02), 2e-4, cs.Medium(3.0)), experiment(source_type=kind)
    up = np.eye(3)
    at_sphere = cs.experiment(
        [3e9],
        setup.transmitters,
        [tiny.centre] * 3,
        transmitter_directions=setup.transmitter_directions,
        receiver_directions=up,
        source_type=kind,
    ).incident[0]
    from_sphere = cs.experiment(
        [3e9],
        [tiny.centre] * 3,
        setup.receivers,
        transmitter_directions=up,
        receiver_directions=setup.directions,
    ).incident[0]
    polarizability = (
        4 * np.pi * tiny.radius**3 * 2 / 5 * (2 * np.pi / cs.Medium().wavelength(3e9)) ** 2
    )
    expected = setup.mask[0] * polarizability * (at_sphere @ from_sphere)
    assert rod.error(cs.exact_sphere(tiny, setup).scattered[0], expected) < 1e-3


@pytest.mark.long
def test_the_forward_solve_converges_at_second_order():
    setup, phantom = (
        experiment(2),
        cs.Phantom([BALL, replace(BALL, radius=0.009, medium=cs.Medium(5))]),
    )
    exact = cs.exact_sphere(phantom.shapes, setup).scattered
    grids = (cs.Grid.covering(phantom.extent, cell) for cell in (0.0045, 0.00225))
    coarse, fine = (
        rod.error(cs.measure(phantom, setup, g, precision="single").scattered, exact) for g in grids
    )
    assert fine < 0.01 and np.log2(coarse / fine) > 1.6


@pytest.mark.parametrize(
    ("solid", "volume"),
    [
        (cs.Sphere((0.1, 0, 0), 0.3, cs.Medium(2)), 4 / 3 * np.pi * 0.027),
        (
            cs.Ellipsoid((0, 0.1, 0), (0.4, 0.2, 0.1), cs.Medium(2), (20, 30, 40)),
            4 / 3 * np.pi * 0.008,
        ),
        (cs.Box((0, 0, 0.1), (0.5, 0.3, 0.2), cs.Medium(2), (10, 50, 20)), 0.03),
        (cs.Cylinder((0, 0, 0), 0.2, 0.5, cs.Medium(2), (1, 2, 2)), np.pi * 0.02),
    ],
)
def test_solids_have_their_volumes_within_their_boxes(solid, volume):
    grid = cs.Grid.covering(cs.Phantom([solid]).extent, 0.05)
    image = cs.Phantom([solid]).image(grid)
    assert (image.permittivity - 1).sum() * grid.cell**3 == pytest.approx(volume, rel=0.01)
    np.testing.assert_allclose(cs.Phantom([image]).image(grid).permittivity, image.permittivity)


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".mat", ".npz", ".s6p"])
def test_every_format_keeps_the_dipoles(suffix, tmp_path):
    cs.write(
        cs.exact_sphere(BALL, experiment(frequencies=[2e9, 3e9])),
        path := tmp_path / f"ball{suffix}",
    )
    beside = {"empty": tmp_path / "ball.empty.s6p", "antennas": tmp_path / "ball.antennas.csv"}
    read = cs.read(path, **beside if suffix == ".s6p" else {})
    assert read.polarization == "3d" and read.mask.sum() == 2 * 24
    assert rod.error(read.scattered, cs.exact_sphere(BALL, read).scattered) < 1e-6


def test_paraview_gets_the_image_in_its_place(tmp_path):
    grid = cs.Grid.from_corner(np.array([-0.1, 0.2, 0.3]), np.float64(0.05), (2, 3, 4))
    layer = np.arange(24.0).reshape(4, 3, 2)
    none = np.zeros(0)
    cs.Result(grid, layer, 0 * layer, np.ones(1), layer + 0j, none, {}, none, (), "", 0.0).save(
        tmp_path / "a.vti"
    )
    content = (tmp_path / "a.vti").read_bytes()
    assert (
        b'WholeExtent="0 2 0 3 0 4" Origin="-0.1 0.2 0.3' in content
        and b'Spacing="0.05 0.05' in content
    )
    assert layer.tobytes() in content  # x runs fastest


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            lambda rows: [
                [r[0].replace("tx_z", "x"), *r[1:]] for r in [[",".join(row)] for row in rows]
            ],
            "for rx only",
        ),
        (
            lambda rows: [rows[0], [*rows[1][:4], "0", "0", "0", *rows[1][7:]], *rows[2:]],
            "Line 2 has a zero tx_direction",
        ),
        (lambda rows: [row[:4] + row[7:] for row in rows], "add the columns tx_direction_x"),
    ],
)
def test_a_faulty_table_is_named(edit, words, tmp_path):
    cs.write(cs.exact_sphere(BALL, experiment()), path := tmp_path / "ball.csv")
    rows = edit([line.split(",") for line in path.read_text().splitlines()])
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    with pytest.raises(cs.InputError, match=words):
        cs.read(path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--solver", "fdfd"], "2-D only"),
        (["--enclosure", "1m"], "needs 2-D line sources"),
        (["--cell", "0.02mm"], "mm would fit"),
    ],
)
def test_what_3d_cannot_do_is_refused(options, words, command):
    cs.write(cs.exact_sphere(BALL, experiment()), "ball.nc")
    status, output = command("invert", "ball.nc", "--domain=-30,30,-30,30,-30,30mm", *options)
    assert status == 1 and words in output, output


def fresnel_files(folder, conjugate, sign, radius=0.03):
    """As the database is described, for a sphere off the centre."""
    azimuth, polar = (
        a.ravel() for a in np.meshgrid(np.arange(20, 341, 40), np.arange(30, 151, 15))
    )
    outward, *directions = spherical_frame(np.radians(polar), np.radians(azimuth))
    angles = np.arange(0, 360, 10)
    around, down, _ = spherical_frame(np.full(36, np.pi / 2), np.radians(angles))
    ball = cs.Sphere((0.01, 0.0, 0.015), radius, cs.Medium(2.6))
    for name, direction, factor in zip(("PP", "TP"), directions, (1, sign), strict=True):
        setup = cs.experiment(
            [3e9, 3.25e9],
            outward,
            1.796 * around,
            transmitter_directions=direction,
            receiver_directions=down,
            source_type="plane",
        )
        field = factor * cs.exact_sphere(ball, setup).scattered
        field = field.conj() if conjugate else field
        rows = [
            (
                azimuth[s],
                polar[s],
                angles[r],
                setup.frequencies[f] / 1e9,
                1,
                0,
                1,
                0,
                value.real,
                value.imag,
            )
            for (f, s, r), value in np.ndenumerate(field)
            if abs((angles[r] - azimuth[s] + 180) % 360 - 180) >= 50
        ]
        np.savetxt(folder / f"Ball_{name}.exp", rows, "%.8g")
    return ball


@pytest.mark.parametrize(
    ("conjugate", "sign", "words"), [(0, 1, None), (1, 1, "conjugated"), (0, -1, "negated")]
)
def test_fresnels_conventions_are_checked_against_the_data(conjugate, sign, words, tmp_path):
    ball = fresnel_files(tmp_path, conjugate, sign)
    with pytest.warns(cs.QualityWarning, match=words) if words else nullcontext():
        data = cs.read(tmp_path / "Ball_PP.exp")
    assert data.mask.shape == (2, 162, 36)
    assert rod.error(data.scattered, cs.exact_sphere(ball, data).scattered) < 1e-6


@pytest.mark.filterwarnings("ignore:.*the sign of TP against PP")
@pytest.mark.parametrize("conjugate", [0, 1])
@pytest.mark.long
def test_a_small_target_cannot_tell_fresnels_time_convention(conjugate, tmp_path):
    ball = fresnel_files(tmp_path, conjugate, 1, radius=0.005)
    with pytest.raises(cs.InputError, match=r"cannot tell their time convention.*--convention"):
        cs.read(tmp_path / "Ball_PP.exp")
    data = cs.read(tmp_path / "Ball_PP.exp", convention="minus" if conjugate else "plus")
    assert rod.error(data.scattered, cs.exact_sphere(ball, data).scattered) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("name", SPHERES)
def test_the_forward_solve_against_t_matrices(name, reference_data):
    phantom = SPHERES[name]
    data = cs.read(reference_data / f"exact3d/{name}.csv", background=phantom.background)
    data = data.select(data.frequencies[:1], [0, 13, 30])
    simulated = cs.measure(phantom, data, phantom.grid(data.frequencies[0], 20), precision="single")
    assert rod.error(simulated.scattered, data.scattered) < 0.02
    assert rod.error(simulated.incident * data.mask, data.incident) < 1e-6


@pytest.mark.long
def test_a_volume_from_the_command_to_paraview(command, tmp_path):
    drawn, flaws = experiment(15, [3e9]), cs.Flaws(position=0)
    cs.write(flaws.distort(cs.add_noise(cs.exact_sphere(BALL, drawn), 35), drawn), "ball.csv")
    status, output = command(
        "invert", "ball.csv", "--domain=-24,32,-30,26,-24,32mm", "--cell", "5.1mm"
    )
    assert status == 0 and "a gain for each port" in output and "Warning" not in output, output
    assert "point dipoles" in output
    result = cs.load("ball.nc")
    assert result.error(cs.Phantom([BALL])) < 0.25  # fitting the cells' error too gives 0.3 or more
    assert result.permittivity_std.shape == result.grid.shape[::-1]
    assert command("plot", "ball.nc", "--slice", "z=5mm,x=0", "-o", "cut.png")[0] == 0
    assert "misses the image" in command("plot", "ball.nc", "--slice", "z=5")[1]
    assert command("convert", "ball.nc", "ball.vti")[0] == 0
    assert result.permittivity.tobytes() in (tmp_path / "ball.vti").read_bytes()  # x runs fastest


@pytest.mark.long
def test_a_term_that_names_no_axes_and_a_checkpoint(tmp_path):
    data = cs.exact_sphere(BALL, experiment(9, [3e9]))
    problem = cs.Problem.from_measurements(
        data, cs.Grid.circle(0.03, 0.006, (0, 0, 0)), precision="single"
    )
    method = cs.mr_csi().with_term(lambda problem, fields: jnp.mean(fields.contrast.imag**2), 1e-3)
    rod.invert(problem, method, 20, checkpoint=tmp_path / "run.nc")
    result = rod.invert(problem, method, 60, checkpoint=tmp_path / "run.nc", resume=True)
    assert rod.error(result.contrast, rod.invert(problem, method, 60).contrast) < 1e-4
    assert result.error(cs.Phantom([BALL])) < 0.5
