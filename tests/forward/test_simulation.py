from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxccsi as cs
from jaxccsi.cli.self_checks import random_state
from jaxccsi.forward.krylov import cocr
from tests import rod

LAYERS = [
    cs.Disk((0.01, 0.0), 0.05, cs.Medium(2.0, 0.02)),
    cs.Disk((0.01, 0.0), 0.025, cs.Medium(4.0)),
]


def errors_per_frequency(simulated, exact):
    return np.array(
        [rod.error(*pair) for pair in zip(simulated.scattered, exact.scattered, strict=True)]
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("solver", "polarization", "limit", "order"),
    [
        ("fft", "tm", 0.01, 1.8),
        ("fft", "te", 0.02, 1.6),
        ("fdfd", "tm", 0.03, 1.8),
        ("fdfd", "te", 0.03, 0.9),
    ],
)
def test_convergence_to_the_exact_austria_data(reference_data, solver, polarization, limit, order):
    exact = cs.read(reference_data / f"exact/austria_case1_{polarization}.csv").select(sources=[1])
    phantom = cs.Phantom.named("austria1")
    grids = (cs.Grid.covering(phantom.extent, cell) for cell in (0.025, 0.0125))
    coarse, fine = (
        cs.measure(phantom, exact, grid, solver=solver, precision="single") for grid in grids
    )
    assert rod.error(fine.incident, exact.incident) < 1e-6
    assert errors_per_frequency(fine, exact).max() < limit
    assert (
        np.log2(
            rod.error(coarse.scattered, exact.scattered)
            / rod.error(fine.scattered, exact.scattered)
        )
        > order
    )


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.parametrize("source_type", ["line", "plane"])
def test_the_series_and_the_grid_agree_on_a_layered_cylinder(polarization, source_type):
    setup = rod.experiment(polarization, source_type=source_type, background=cs.Medium(1.5, 0.01))
    simulated = cs.measure(cs.Phantom(LAYERS), setup, cs.Grid.square(0.13, 52))
    assert errors_per_frequency(simulated, cs.exact_cylinder(LAYERS, setup)).max() < 0.01


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.parametrize("solver", ["fft", "fdfd"])
def test_derivatives_agree_with_finite_differences(polarization, solver):
    problem, fields = random_state(polarization, solver)
    contrast = fields.contrast.at[:3].set(
        0
    )  # the field must be right where there is no contrast, too
    change = fields.contrast[::-1]

    @jax.jit
    def data(step):
        return cs.simulate(problem, contrast + step * change).scattered

    difference = (data(1e-4) - data(-1e-4)) / 2e-4
    (slope,) = jax.vjp(data, 0.0)[1](problem.scattered)
    assert float(slope) == pytest.approx(
        float(jnp.sum(difference * problem.scattered).real), rel=1e-5
    )
    if solver == "fft":
        assert rod.error(jax.jvp(data, (0.0,), (1.0,))[1], difference) < 1e-5


def test_the_derivative_at_zero_contrast_is_the_born_approximation(problem):
    change = problem.contrast_of(rod.PHANTOM)
    _, derivative = jax.jvp(lambda c: cs.simulate(problem, c).scattered, (0 * change,), (change,))
    assert rod.error(derivative, problem.radiate(problem.spread(change) * problem.incident)) < 1e-9


def test_an_unconverged_solve_says_so(problem):
    contrast = problem.contrast_of(rod.PHANTOM)
    assert cs.simulate(problem, contrast).converged
    assert not cs.simulate(problem, contrast, max_steps=2, strict=False).converged
    with pytest.raises(cs.SolverError, match="max_steps"):
        cs.simulate(problem, contrast, max_steps=2)


def test_a_phantom_beyond_the_grid_is_refused():
    with pytest.raises(cs.InputError, match="Enlarge the domain"):
        cs.measure(rod.PHANTOM, rod.experiment(), cs.Grid.square(0.05, 10))


MATERIAL = cs.Medium(2.0)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (cs.Disk((0.03, 0), 0.3, MATERIAL), np.pi * 0.09),
        (cs.Ring((0, 0), 0.2, 0.4, MATERIAL), np.pi * 0.12),
        (cs.Rectangle((0, 0.01), (0.53, 0.21), MATERIAL), 0.53 * 0.21),
        (cs.Rectangle((0, 0), (0.5, 0.2), MATERIAL, angle=30), 0.1),
        (cs.Polygon([(0, 0), (0.4, 0), (0.1, 0.3)], MATERIAL), 0.06),
        (
            cs.Image(cs.Grid(0.01, 0.02, 0.07, (3, 2)), np.full((2, 3), 2.0), np.zeros((2, 3))),
            6 * 0.07**2,
        ),
    ],
)
def test_sub_cell_averages_keep_the_area(shape, area):
    assert (
        cs.Phantom([shape]).image(cs.Grid.square(1.0, 10)).permittivity - 1
    ).mean() == pytest.approx(area, rel=0.01)


def test_images_are_indexed_y_then_x():
    image = cs.Phantom([cs.Disk((0.3, -0.1), 0.05, MATERIAL)]).image(cs.Grid.square(1.0, 5 * 3))
    row, column = np.unravel_index(image.permittivity.argmax(), (15, 15))
    assert (image.grid.x[column], image.grid.y[row]) == pytest.approx((0.3, -0.1), abs=0.04)


