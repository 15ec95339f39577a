"""Gauss-Newton as a method: pure steps, any term, proxes, bounds and parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxccsi as cs
from tests import rod

METHOD = cs.gauss_newton()
COARSE = cs.Grid.square(0.12, 6)


def test_its_steps_find_the_rod_and_carry_the_fields_of_a_forward_solve(problem):
    state = cs.init(problem, METHOD)
    for _ in range(10):
        state, costs = cs.step(problem, METHOD, state)
    contrast = state.fields.contrast
    assert cs.score(contrast, problem.contrast_of(rod.PHANTOM))["error"] < 0.1
    solved = cs.simulate(problem, contrast)
    assert rod.error(state.fields.total_field, solved.total_field) < 2e-3
    expected = cs.terms.data()(problem, solved.fields(contrast))
    assert costs.tolist() == pytest.approx([float(expected)] * 2 + [1], rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["te", "3d"])
def test_vector_fields_under_scan_and_vmap(kind):
    if kind == "te":
        truth, data, grid = rod.PHANTOM, rod.data("te"), rod.GRID
    else:
        ball, (places, ways) = cs.Sphere((0, 0, 0), 0.018, cs.Medium(1.8)), cs.dome(8, 0.15)
        ends = {"transmitter_directions": ways, "receiver_directions": ways}
        data = cs.exact_sphere(ball, cs.experiment([4e9], places, places, **ends))
        truth, grid = cs.Phantom([ball]), cs.Grid.square(0.05, 8, (0, 0, 0))
    problem = cs.Problem.from_measurements(data, grid, material="subcell", precision="single")
    fields, costs = jax.vmap(lambda p: cs.iterate(p, METHOD, 6))(cs.stack([problem] * 2))
    assert costs[0, -1] < 1e-2 * costs[0, 0]
    expected = problem.contrast_of(truth)
    assert fields.contrast[1].real.sum() == pytest.approx(float(expected.real.sum()), rel=0.1)
    # So few dipoles at one frequency fix little more of the ball than that sum.
    assert kind == "3d" or cs.score(fields.contrast[1], expected)["error"] < 0.3


@pytest.mark.long
def test_any_kind_of_term_has_the_minimum_that_scipy_finds():
    problem = cs.Problem.from_measurements(rod.data(), COARSE)
    method = cs.gauss_newton(cs.Bounds((1, 1.9))).without_term("smoothness")
    method = method.with_term(cs.terms.total_variation(0.1), 0.01).with_term(cs.terms.huber_data())
    method = method.with_term(lambda p, f: f.sources, 0.01, residual=True, name="sources")
    method = method.with_term(lambda p, f: jnp.mean(jnp.abs(f.total_field) ** 2), 0.1, name="field")
    method = method.with_term(lambda p, f: 1 + jnp.mean(f.contrast.imag**2), multiplicative=True)

    @jax.jit
    @jax.value_and_grad
    def cost(parts):
        contrast = (parts[:36] + 1j * parts[36:]).reshape(6, 6)
        return method.cost(problem, cs.simulate(problem, contrast).fields(contrast))

    options = {"bounds": [(0, 0.9)] * 36 + [(None, 0)] * 36, "jac": True, "tol": 1e-14}
    best = minimize(lambda parts: jax.device_get(cost(parts)), np.zeros(72), **options).x
    solution = cs.solve(problem, method)
    assert solution.converged and best.max() == 0.9
    assert rod.error(solution.contrast.ravel(), best[:36] + 1j * best[36:]) < 1e-3


@pytest.mark.long
def test_parameters_in_any_units(problem):
    def disk(p):
        distance = jnp.hypot(
            problem.grid.x[:, None] - p["x"], problem.grid.y[None] - p["y_mm"] / 1e3
        )
        share = jax.nn.sigmoid((p["radius"] - distance) / 0.002)
        return share * problem.contrast(p["permittivity"], 0.01)

    start = {"x": 0.0, "y_mm": 0.0, "radius": 0.03, "permittivity": 1.6}
    found = rod.invert(problem, METHOD.with_contrast(disk, start)).parameters
    expected = {"x": 0.01, "y_mm": -15.0, "radius": 0.04, "permittivity": 2.0}
    assert jax.tree.map(float, found) == pytest.approx(expected, rel=0.04)


@pytest.mark.long
def test_the_unrolled_derivative_is_that_of_the_steps():
    problem = cs.Problem.from_measurements(cs.add_noise(rod.data(), 20), COARSE)

    @jax.jit
    @jax.value_and_grad
    def size(weight):
        method = METHOD.with_term(cs.terms.tikhonov(), weight)
        return jnp.sum(cs.iterate(problem, method, 2)[0].contrast.real)

    assert size(0.5)[1] == pytest.approx(float(size(0.5001)[0] - size(0.4999)[0]) / 2e-4, rel=0.03)


@pytest.mark.long
def test_the_classics_in_a_batch_equal_their_runs_alone(problem):
    other = problem.with_scattered(cs.add_noise(problem.scattered, 10))
    for method, count in (
        (cs.back_propagation(), 2),
        (cs.born(), 3),
        (cs.dbim(), 2),
        (cs.som(), 8),
    ):
        batch = jax.vmap(lambda p, m=method, n=count: cs.iterate(p, m, n))(
            cs.stack([problem, other])
        )
        alone = rod.invert(other, method, count)
        assert rod.error(batch[0].contrast[1], alone.contrast) < 0.05, method.name


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*held out")  # there are only three sources
def test_auto_takes_terms_and_proxes_on_the_problems_own_grid(problem, tmp_path):
    is_inside = jnp.asarray(np.hypot(rod.GRID.x[:, None] - 0.01, rod.GRID.y + 0.015) < 0.05)
    known = problem.contrast_of(rod.PHANTOM)

    def run(target, **options):
        method = cs.auto().with_term(
            lambda p, f: f.contrast - target, 1e-2, residual=True, name="mine"
        )
        method = method.with_prox(lambda p, contrast: jnp.where(is_inside, contrast, 0))
        return rod.invert(problem, method, checkpoint=tmp_path / "run.nc", assess=True, **options)

    result = run(known)
    assert not result.contrast[~is_inside].any()
    assert result.error(rod.PHANTOM) < 0.3 * rod.invert(problem, cs.auto()).error(rod.PHANTOM)
    assert np.isnan(result.history["mine"][0]) and np.isfinite(result.history["mine"][-1])
    assert result.assessment.misfit.max() < 0.05
    with pytest.raises(cs.InputError, match="of yours has changed"):
        run(0.9 * known, resume=True)


def test_a_faulty_term_of_auto_is_refused_before_the_search(problem, tmp_path):
    method = cs.auto().with_term(lambda p, f: np.abs(f.contrast).sum())
    with pytest.raises(cs.InputError, match="cannot be traced"):
        rod.invert(problem, method, checkpoint=tmp_path / "run.nc")
    assert not (tmp_path / "run.nc").exists()
