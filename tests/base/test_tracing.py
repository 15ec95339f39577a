"""A user's function is known by what it computes."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxccsi as cs
from jaxccsi.base.tracing import Traced, fingerprint
from jaxccsi.solvers import polak_ribiere
from tests import rod


def pull(problem, fields, target):
    return jnp.mean(jnp.abs(fields.contrast - target) ** 2)


class Pull(eqx.Module):
    target: jax.Array

    def __call__(self, problem, fields):
        return pull(problem, fields, self.target)


TARGET = 0.0
POINT = jnp.arange(3.0)


def pull_to_the_global(problem, fields):
    return pull(problem, fields, TARGET)


def pulling(term):
    """So strongly that the image must be the target."""
    return cs.csi().with_term(term, 1e6, name="pull")


def traced(function):
    return Traced.of(function, POINT, subject="It")


def scaled_gradient(factor):
    @jax.custom_vjp
    def identity(x):
        return x

    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
    return identity


def scaled_tangent(factor):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, *_: tangent * np.full(3, factor))
    return identity


@pytest.mark.quick
@pytest.mark.parametrize(
    "make",
    [
        lambda a: lambda x: x * (1 + 1e-13 * a),
        lambda a: lambda x: x ** int(a),
        lambda a: lambda x: jax.jit(lambda y: y * np.full(3, a))(x),
        lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: jax.nn.relu(a * x)),
        lambda a: lambda x: jax.lax.fori_loop(0, int(a), lambda _, y: jnp.sin(y), x),
        lambda a: lambda x: (x, f"mode {a}"),
        scaled_gradient,
        scaled_tangent,
    ],
)
def test_functions_are_equal_exactly_if_they_compute_the_same(make):
    first, again, other = (traced(make(a)) for a in (2.0, 2.0, 3.0))
    assert first.graph == again.graph != other.graph
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)
    np.testing.assert_array_equal(first(POINT)[0], make(2.0)(POINT)[0])


@pytest.mark.quick
def test_arrays_become_arguments():
    first, other = (traced(lambda x, a=a: x * a) for a in (np.ones(3), POINT))
    assert first.graph == other.graph and fingerprint(first) != fingerprint(other)
    np.testing.assert_array_equal(jax.jit(lambda f: f(POINT))(other), POINT**2)


def test_calls_to_the_host_are_equal_only_if_they_call_the_same():
    def calling(function):
        return traced(lambda x: jax.pure_callback(function, x, x)).graph

    double, triple = (lambda x, a=a: a * x for a in (2, 3))
    assert calling(double) == calling(double) != calling(triple)


@pytest.mark.parametrize("is_module", [False, True])
def test_a_term_follows_its_arrays_without_recompiling(problem, is_module, monkeypatch):
    method, compiled = pulling(pull_to_the_global), set()
    for target in (0.5, 3.0):
        monkeypatch.setitem(globals(), "TARGET", jnp.full(rod.GRID.shape, target, float))
        result = rod.invert(problem, pulling(Pull(TARGET)) if is_module else method, 5)
        assert result.contrast == pytest.approx(target, abs=1e-2)
        compiled.add(polak_ribiere.advance_briefly.tuned._cache_size())
    assert len(compiled) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    "run",
    [
        lambda problem, method: rod.invert(problem, method, 1).fields,
        lambda problem, method: cs.iterate(problem, method, 1)[0],
        lambda problem, method: jax.jit(cs.step)(problem, method, cs.init(problem, method))[0][0],
    ],
    ids=["invert", "iterate", "step under jit"],
)
def test_a_prox_follows_its_enclosing_variable(problem, run):
    def constant(problem, contrast):
        return jnp.full_like(contrast, target)

    for target in (0.5, 3.0):
        assert np.all(run(problem, cs.csi().with_prox(constant)).contrast == target)


def test_every_function_of_a_term_is_traced(problem):
    def digest(**options):
        term = cs.Term(lambda problem, fields, *_: fields.received, residual=True, **options)
        return fingerprint(term.traced(problem))

    for make in (
        lambda a: {"relative_to": lambda problem, _: a * problem.scattered},
        lambda a: {"frozen": lambda *_: a},
        lambda a: {"by_hand": cs.ByHand(lambda _, f, w: cs.Gradient(received=a * f.received))},
    ):
        assert digest(**make(2.0)) == digest(**make(2.0)) != digest(**make(3.0))


def test_an_operator_follows_its_enclosing_variable(problem):
    class Amplified(cs.Operator):
        ideal: cs.Operator

        def __call__(self, values):
            return gain * self.ideal(values)

        def adjoint(self, values):
            return gain * self.ideal.adjoint(values)

    radiate = jax.jit(lambda problem: problem.radiate(problem.incident))
    for gain in (1.0, 2.0):
        own = problem.with_operators(receivers=Amplified(problem.receivers))
        assert rod.error(radiate(own), gain * radiate(problem)) < 1e-12


def test_a_checkpoint_resumes_only_under_the_same_functions(problem, tmp_path):
    def run(target, iterations, **options):
        term = functools.partial(pull, target=jnp.full(rod.GRID.shape, target, float))
        return rod.invert(problem, pulling(term), iterations, **options)

    run(1.0, 2, checkpoint=(path := tmp_path / "run.nc"))
    stored = path.read_bytes()
    with pytest.raises(cs.InputError, match="has changed"):
        run(2.0, 4, checkpoint=path, resume=True)
    assert path.read_bytes() == stored
    assert rod.error(run(1.0, 4, checkpoint=path, resume=True).cost, run(1.0, 4).cost) < 1e-9
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.warns(cs.QualityWarning, match="cannot tell"),
    ):
        patch.setattr("jaxccsi.run.resuming.VERSIONS", "later ones")
        run(2.0, 5, checkpoint=path, resume=True)


def test_a_checkpoint_knows_the_keywords_of_a_stage(problem, tmp_path):
    def filled(estimate, run, value):
        return estimate.with_contrast(np.full(rod.GRID.shape, value))

    def run(value, **options):
        stages = [cs.stages.ContrastSource(iterations=2), functools.partial(filled, value=value)]
        rod.invert(problem, cs.stages.Pipeline(stages), checkpoint=tmp_path / "run.nc", **options)

    run(1.0)
    run(1.0, resume=True)
    with pytest.raises(cs.InputError, match=r'was .*"value": 1.0.*is now .*"value": 2.0'):
        run(2.0, resume=True)


@pytest.mark.long
def test_a_checkpoint_knows_an_optimizers_settings(problem, tmp_path):
    def run(rate, **options):
        options |= {"checkpoint": tmp_path / "run.nc", "progress": False, "assess": False}
        cs.minimize(problem, optax.adam(rate), cs.csi(), 2, **options)

    run(0.01)
    run(0.01, resume=True)
    with pytest.raises(cs.InputError, match="has changed"):
        run(0.02, resume=True)


def test_csi_keeps_its_formula_only_for_the_papers_state_term(problem):
    def closed(method):
        fields = jax.tree.map(jnp.ones_like, problem.shapes)
        traced = method.traced(problem)
        return polak_ribiere._has_closed_form(traced, traced.frozen_at(problem, fields))

    assert closed(cs.csi())
    assert not closed(cs.csi().without_term("state").with_term(pull_to_the_global, name="state"))


def test_methods_pickle_and_stack(problem):
    method = pulling(pull_to_the_global).with_term(Pull(jnp.ones(rod.GRID.shape)))
    fields = jax.tree.map(jnp.ones_like, problem.shapes)
    assert pickle.loads(pickle.dumps(method)).cost(problem, fields) == method.cost(problem, fields)
    methods = (cs.csi().with_term(pull_to_the_global, weight) for weight in (1.0, 2.0))
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *methods)
    assert np.diff(jax.vmap(lambda own: own.cost(problem, fields))(stacked)) == pytest.approx(1)


def test_numpy_in_a_term_is_explained(problem):
    with pytest.raises(cs.InputError, match=r"'pull' cannot be traced.*jax\.numpy"):
        rod.invert(problem, pulling(lambda problem, fields: np.abs(np.array(fields.contrast))), 1)
