from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxccsi as cs
from jaxccsi.cli import self_checks
from jaxccsi.cost import paper
from jaxccsi.solvers import line_search
from tests import rod

POINT = jnp.array([1 + 2j, 3 - 1j, -0.5 + 0.2j])


def quartic(z):
    return jnp.sum(jnp.abs(z) ** 4)


def quartic_gradient(z):
    return 4 * jnp.abs(z) ** 2 * z


@pytest.mark.parametrize(
    ("options", "cases"),
    [
        ("", 5),
        pytest.param("--polarization te --solver fft --model all", 4, marks=pytest.mark.long),
        pytest.param("--polarization tm --solver fdfd --model total", 1, marks=pytest.mark.long),
        pytest.param("--polarization 3d --model subcell", 1, marks=pytest.mark.long),
    ],
)
def test_check_gradients_passes_for_every_physics_operator_and_model(options, cases, command):
    status, output = command("check-gradients", "--no-solutions", *options.split())
    assert status == 0, output
    assert output.count(" ok\n") == cases * 7


@pytest.mark.long
def test_the_gradients_of_a_dispersive_tank(command):
    status, output = command(
        "check-gradients", "--polarization", "tm", "--solver", "fft", "--model", "tank"
    )
    assert status == 0, output
    assert output.count(" ok\n") == 7


@pytest.mark.long
def test_check_gradients_catches_a_wrong_gradient(command, monkeypatch):
    right = paper.cross_gradient
    monkeypatch.setattr(paper, "cross_gradient", lambda p, f, weight: right(p, f, 1.001 * weight))
    status, output = command(
        "check-gradients", "--polarization", "tm", "--solver", "fft", "--no-solutions"
    )
    assert status == 1
    assert [("FAILED" in line) for line in output.splitlines() if "jax.grad" in line] == [
        True,
        True,
    ]


def test_the_cost_is_the_papers_formula():
    problem, fields = self_checks.random_state("tm", "fft")
    j, e, _, contrast = map(np.asarray, fields)
    y, incident = np.asarray(problem.scattered), np.asarray(problem.incident)
    chi = np.array([contrast.real + 1j * contrast.imag * 2e8 / f for f in (2e8, 3e8)])[
        :, None, None
    ]

    def norms(values):
        return np.array([np.linalg.norm(part) ** 2 for part in np.asarray(values)])

    in_data = (norms(y - problem.radiate(j)) + norms(y - problem.radiate(chi * e))) / norms(y)
    expected = np.sum(in_data + norms(chi * e - j) / norms(chi * incident))
    assert cs.cc_csi().cost(problem, fields) == pytest.approx(expected, rel=1e-12)


@pytest.mark.long
def test_the_multiplicative_factor_enters_gradient_and_steps():
    checks = list(self_checks.run_checks(*self_checks.random_state("tm", "fft"), cs.mr_csi()))
    assert all(checks), [str(check) for check in checks]


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (jnp.conj, "is conjugated"),
        (jnp.negative, "wrong sign"),
        (lambda g: 2 * g, "too large by a factor of 2"),
        (lambda g: g / 2, "too small by a factor of 2"),
        (lambda g: -g.conj() / 2, "conjugated and has the wrong sign and is too small"),
        (lambda g: 3 * g, "constant factor 3"),
        (lambda g: g + 1, "missing term"),
        (lambda g: g * jnp.nan, "not finite"),
    ],
)
def test_the_checker_names_the_slip(slip, words):
    assert cs.check_gradient(quartic, quartic_gradient, POINT)
    check = cs.check_gradient(quartic, lambda z: slip(quartic_gradient(z)), POINT)
    assert not check
    assert words in check.diagnosis


def test_the_taylor_test_catches_what_autodiff_misses():
    def hiding(z):
        return quartic(z) + jax.lax.stop_gradient(jnp.sum(z.real**2))

    diagnosis = cs.check_gradient(hiding, quartic_gradient, POINT).diagnosis
    assert "Taylor" in diagnosis
    assert "hides a dependence" in diagnosis


@pytest.mark.parametrize(
    ("sign", "step", "words"),
    [(1, 3.0, ""), (1, 6.0, "factor of 2"), (1, -3.0, "sign"), (-1, 3.0, "maximum")],
)
def test_the_step_checker(sign, step, words):
    check = cs.check_step(lambda x: sign * (x - 3.0) ** 2, step, 0.0, 1.0)
    assert check.passed == (not words)
    assert words in check.diagnosis


def test_a_transpose_is_no_adjoint():
    assert not cs.check_adjoint(lambda x: 2j * x, POINT, lambda y: 2j * y)


@pytest.mark.parametrize(
    "line",
    [
        lambda t: (t + 40) ** 2,
        lambda t: jnp.cos(t + 0.1),
        lambda t: jnp.sqrt((t - 2) ** 2 + 1e-3),
        lambda t: (1 - t + t**2) / (1 + t**2) + 0.01 * t**2,
    ],
)
def test_line_search_agrees_with_scipy(line):
    step = float(line_search.minimize(line, jnp.array(0.01)))
    downhill = -1e-3 * np.sign(jax.grad(line)(0.0))
    assert step == pytest.approx(
        minimize_scalar(lambda t: float(line(t)), (0, downhill)).x, rel=1e-6
    )


@pytest.mark.parametrize("fallback", [1e-6, 1.0, 1e6])
def test_line_search_finds_a_minimum_from_any_first_trial(fallback):
    def line(t):  # concave at 0, with its minimum at 3
        return jnp.log1p((t - 3) ** 2)

    assert line_search.minimize(line, jnp.array(fallback)) == pytest.approx(3, rel=1e-9)


def test_line_search_does_not_step_where_the_cost_is_undefined():
    step = line_search.minimize(lambda t: -t - jnp.log(1 - t) / 10, jnp.array(1.0))
    assert step == pytest.approx(0.9)


def test_line_search_stays_put_on_a_flat_line():
    assert line_search.minimize(lambda t: 1 + 0 * t, jnp.array(1.0)) == 0


@pytest.mark.long
def test_gradient_through_the_inversion_to_a_weight(problem):
    truth = problem.contrast_of(rod.PHANTOM)

    def loss(weight, iterations=7):
        fields, _ = cs.iterate(
            problem, cs.cc_csi().with_term(cs.terms.tikhonov(), weight), iterations
        )
        return jnp.sum(jnp.abs(fields.contrast - truth) ** 2)

    difference = (loss(0.5 + 1e-5) - loss(0.5 - 1e-5)) / 2e-5
    assert float(jax.grad(loss)(0.5)) == pytest.approx(float(difference), rel=1e-4)

    def scratch(iterations):
        gradient = jax.jit(jax.grad(lambda weight: loss(weight, iterations)))
        return gradient.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    state = 4 * problem.incident.nbytes
    assert scratch(900) < 4 * 900**0.5 * state < 900 * state / 5


def test_single_precision_stays_single_under_x64():
    problem = cs.Problem.from_measurements(rod.data(), rod.GRID, precision="single")
    method = replace(cs.mr_csi().with_term(cs.terms.huber_data()), gradients="autodiff")
    shapes = jax.eval_shape(lambda: cs.iterate(problem, method, 2))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"complex64", "float32"}
