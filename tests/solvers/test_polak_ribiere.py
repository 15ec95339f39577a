import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.solvers import polak_ribiere
from jaxccsi.solvers.steps import Conjugate
from tests import plain_numpy, rod


@pytest.mark.parametrize("name", ["cc_csi", "csi"])
def test_the_authors_iterates(reference_data, name):
    stored = np.load(reference_data / "authors_iterates.npz")
    problem = cs.Problem.from_matrices(
        *(stored[k] for k in ("frequencies", "green", "phi", "incident", "scattered"))
    )
    method = getattr(cs, name)()
    assert (
        rod.error(
            polak_ribiere.init(problem, method).fields.contrast.ravel(), stored["initial_contrast"]
        )
        < 1e-12
    )
    for iterations, expected in zip(stored["iterations"], stored[name], strict=True):
        assert rod.error(rod.invert(problem, method, iterations).contrast.ravel(), expected) < 1e-6


def test_history_has_the_cost_after_each_iteration(problem):
    result = rod.invert(problem, cs.cc_csi(), 45)
    assert len(result.cost) == 45
    np.testing.assert_allclose(
        result.cost, sum(result.history[name] for name in ("data", "state", "cross"))
    )
    assert result.cost[-1] == pytest.approx(float(cs.cc_csi().cost(problem, result.fields)))
    assert result.cost[6] == pytest.approx(rod.invert(problem, cs.cc_csi(), 7).cost[-1])


def test_autodiff_gives_the_same_iterates(problem):
    hand, automatic = (
        rod.invert(problem, cs.cc_csi(gradients=kind), 20) for kind in ("hand", "autodiff")
    )
    assert rod.error(automatic.contrast, hand.contrast) < 1e-9


@pytest.mark.long
def test_mr_csi_beats_csi_on_an_easy_noisy_case():
    problem = cs.Problem.from_measurements(cs.add_noise(rod.data(), 20), rod.GRID)
    regularized, plain = (
        rod.invert(problem, method, 400).error(rod.PHANTOM) for method in (cs.mr_csi(), cs.csi())
    )
    assert regularized < min(0.3, 0.8 * plain)


@pytest.mark.long
@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_both_operators_give_one_image(polarization):
    grid = cs.Grid.square(0.2, 40)  # 30 cells per wavelength at 2 GHz
    problems = (
        cs.Problem.from_measurements(rod.data(polarization), grid, solver=s)
        for s in ("fft", "fdfd")
    )
    by_fft, by_fdfd = (rod.invert(problem, cs.cc_csi(), 200) for problem in problems)
    assert rod.error(by_fdfd.contrast, by_fft.contrast) < 0.05
    assert by_fft.error(rod.PHANTOM) < 0.5


