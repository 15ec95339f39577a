"""The direct solve that dense and conducting scenes in the plane get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import correlate2d

import jaxccsi as cs
from jaxccsi.forward import stencil
from jaxccsi.forward.equation import OneFrequency
from jaxccsi.forward.jacobian import Jacobian, Linearization
from jaxccsi.forward.simulation import equation_of
from jaxccsi.forward.tridiagonal import BlockLU
from tests import rod


def scene(medium, cell=0.004, radius=0.08, kind="te"):
    disk = cs.Disk((0, 0.005), radius, medium)
    data = cs.exact_cylinder(disk, cs.experiment([2e9], cs.ring(2, 0.5), cs.ring(9, 0.55), kind))
    grid = cs.Grid.covering((-0.1, 0.1, -0.09, 0.1), cell)
    problem = cs.Problem.from_measurements(data, grid, material="subcell", precision="single")
    return problem, problem.contrast_of(cs.Phantom([disk]))


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_the_block_lu_inverts_any_nine_point_stencil(shape):
    rng = np.random.default_rng(0)
    kernel, weights, right = (
        rng.normal(size=(*size, 2)) @ [1, 1j] for size in ((3, 3), shape, shape)
    )
    kernel[1, 1] += 6

    def operator(planes):
        return jax.vmap(
            lambda x: jax.scipy.signal.convolve2d(weights * x, kernel[::-1, ::-1], "same")
        )(planes)

    solve = jax.jit(lambda b, used: BlockLU.of(operator, b, used).solve(b[None])[0])
    found = np.asarray(solve(right, True))
    assert rod.error(correlate2d(weights * found, kernel.conj(), "same"), right) < 1e-9


@pytest.mark.parametrize(
    ("medium", "most"), [(cs.Medium(10), 5), (cs.Medium(20, 0.1), 8), (cs.Medium(1, 3), 8)], ids=str
)
def test_a_few_steps_give_krylovs_solution(medium, most, monkeypatch):
    problem, contrast = scene(medium)
    direct = cs.simulate(problem, contrast, tolerance=1e-3)
    monkeypatch.setattr(stencil, "STEPS_WORTH", np.inf)
    krylov = cs.simulate(problem, contrast, tolerance=1e-3)
    assert direct.steps <= most and krylov.steps > 50
    assert rod.error(direct.scattered, krylov.scattered) < 0.01


@pytest.mark.long
def test_jit_vmap_and_grad_get_the_same_solve_without_the_host():
    problem, contrast = scene(cs.Medium(10))

    def energy(scale):
        found = cs.simulate(problem, scale * contrast, tolerance=1e-4)
        return jnp.sum(jnp.abs(found.scattered) ** 2), found.steps

    scales = jnp.array([0.99, 1.0, 1.01], np.float32) ** 0.1
    program = jax.jit(jax.vmap(jax.value_and_grad(energy, has_aux=True)))
    (energies, steps), slopes = program(scales)
    assert steps[1] == energy(scales[1])[1] <= 6
    assert slopes[1] == pytest.approx(
        float((energies[2] - energies[0]) / (scales[2] - scales[0])), rel=0.03
    )
    assert "callback" not in program.lower(scales).as_text()


@pytest.mark.long
def test_the_data_converge_to_the_exact_series():
    errors = []
    for cell in (0.004, 0.002):
        problem, contrast = scene(cs.Medium(10, 0.1), cell)
        found = cs.simulate(problem, contrast, tolerance=1e-3)
        assert found.steps <= 5
        errors.append(rod.error(found.scattered, problem.setup.data.scattered))
    assert errors[1] < min(0.05, errors[0] / 2.5)


def test_tm_gets_the_factors_where_its_coarse_modes_fail():
    problem, contrast = scene(cs.Medium(1, 20), 0.002, kind="tm")
    found = cs.simulate(problem, contrast, tolerance=1e-3)
    assert found.steps <= 4 and rod.error(found.scattered, problem.setup.data.scattered) < 0.02


def test_a_faint_target_is_left_to_krylov_but_not_a_small_conductor():
    def pays(problem, contrast):
        return problem.green.stencil.pays(np.asarray(problem.spread(contrast))[:, 0]).all()

    assert not pays(*scene(cs.Medium(1.5))) and pays(*scene(cs.Medium(1, 10), radius=0.006))


def test_poor_factors_only_cost_steps():
    problem, contrast = scene(cs.Medium(10, 0.1))
    right, (part, other) = (
        problem.incident,
        (
            OneFrequency.of(problem.green, equation_of(problem, c).material, needs_factors=True)
            for c in (contrast, 1.5 * contrast)
        ),
    )
    misled = part._replace(preconditioner=other.preconditioner)
    (good, _, _), (field, errors, steps) = (
        p.solve(right, right, 1e-3, 600) for p in (part, misled)
    )
    assert errors.max() <= 1e-3 and steps > 10
    assert rod.error(field, good) < 0.02


@pytest.mark.long
def test_the_rough_jacobian_is_near_the_exact_one_for_a_change_of_material():
    problem, contrast = scene(cs.Medium(3, 0.1))
    field = cs.simulate(problem, contrast).total_field
    mixing, excitations = problem.receivers.factors(problem.mask.shape)
    patterns = equation_of(problem, contrast).solve(excitations, excitations, 1e-4, 600).field
    rough = Jacobian.at(Linearization.of(problem, contrast, field, mixing, patterns))
    assert rod.error(rough(contrast), cs.linearize(problem, contrast)(contrast)) < 0.05
