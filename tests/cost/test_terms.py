from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxccsi as cs
from jaxccsi.cli.self_checks import random_state
from jaxccsi.cost.term import is_affine
from jaxccsi.forward.operators import Operator
from jaxccsi.solvers import polak_ribiere
from tests import rod

ITERATIONS = 150


@pytest.fixture(scope="module")
def noisy():
    return cs.Problem.from_measurements(cs.add_noise(rod.data(), 15), rod.GRID)


@pytest.fixture(scope="module")
def plain(noisy):
    return rod.invert(noisy, cs.cc_csi(), ITERATIONS)


def with_term(problem, term, weight=None, **options):
    return rod.invert(problem, cs.cc_csi().with_term(term, weight, **options), ITERATIONS)


def variation(contrast):
    return sum(np.abs(np.diff(contrast, axis=axis)).sum() for axis in (0, 1))


def test_a_plain_function_is_a_term(noisy, plain):
    def smooth(problem, fields):
        return jnp.sum(jnp.abs(jnp.diff(fields.contrast, axis=0)) ** 2)

    result = with_term(noisy, smooth, 3e-2)
    assert result.history["smooth"][-1] == pytest.approx(float(smooth(noisy, result.fields)))
    assert smooth(noisy, result.fields) < 0.5 * smooth(noisy, plain.fields)


@pytest.mark.long
def test_tikhonov_shrinks(noisy, plain):
    assert np.linalg.norm(
        with_term(noisy, cs.terms.tikhonov(), 5.0).contrast
    ) < 0.8 * np.linalg.norm(plain.contrast)


@pytest.mark.parametrize(
    ("term", "weight"), [(cs.terms.total_variation(), 0.4), (cs.terms.multiplicative_tv(), 1.0)]
)
@pytest.mark.long
def test_total_variation_flattens_and_helps(noisy, plain, term, weight):
    result = with_term(noisy, term, weight)
    edges = variation(noisy.contrast_of(rod.PHANTOM))
    assert variation(result.contrast) - edges < 0.5 * (variation(plain.contrast) - edges)
    assert result.error(rod.PHANTOM) < plain.error(rod.PHANTOM)


@pytest.mark.long
def test_a_prior_pulls_towards_itself(noisy, plain):
    prior = noisy.contrast_of(cs.Phantom([cs.Rectangle((0, 0), (0.08, 0.08), cs.Medium(2.0))]))
    result = with_term(noisy, cs.terms.prior(prior), 10.0)
    assert rod.error(result.contrast, prior) < 0.5 * rod.error(plain.contrast, prior)


@pytest.mark.long
def test_a_support_mask_clears_the_outside(noisy, plain):
    inside = np.hypot(rod.GRID.x[:, None], rod.GRID.y[None]) < 0.065
    result = with_term(noisy, cs.terms.support(inside), 100.0)
    assert np.linalg.norm(result.contrast[~inside]) < 0.2 * np.linalg.norm(plain.contrast[~inside])


@pytest.mark.long
def test_huber_withstands_outliers(problem):
    outliers = np.random.default_rng(0).random(problem.mask.shape) < 0.04
    spoiled = problem.with_scattered(
        problem.scattered + 2 * np.abs(problem.scattered).max() * outliers
    )
    robust = cs.csi().with_term(cs.terms.huber_data(), 5.0).without_term("data")
    errors = [rod.invert(spoiled, method, 300).error(rod.PHANTOM) for method in (robust, cs.csi())]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.long
def test_a_rewritten_built_in_term_gives_the_same_iterates(problem):
    own = cs.cc_csi().without_term("cross")
    own = own.with_term(
        cs.terms.cross_error, residual=True, relative_to=lambda problem, _: problem.scattered
    )
    assert rod.error(*(rod.invert(problem, m, 15).contrast for m in (own, cs.cc_csi()))) < 1e-8


def test_weight_zero_removes_a_term(problem):
    methods = cs.cc_csi().with_weight("cross", 0), cs.cc_csi().without_term("cross")
    assert rod.error(*(rod.invert(problem, method, 10).contrast for method in methods)) < 1e-10


def test_csi_heeds_a_term_in_the_contrast(problem):
    result = rod.invert(problem, cs.csi().with_term(cs.terms.tikhonov(), 1e4), 20)
    assert np.abs(result.contrast).max() < 0.1


def test_frozen_values_stay_out_of_the_gradient():
    problem, fields = random_state("tm", "fft")
    term = cs.Term(
        lambda p, f, before: jnp.sum(before * f.contrast.real), frozen=lambda p, f: f.contrast.real
    )
    gradient = cs.Method((term,)).frozen_at(problem, fields).contrast_gradient()
    np.testing.assert_allclose(gradient, fields.contrast.real)


