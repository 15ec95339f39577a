"""One method has one sequence of iterates, and ``converged`` means a stationary point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from tests import rod

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def noisy():
    return cs.Problem.from_measurements(cs.add_noise(rod.data(), 26), cs.Grid.square(0.13, 12))


@pytest.mark.parametrize(("method", "count"), [(cs.gauss_newton(), 3), (cs.dbim(noise=0.06), 30)])
def test_every_driver_gets_the_same_iterates(noisy, method, count):
    result = rod.invert(noisy, method, count)
    images = cs.iterate(noisy, method, count)[0], cs.solve(noisy, method, max_steps=count)
    assert max(rod.error(image.contrast, result.contrast) for image in images) < 1e-6
    assert (len(result.cost) < count) == (method.name == "dbim")


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
def test_a_name_decides_nothing(noisy):
    stages = [cs.stages.GaussNewton(3)]
    named, other = (
        rod.invert(noisy, cs.stages.Pipeline(stages, name), assess=True) for name in ("auto", "own")
    )
    assert named.assessment.evidence == other.assessment.evidence


def slopes(fields):
    return (
        jnp.abs(jnp.diff(fields.contrast, axis=0)[:, 1:]) ** 2
        + jnp.abs(jnp.diff(fields.contrast, axis=1)[1:]) ** 2
    )


def test_a_kink_is_no_convergence_and_its_term_is_named(noisy):
    def kinked(problem, fields):
        return sum(jnp.abs(jnp.diff(fields.contrast, axis=axis)).mean() for axis in (0, 1))

    method = cs.gauss_newton().without_term("smoothness").with_term(kinked, 0.3)
    with pytest.warns(cs.QualityWarning, match="'kinked' has a kink"):
        assert not cs.solve(noisy, method, max_steps=20).converged
    with pytest.warns(cs.QualityWarning, match="'kinked' has a kink"):
        assert rod.invert(noisy, method).stop_cause is not cs.Cause.CONVERGED
    rounded = cs.gauss_newton().with_term(lambda p, f: jnp.sqrt(slopes(f) + 1e-4).mean(), 0.3)
    assert not cs.solve(noisy, rounded, max_steps=2).converged  # and it gets no warning


def test_a_term_without_a_gradient_at_zero_is_named(noisy):
    method = cs.gauss_newton().with_term(lambda p, f: jnp.sqrt(slopes(f)).mean(), name="root")
    for run in (cs.solve, rod.invert):
        with pytest.raises(cs.SolverError, match="'root' or its gradient is not finite"):
            run(noisy, method)


def test_mr_csi_converges_and_its_misfit_is_that_of_a_forward_solve(noisy):
    solution = cs.solve(noisy, cs.mr_csi())
    errors = cs.simulate(noisy, solution.contrast).scattered - noisy.scattered
    levels = np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(noisy.scattered, axis=(1, 2))
    assert solution.converged and solution.misfit == pytest.approx(
        np.sqrt(np.mean(levels**2)), 0.02
    )


def test_the_noise_gives_a_prior_that_converges(noisy):
    truth = noisy.contrast_of(rod.PHANTOM)
    plain, adapted = (
        cs.solve(noisy, cs.gauss_newton(noise=n), tolerance=1e-3) for n in (None, 0.05)
    )
    assert adapted.converged and rod.error(adapted.contrast, truth) < 0.2
    assert rod.error(adapted.contrast, plain.contrast) > 0.01


def test_a_method_that_stops_early_has_no_implicit_derivative(noisy):
    def size(regularization):
        return cs.solve(noisy, cs.dbim(regularization=regularization)).contrast.real.sum()

    for gradient in (jax.grad(size), lambda x: jax.eval_shape(jax.grad(size), x)):
        with pytest.raises(cs.InputError, match=r"stops early.*iterate"):
            gradient(0.1)


def test_a_solution_that_the_loss_ignores_adds_nothing_to_the_gradient(noisy):
    def loss(weight, most):
        method = cs.gauss_newton().with_term(cs.terms.tikhonov(), weight)
        solution = cs.solve(noisy, method, tolerance=1e-9, max_steps=most)
        return jnp.where(solution.converged, jnp.sum(solution.contrast.real**2), 0)

    assert jax.grad(loss)(0.1, 1) == 0
    difference = (loss(0.101, 100) - loss(0.099, 100)) / 0.002
    assert jax.grad(loss)(0.1, 100) == pytest.approx(float(difference), rel=0.02)
