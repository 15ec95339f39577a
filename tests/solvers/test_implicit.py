"""The derivatives of ``solve``, against finite differences of the converged image."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from tests import rod

pytestmark = pytest.mark.long
GRID = cs.Grid.square(0.13, 8)


@pytest.fixture(scope="module")
def small():
    return cs.Problem.from_measurements(cs.add_noise(rod.data(), 26), GRID)


def loss_of(problem, name, has_prox):
    """Of the data, an antenna, a weight, a term's array, a bound and a prox's strength."""
    change = cs.add_noise(problem.scattered, 20, 1) - problem.scattered
    truth, instrument = problem.contrast_of(rod.PHANTOM), problem.instrument

    def loss(x, **options):
        moved = instrument._replace(receivers=instrument.receivers.at[9, 0].add(0.02 * x[1]))
        changed = problem.with_instrument(moved).with_scattered(problem.scattered + x[0] * change)
        method = getattr(cs, name)(cs.Bounds((1, 1.8 + 0.1 * x[4])))
        method = method.with_term(cs.terms.total_variation(0.05), 0.01 * (1 + x[2]))
        method = method.with_term(lambda p, f: f.contrast - x[3] * truth, 1e-4, residual=True)
        if has_prox:
            method = method.with_prox(lambda p, c: c + 0.02 * (1 + x[5]) * (c.mean() - c))
        solution = cs.solve(changed, method, tolerance=1e-8, **options)
        return jnp.sum(jnp.abs(solution.contrast - truth) ** 2), solution

    return loss


@pytest.mark.parametrize(
    ("name", "has_prox"),
    [
        ("gauss_newton", True),
        ("cc_csi", False),
        pytest.param("gauss_newton", False, marks=pytest.mark.long),
        pytest.param("cc_csi", True, marks=pytest.mark.long),
        pytest.param("mr_csi", False, marks=pytest.mark.long),
    ],
)
def test_gradients_agree_with_finite_differences(small, name, has_prox):
    loss = loss_of(small, name, has_prox)
    evaluate = jax.jit(jax.value_and_grad(lambda x, most: loss(x, max_steps=most), has_aux=True))
    (_, solution), gradient = evaluate(jnp.zeros(6), 50_000)
    assert solution.converged
    assert has_prox or {0.0, 0.8} <= set(np.round(solution.contrast.real, 9).ravel().tolist())
    for index, step in enumerate(1e-4 * np.eye(6)[: 5 + has_prox]):
        after, before = (evaluate(sign * step, 50_000)[0][0] for sign in (1, -1))
        assert gradient[index] == pytest.approx(float(after - before) / 2e-4, rel=0.01, abs=1e-7), (
            index
        )

    (_, solution), gradient = evaluate(jnp.zeros(6), 2)
    assert not solution.converged and solution.steps == 2
    assert np.isfinite(solution.contrast).all() and np.isnan(gradient[:4]).all()


def test_the_gradient_of_a_batch_can_be_traced(small):
    """``docs/recipes/learned-regularizer.md`` runs one."""

    def size(weight):
        method = cs.csi().with_term(cs.terms.tikhonov(), weight)
        return jax.vmap(lambda p: cs.solve(p, method).contrast)(cs.stack([small] * 2)).real.sum()

    assert jax.eval_shape(jax.grad(size), 0.1).shape == ()


def test_an_adjoint_that_does_not_converge_gives_nan(monkeypatch):
    from jaxccsi.solvers import implicit

    matrix = np.diag(np.geomspace(1, 1e4, 30)) + np.eye(30, k=1)
    products = [lambda v, m=m: jnp.asarray(m) @ v for m in (matrix, matrix.T)]
    right, wanted = jnp.ones(30), jnp.array(True)
    found = implicit._biconjugate_gradients(*products, right, wanted)
    assert rod.error(found, np.linalg.solve(matrix, right)) < 1e-4
    monkeypatch.setattr(implicit, "MOST_LINEAR_STEPS", 5)
    assert np.isnan(implicit._biconjugate_gradients(*products, right, wanted)).all()


def test_what_has_no_derivative_says_what_to_use(small):
    def size(weight, method):
        return cs.solve(small, method.with_term(cs.terms.tikhonov(), weight)).contrast.real.sum()

    def on_host(problem, contrast):
        return jax.pure_callback(np.asarray, contrast, contrast)

    def echo(shift):
        instrument = small.instrument
        moved = small.with_instrument(instrument._replace(receivers=instrument.receivers + shift))
        return jnp.abs(moved.radiate(moved.incident)).sum()

    with pytest.raises(cs.InputError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(lambda weight: size(weight, cs.csi()))), 0.1)
    with pytest.raises(cs.InputError, match="calls the host"):
        jax.eval_shape(jax.grad(lambda weight: size(weight, cs.csi().with_prox(on_host))), 0.1)
    with pytest.raises(cs.InputError, match=r"second derivative in an antenna.*jax.jacfwd"):
        jax.eval_shape(jax.hessian(echo), 0.0)