@pytest.mark.parametrize(
    ("function", "residual", "per_source"),
    [
        (lambda p, f: jnp.diff(f.total_field + 3 * f.sources, axis=3), True, True),
        (lambda p, f: f.sources - f.sources[:, ::-1], True, False),
        (lambda p, f: jnp.sum(jnp.abs(f.total_field) ** 3), False, False),
    ],
)
def test_the_step_in_j_minimizes_with_any_term(function, residual, per_source):
    problem, fields = random_state("tm", "fft")

    def cost(fields, at=fields):
        return (
            cs.cc_csi().with_term(function, 0.1, residual=residual).frozen_at(problem, at)(fields)
        )

    @jax.jit
    def step(fields):
        frozen = cs.cc_csi().with_term(function, 0.1, residual=residual).frozen_at(problem, fields)
        gradient = frozen.source_gradient()
        return gradient, cs.source_step(frozen, gradient)

    in_sources = jax.jit(lambda sources: cost(problem.fields(sources, fields.contrast)))
    gradient, steps = step(fields)
    assert cs.check_gradient(in_sources, gradient, fields.sources)
    line = (steps, gradient) if per_source else (1.0, steps[..., None, None, None] * gradient)
    assert cs.check_step(in_sources, line[0], fields.sources, line[1])


def test_any_number_of_terms_costs_two_solves(problem):
    calls = []

    class Counting(Operator):
        def __call__(self, values):
            calls.append("G")
            return values

        def adjoint(self, values):
            calls.append("adjoint")
            return values

    method = (
        cs.cc_csi()
        .with_term(cs.terms.huber_data())
        .with_term(lambda p, f: f.total_field, residual=True)
    )
    state = jax.eval_shape(polak_ribiere.init, problem, method)
    jax.eval_shape(polak_ribiere.step, replace(problem, green=Counting()), method, state)
    assert calls == ["adjoint", "G"]


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda x: 2 * jnp.diff(x) + 1, True),
        (lambda x: x * x, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
    ],
)
def test_affine_functions_are_recognized(function, affine):
    assert is_affine(function, jnp.ones(3)) == affine


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, f: f.contrast.sum(), "returns a complex number"),
        (lambda p, f: jnp.abs(f.contrast), r"returns an array of shape \(20, 20\)"),
        (lambda p, f: None, "returns NoneType"),
    ],
)
def test_a_term_of_the_wrong_type_is_explained(problem, function, message):
    with pytest.raises(cs.InputError, match=message):
        with_term(problem, function)


def test_a_non_finite_value_stops_the_run(problem):
    with pytest.raises(cs.SolverError, match=r"iteration 1, in: .*broken"):
        with_term(problem, lambda p, f: jnp.log(-1 - f.contrast.real.sum()), name="broken")


def test_mistakes_in_composing_a_method():
    with pytest.raises(cs.InputError, match="data, state, cross"):
        cs.cc_csi().without_term("tv")
    with pytest.raises(cs.InputError, match="at least 0"):
        cs.cc_csi().with_weight("data", -1)
    with pytest.raises(cs.InputError, match="share a name"):
        cs.cc_csi().with_term(cs.terms.tikhonov(), name="data")


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
def test_optax_minimizes_the_same_cost_within_bounds(problem, optimizer):
    method = cs.cc_csi(cs.Bounds(permittivity=(1.0, 1.9)))
    result = cs.minimize(problem, optimizer, method, 300, assess=False, progress=False)
    assert result.cost[-1] < 0.02 * result.cost[0]
    assert result.error(rod.PHANTOM) < 0.45
    assert 1 <= result.permittivity.min() < result.permittivity.max() <= 1.9 + 1e-12
    assert result.conductivity.min() >= 0


@pytest.mark.long
def test_a_parametrized_cylinder_from_measured_data(reference_data):
    data = cs.read(reference_data / "fresnel/dielTM_dec8f.txt").select(
        [2e9, 5e9, 8e9], range(0, 36, 4)
    )
    problem = cs.Problem.from_measurements(data, cs.Grid.square(0.1, 40))
    x, y = 100 * problem.grid.x[:, None], 100 * problem.grid.y[None]

    def cylinder(p):  # lengths in cm
        inside = jax.nn.sigmoid((p["radius"] - jnp.hypot(x - p["x"], y - p["y"])) / 0.06)
        return problem.contrast(1 + (p["permittivity"] - 1) * inside)

    start = {"x": 0.0, "y": 0.0, "radius": 2.0, "permittivity": 1.5}
    options = {
        "contrast": cylinder,
        "parameters": start,
        "eliminate_sources": True,
        "progress": False,
    }
    found = jax.tree.map(
        float, cs.minimize(problem, optax.lbfgs(), iterations=30, **options).parameters
    )
    assert (found["x"], found["y"]) == pytest.approx((0.1, 2.6), abs=0.3)
    assert found["radius"] == pytest.approx(1.5, abs=0.15)
    assert found["permittivity"] == pytest.approx(3.0, abs=0.3)