@pytest.mark.long
def test_single_precision_neither_drifts_nor_differs(problem):
    single = cs.Problem.from_measurements(rod.data(), rod.GRID, precision="single")
    result = rod.invert(single, cs.cc_csi(), 2048)
    fresh = single.fields(result.fields.sources, result.fields.contrast)
    assert rod.error(result.fields.total_field, fresh.total_field) < 2e-5
    assert rod.error(result.fields.received, fresh.received) < 2e-5
    assert result.error(rod.PHANTOM) == pytest.approx(
        rod.invert(problem, cs.cc_csi(), 2048).error(rod.PHANTOM), abs=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("scale", [1e-30, 1e30j])
def test_the_scale_of_the_fields_does_not_matter(scale):
    data = rod.data()
    scaled = cs.Measurements(
        **vars(data) | {"scattered": scale * data.scattered, "incident": scale * data.incident}
    )
    problems = (
        cs.Problem.from_measurements(d, rod.GRID, precision="single") for d in (data, scaled)
    )
    assert (
        rod.error(*(rod.invert(problem, cs.cc_csi(), 10).contrast for problem in problems)) < 1e-3
    )


def test_bounds_hold(problem):
    result = rod.invert(problem, cs.csi(cs.Bounds((1.05, 1.5), (0.0, 0.002))), 60)
    assert (result.permittivity.min(), result.permittivity.max()) == pytest.approx((1.05, 1.5))
    assert (result.conductivity.min(), result.conductivity.max()) == pytest.approx((0, 0.002))


def test_other_counts_data_and_weights_do_not_recompile(problem):
    rod.invert(problem, cs.cc_csi(), 2)
    compiled = polak_ribiere.advance_briefly.tuned._cache_size()
    other = cs.Problem.from_measurements(cs.add_noise(rod.data(), 20), rod.GRID)
    rod.invert(other, cs.cc_csi().with_weight("cross", 0.5), 77)
    assert polak_ribiere.advance_briefly.tuned._cache_size() == compiled > 0


@pytest.mark.long
def test_vmap_inverts_a_batch(problem):
    batch = jnp.stack(
        [cs.add_noise(rod.data(), 15, seed).scattered / problem.scale for seed in range(2)]
    )
    fields, costs = jax.vmap(
        lambda data: cs.iterate(problem.with_scattered(data), cs.cc_csi(), 11)
    )(batch)
    for data, contrast, cost in zip(batch, fields.contrast, costs, strict=True):
        alone = rod.invert(problem.with_scattered(data), cs.cc_csi(), 11)
        assert rod.error(contrast, alone.contrast) < 1e-9
        np.testing.assert_allclose(cost, alone.cost)


@pytest.mark.long
@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_the_step_lowers_for_cuda_without_callbacks_or_pieces(polarization):
    def lowered(solver, platform):
        problem = cs.Problem.from_measurements(
            rod.data(polarization), rod.GRID, solver=solver, precision="single"
        )
        tree = problem, cs.cc_csi(), jax.eval_shape(polak_ribiere.init, problem, cs.cc_csi())
        leaves, structure = jax.tree.flatten(tree)
        step = jax.jit(
            lambda *leaves: jax.tree.leaves(polak_ribiere.step(*structure.unflatten(leaves)))
        )
        if solver == "fdfd":
            return step.lower(*leaves).as_text()
        return jax.export.export(step, platforms=[platform])(*leaves).mlir_module()

    module = lowered("fft", "cuda")
    assert "callback" not in module.replace("without_callbacks", "")
    assert "callback" in lowered("fdfd", "cpu")
    transforms = [line for line in module.splitlines() if "stablehlo.fft" in line]
    assert transforms
    assert all("tensor<2x3x" in line for line in transforms)  # all frequencies and sources at once
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def test_stop_rules(problem):
    stagnated = rod.invert(problem, cs.cc_csi(), stop=cs.Stagnation(0.3, 32))
    assert 32 < len(stagnated.cost) < 2048
    assert stagnated.cost[-1] > 0.7 * stagnated.cost[-33]

    noisy = cs.Problem.from_measurements(cs.add_noise(rod.data(), 14), rod.GRID)
    fitted = rod.invert(noisy, cs.cc_csi(), stop=cs.Discrepancy(), assess=True)
    assert "noise level" in fitted.stop_reason
    np.testing.assert_allclose(fitted.assessment.noise, 0.2, rtol=0.2)
    assert np.sqrt(np.mean(fitted.assessment.misfit**2)) < 1.1 * 0.2 * 1.2

    assert "time limit" in rod.invert(problem, cs.cc_csi(), 10**9, stop=cs.TimeLimit(0)).stop_reason


def test_progress_goes_to_standard_error(problem, capsys):
    rod.invert(problem, cs.cc_csi(), 40, progress=True)
    output = capsys.readouterr()
    assert not output.out
    assert "iteration 40/40" in output.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 0}, "at least 1"),
        ({"noise": 30}, "fraction"),
        ({"shard": "cells"}, "sources"),
        ({"initial": np.zeros((3, 3))}, r"\(20, 20\)"),
        ({"method": cs.cc_csi}, r"cs\.cc_csi\(\)"),
        ({"resume": True}, "no checkpoint"),
    ],
)
def test_bad_settings_are_refused(problem, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.invert(problem, **{"method": cs.cc_csi()} | options)


@pytest.mark.long
def test_mr_csi_converges_in_a_liquid_without_dispersion():
    liquid, ports = cs.Medium(25, 0.3), cs.ring(16, 0.075)
    disk = cs.Disk((0.005, 0), 0.02, cs.Medium(40, 0.8))
    tank = cs.experiment([0.7e9, 1e9, 1.3e9], ports, ports, background=liquid)
    data = cs.add_noise(cs.exact_cylinder(disk, tank), 40)
    problem = cs.Problem.from_measurements(data, cs.Grid.circle(0.05, 0.1 / 24))
    assert rod.invert(problem, cs.mr_csi(), 2048).error(cs.Phantom([disk], liquid)) < 0.1


def test_a_direction_that_keeps_growing_starts_anew():
    search, gradient = Conjugate.empty(np.ones(2, np.float32)), np.array([1, 0], np.float32)
    for sign in (-1) ** np.arange(200):  # each factor is 2
        search = search.next(sign.astype(np.float32) * gradient)
    assert np.abs(search.direction).max() < 1e5


@pytest.mark.long
def test_plain_numpy_gives_the_same_iterates():
    problem = cs.Problem.from_measurements(rod.data(), rod.GRID, solver="fdfd", tolerance=1e-8)
    iterates = plain_numpy.iterates(rod.data(), problem)
    expected = [next(iterates) for _ in range(11)][-1]
    assert rod.error(rod.invert(problem, cs.cc_csi(), 10).contrast.ravel(), expected) < 1e-6