def test_noise_has_its_level_its_split_and_its_seed():
    clean = rod.data()
    noisy = cs.add_noise(clean, 20, seed=3)
    noise = noisy.scattered - clean.scattered
    np.testing.assert_allclose(errors_per_frequency(noisy, clean), 0.1)
    np.testing.assert_allclose(noisy.total - clean.total, noise / 2, atol=1e-15)
    np.testing.assert_allclose(noisy.incident - clean.incident, -noise / 2, atol=1e-15)
    assert np.array_equal(noisy.scattered, cs.add_noise(clean, 20, seed=3).scattered)
    assert not np.array_equal(noisy.scattered, cs.add_noise(clean, 20, seed=4).scattered)


@pytest.mark.parametrize(("polarization", "solver"), [("tm", "fdfd"), ("te", "fft")])
def test_the_jacobian_is_the_finite_difference_and_has_its_adjoint(polarization, solver):
    problem, fields = random_state(polarization, solver)
    contrast, change = fields.contrast, fields.contrast[::-1]
    jacobian = cs.linearize(problem, contrast)
    above, below = (cs.simulate(problem, contrast + h * change).scattered for h in (1e-4, -1e-4))
    assert rod.error(jacobian(change), (above - below) / 2e-4) < 1e-5
    assert cs.check_adjoint(jacobian, change)
    assert not cs.check_adjoint(jacobian, change, lambda data: jacobian.adjoint(data).conj())


@pytest.mark.long
def test_a_long_solve_keeps_the_field_between_the_scatterers():
    """Dense, lossless blobs take thousands of steps in single precision."""
    levels = gaussian_filter(np.random.default_rng(0).random((64, 64)), 3)
    contrast = 15.0 * (levels < np.quantile(levels, 0.13))
    data = cs.exact_cylinder(rod.DISK, cs.experiment([3e8], cs.ring(2, 6), cs.ring(9, 6.5, 3)))
    single, double = (
        cs.Problem.from_measurements(data, cs.Grid.square(3.13, 64), precision=precision)
        for precision in ("single", "double")
    )
    field = cs.simulate(single, contrast, max_steps=4000, strict=False).total_field
    assert rod.error(field, cs.simulate(double, contrast).total_field) < 0.05


@pytest.fixture(scope="module")
def resonant():
    """A lossless rod that is five wavelengths wide inside, on a grid with coarse modes."""
    disk = cs.Disk((0, 0.005), 0.085, cs.Medium(3.0))
    data = cs.exact_cylinder(disk, cs.experiment([3e9, 5e9], cs.ring(2, 0.5), cs.ring(9, 0.55)))
    problem = cs.Problem.from_measurements(data, cs.Grid.covering((-0.1, 0.1, -0.09, 0.1), 0.004))
    return problem, problem.contrast_of(cs.Phantom([disk]))


@pytest.mark.long
def test_coarse_modes_shorten_the_solve_and_leave_its_solution(resonant):
    problem, contrast = resonant
    plain = problem.with_operators(green=replace(problem.green, coarse=None, stencil=None))
    fast, slow = (cs.simulate(own, contrast) for own in (problem, plain))
    traced = jax.jit(cs.simulate)(problem, contrast)
    for solution in (fast, traced):
        assert rod.error(solution.total_field, slow.total_field) < 1e-7
        assert 3 * solution.steps < slow.steps


def test_a_solve_is_preconditioned_for_its_own_contrast_and_its_own_g(resonant):
    problem, contrast = resonant
    other = cs.Problem.from_measurements(problem.setup.data, replace(problem.grid, cell=0.0035))
    cases = [(problem, contrast), (other, contrast), (other, 0.7 * contrast)] * 2
    for case in cases:
        assert cs.simulate(*case).steps < 2 * jax.jit(cs.simulate)(*case).steps


@pytest.mark.parametrize("contrast, is_corrected", [(2, True), (-1e9j, False), (300, False)])
def test_metal_and_very_dense_materials_get_no_correction(resonant, contrast, is_corrected):
    problem, disk = resonant
    diagonal = np.stack([contrast * np.asarray(disk) / 2] * 2)
    response = jax.device_get(problem.green.coarse).response(diagonal)
    assert response.any(axis=(1, 2)).tolist() == [is_corrected] * 2


def test_a_correction_that_stalls_the_solve_is_dropped():
    random = np.random.default_rng(0)
    matrix, right = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((30, 30), (1, 1, 30)))
    green = (matrix + matrix.T) / 40
    ruinous = jnp.negative  # with it, the preconditioner is zero
    field, _, steps = cocr(lambda j: j @ green, lambda e: e, ruinous, right, right, 1e-10, 90)
    assert rod.error(field, right @ np.linalg.inv(np.eye(30) - green)) < 1e-9
    assert 30 < steps < 90


def test_a_narrow_strip_gets_no_coarse_modes():
    strip = cs.Grid(-0.2, 0.0, 4e-4, (1000, 3))
    assert cs.Problem.from_measurements(rod.experiment(), strip).green.coarse is None


@pytest.mark.long
def test_derivatives_of_a_batch_pass_through_the_coarse_modes(resonant):
    problem, contrast = resonant

    def power(scale):
        return jnp.sum(jnp.abs(cs.simulate(problem, scale * contrast).scattered) ** 2)

    scales = 1 + 1e-5 * np.array([-1, 0, 1])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(power)))(scales))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-4)
