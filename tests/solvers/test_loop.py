"""init, step and iterate, and what a researcher can put into them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxccsi as cs
from jaxccsi.cli.self_checks import random_state
from tests import rod, tank

FREE = cs.Bounds((-np.inf, np.inf), (-np.inf, np.inf))


def stepped(problem, method, count, start=None, between=lambda state: state):
    state, records = cs.init(problem, method, start), []
    for _ in range(count):
        state, costs = cs.step(problem, method, state)
        state = between(state)
        records.append(costs)
    return state, np.array(records)


@pytest.mark.long
def test_steps_are_the_iterations_of_invert_from_any_start(problem):
    method, start = cs.cc_csi(), 0.5 * problem.contrast_of(rod.PHANTOM)
    for own in (None, start):
        state, costs = stepped(problem, method, 3, own)
        result = rod.invert(problem, method, 3, initial=own)
        assert rod.error(state.fields.contrast, result.contrast) < 1e-9
        np.testing.assert_allclose(costs.T, [result.cost, *result.history.values()], rtol=1e-8)


def test_a_start_gets_consistent_fields(problem):
    truth = problem.contrast_of(rod.PHANTOM)
    fields = cs.init(problem, cs.cc_csi(), truth).fields
    assert cs.terms.state()(problem, fields) < 1e-15 and cs.terms.data()(problem, fields) < 0.01
    stale = fields._replace(total_field=0 * fields.total_field)
    assert rod.error(cs.init(problem, cs.cc_csi(), stale).fields[1], fields.total_field) < 1e-12


@pytest.mark.long
def test_a_prox_acts_after_each_update_and_before_the_bounds(problem):
    def shifted(problem, contrast):
        return 0.9 * contrast - 0.05

    def by_hand(state):
        contrast = cs.Bounds().clip(problem, shifted(problem, state.fields.contrast))
        return state._replace(fields=state.fields._replace(contrast=contrast))

    expected = cs.init(problem, cs.cc_csi())
    for _ in range(4):
        expected = by_hand(cs.step(problem, cs.cc_csi(FREE), expected)[0])
    method = cs.cc_csi().with_prox(lambda _, c: 0.9 * c).with_prox(lambda _, c: c - 0.05)
    found = rod.invert(problem, method, 4).contrast
    assert rod.error(found, expected.fields.contrast) < 1e-9 and found.real.min() == 0


@pytest.mark.long
def test_observe_and_a_monitor_see_each_iteration(problem):
    def observe(problem, fields):
        return {"peak": fields.contrast.real.max(), "image": fields.contrast}

    start = 0.5 * problem.contrast_of(rod.PHANTOM)
    fields, costs, seen = cs.iterate(problem, cs.cc_csi(), 7, start=start, observe=observe)
    assert seen["image"].shape == (7, 20, 20) and np.all(seen["image"][-1] == fields.contrast)
    for every in (1, 3):
        options = {"monitor": lambda image: image.permittivity.max() - 1, "monitor_every": every}
        result = rod.invert(problem, cs.cc_csi(), 7, initial=start, **options)
        asked = (np.arange(1, 8) % every == 0) | (np.arange(7) == 6)
        np.testing.assert_allclose(result.history["monitor"], np.where(asked, seen["peak"], np.nan))
        np.testing.assert_allclose(costs, result.cost)


def field_gradient(problem, fields, weight):
    return cs.Gradient(total_field=2 * weight * fields.total_field)


def field_curvature(problem, fields, direction):
    return jnp.sum(jnp.abs(direction.total_field) ** 2, axis=(2, 3, 4))


@pytest.mark.long
@pytest.mark.parametrize(
    ("by_hand", "passes"),
    [
        (cs.ByHand(field_gradient, field_curvature), [True, True]),
        (cs.ByHand(field_gradient), [True, True]),
        (cs.ByHand(field_gradient, lambda *a: 2 * field_curvature(*a)), [True, False]),
        (cs.ByHand(lambda p, f, w: field_gradient(p, f, 2 * w), field_curvature), [False, False]),
    ],
)
def test_a_hand_derived_term_is_checked_as_the_papers_are(by_hand, passes):
    problem, fields = random_state("tm", "fft")
    term = cs.Term(lambda _, f: jnp.sum(jnp.abs(f.total_field) ** 2), 0.3, by_hand=by_hand)
    cost = cs.cc_csi().with_term(term).frozen_at(problem, fields)
    gradient, in_sources = jax.jit(cost.source_gradient)(), jax.jit(cost.in_sources)
    step = jax.jit(lambda: cs.source_step(cost, gradient))()
    checks = (
        cs.check_gradient(in_sources, gradient, fields.sources),
        cs.check_step(in_sources, step, fields.sources, gradient),
    )
    assert list(map(bool, checks)) == passes


@pytest.mark.long
def test_a_hand_derived_term_gives_the_iterates_of_autodiff(problem):
    def gradient(problem, fields, weight, anchor):
        return cs.Gradient(contrast=2 * weight * (fields.contrast - anchor))

    options = {"residual": True, "frozen": lambda _, fields: 0.5 * fields.contrast}
    images = [
        rod.invert(problem, cs.cc_csi().with_term(term, 0.01), 6).contrast
        for own in (None, cs.ByHand(gradient))
        if (term := cs.Term(lambda _, f, anchor: f.contrast - anchor, by_hand=own, **options))
    ]
    assert rod.error(*images) < 1e-9


@pytest.mark.long
def test_cells_as_parameters_give_the_papers_iterates_in_any_unit(problem):
    start = cs.init(problem, cs.cc_csi(FREE)).fields.contrast
    units = 10.0 ** np.random.default_rng(0).uniform(-3, 3, start.shape)
    method = cs.cc_csi(FREE).with_contrast(lambda cells: units * cells, start / units)
    found, expected = (rod.invert(problem, own, 6) for own in (method, cs.cc_csi(FREE)))
    assert rod.error(found.contrast, expected.contrast) < 1e-7
    assert rod.error(units * found.parameters, expected.contrast) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_disk_in_si_units_is_found_and_resumed(precision, tmp_path):
    problem = cs.Problem.from_measurements(rod.data(), rod.GRID, precision=precision)

    def disk(p):
        distance = jnp.hypot(rod.GRID.x[:, None] - p["x"], rod.GRID.y[None] - p["y"])
        inside = jax.nn.sigmoid((p["radius"] - distance) / 0.002)
        return problem.contrast(1 + (p["permittivity"] - 1) * inside, p["conductivity"] * inside)

    start = {"x": 0, "y": 0, "radius": 0.03, "permittivity": 1.5, "conductivity": 0.001}
    method, path = cs.cc_csi().with_contrast(disk, start), tmp_path / "run.nc"
    rod.invert(problem, method, 20, checkpoint=path)
    found = rod.invert(problem, method, 150, checkpoint=path, resume=True).parameters
    assert found == rod.invert(problem, method, 150).parameters
    assert (found["x"], found["y"], found["radius"]) == pytest.approx(
        (0.01, -0.015, 0.04), abs=1e-3
    )
    assert (found["permittivity"], found["conductivity"]) == pytest.approx((2, 0.01), rel=0.1)


def with_numbers(numbers):
    low, high, loss, smoothing, threshold, beta, shrinking, weight = numbers
    method = cs.cie(cs.Bounds((low, high), (0.0, loss)), beta)
    method = method.with_term(cs.terms.total_variation(smoothing), weight)
    method = method.with_term(cs.terms.huber_data(threshold))
    return method.with_prox(lambda problem, contrast: shrinking * contrast)


@pytest.mark.long
def test_grad_and_vmap_reach_every_number_of_a_method(problem):
    def loss(numbers):
        fields, _ = cs.iterate(problem, with_numbers(numbers), 3)
        return jnp.sum(jnp.abs(fields.contrast - problem.contrast_of(rod.PHANTOM)) ** 2)

    numbers = jnp.array([1.02, 1.3, 0.004, 0.05, 0.1, 2.0, 0.95, 0.1])
    shifts = 1e-6 * jnp.diag(numbers)
    after, before = jax.vmap(loss)(numbers[None] + jnp.vstack([shifts, -shifts])).reshape(2, -1)
    assert np.all(after != before)
    np.testing.assert_allclose(jax.grad(loss)(numbers), (after - before) / (2e-6 * numbers), 1e-4)


def through(name, problem):
    """A real number that depends on another, by way of one of the solvers."""
    truth = problem.contrast_of(rod.PHANTOM)

    def scanned(scale):
        method = cs.csi(cs.Bounds((1.0, 1 + 0.5 * scale)))
        state = cs.init(problem, method)
        return jax.lax.scan(lambda own, _: cs.step(problem, method, own), state, length=2)[1]

    function = {
        "simulate": lambda scale: cs.simulate(problem, scale * truth).scattered,
        "linearize": lambda scale: cs.linearize(problem, scale * truth)(truth),
        "iterate": lambda scale: cs.iterate(problem, cs.csi(), 2, start=scale * truth)[1],
        "step": scanned,
    }[name]
    return lambda scale: jnp.sum(jnp.abs(function(scale)) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["fft", "fdfd"])
@pytest.mark.parametrize(
    "name",
    [
        "simulate",
        "iterate",
        *(n for n in ("step", "linearize")),
    ],
)
def test_the_table_of_transformations(name, solver):
    function = through(name, cs.Problem.from_measurements(rod.data(), rod.GRID, solver=solver))
    after, before = jax.jit(jax.vmap(function))(jnp.array([0.7 + 1e-4, 0.7 - 1e-4]))
    slope = pytest.approx(float(after - before) / 2e-4, rel=1e-4)
    assert jax.grad(function)(0.7) == slope
    if solver == "fft":
        assert jax.jvp(function, (0.7,), (1.0,))[1] == slope
    else:
        with pytest.raises(TypeError, match="forward-mode"):
            jax.jvp(function, (0.7,), (1.0,))


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (
            lambda p, x: rod.invert(p.with_scattered(x * p.scattered), cs.csi(), 1),
            "Use solve, iterate",
        ),
        (lambda p, x: rod.invert(p, cs.csi(cs.Bounds((1.0, 2 * x))), 1), "Use solve, iterate"),
        (
            lambda p, x: rod.invert(p, cs.csi().with_prox(lambda _, c: x * c), 1),
            "Use solve, iterate",
        ),
        (lambda p, x: rod.invert(p, cs.auto(cs.Bounds((1.0, 2 * x)))), "Use solve, iterate"),
        (
            lambda p, x: cs.minimize(p, optax.sgd(x), iterations=1, noise=x / 9),
            "Use solve, iterate",
        ),
        (lambda p, x: cs.experiment([1e9], cs.ring(3, x), cs.ring(3, 2.0)), "with_instrument"),
        (
            lambda p, x: p.contrast_of(cs.Phantom([cs.Disk((0, 0), x, cs.Medium(2))])),
            "problem.contrast",
        ),
        (lambda p, x: p.image(x * p.contrast(2.0)), "outside"),
        (lambda p, x: cs.add_noise(rod.data(), 20 * x), "an array"),
    ],
)
def test_what_cannot_be_traced_names_what_to_use(problem, function, remedy, transform):
    with pytest.raises(cs.InputError, match=f"cannot be traced.*{remedy}"):
        transform(lambda x: function(problem, x))(jnp.array(1.0))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: cs.iterate(p, cs.auto(), 3), "only invert"),
        (lambda p: cs.init(rod.data(), cs.csi()), "from_measurements"),
        (lambda p: jax.jit(lambda n: cs.iterate(p, cs.csi(), n))(3), "fori_loop"),
        (lambda p: cs.init(p, cs.csi(), np.ones((3, 3))), r"\(20, 20\)"),
        (lambda p: cs.step(p, cs.csi(), p.shapes), "the state that init"),
        (lambda p: cs.iterate(p, cs.csi().with_prox(lambda _, c: c[1:]), 1), "result of the prox"),
        (lambda p: cs.csi().with_prox(abs).with_contrast(abs, 1.0), "inside the function"),
        (lambda p: cs.minimize(p, optax.sgd(1), cs.csi().with_prox(abs)), "applies no prox"),
        (lambda p: rod.invert(p, cs.csi(), monitor_every=0), "monitor_every must"),
        (lambda p: cs.Term(abs, by_hand=abs), r"ByHand\(gradient"),
    ],
)
def test_mistakes_are_explained(problem, call, words):
    with pytest.raises(cs.InputError, match=words):
        call(problem)


def test_noise_on_arrays_is_that_on_measurements_and_can_be_traced():
    data, snr = rod.data(), np.array([10.0, 30.0])
    expected = cs.add_noise(data, snr, 2).scattered
    levels = np.linalg.norm(expected - data.scattered, axis=(1, 2))
    np.testing.assert_allclose(
        levels / np.linalg.norm(data.scattered, axis=(1, 2)), 10 ** (-snr / 20)
    )
    np.testing.assert_allclose(cs.add_noise(data.scattered, snr, 2), expected)
    noisy = jax.jit(jax.vmap(cs.add_noise, (None, None, 0)))
    np.testing.assert_allclose(noisy(data.scattered, snr, jnp.arange(3))[2], expected)
    first, second = noisy(data.scattered, snr, jax.random.split(jax.random.key(0)))
    assert np.linalg.norm(first - data.scattered, axis=(1, 2)) == pytest.approx(levels)
    assert np.all((first != second) == data.mask)
    slope = jax.grad(lambda s: jnp.linalg.norm(cs.add_noise(data.scattered, s) - data.scattered))
    assert slope(20.0) == pytest.approx(-np.log(10) / 200 * np.linalg.norm(data.scattered))


@pytest.mark.long
def test_traced_numbers_keep_single_precision_in_a_dispersive_tank():
    problem = cs.Problem.from_measurements(tank.data(), tank.GRID, precision="single")
    shapes = jax.eval_shape(lambda own: cs.iterate(problem, with_numbers(own), 2), jnp.ones(8))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"complex64", "float32"}
