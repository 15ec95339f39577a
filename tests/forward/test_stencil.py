"""The direct solve that dense and conducting scenes in the plane get."""

import jax
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.forward import stencil
from jaxccsi.forward.equation import OneFrequency
from jaxccsi.forward.jacobian import Jacobian
from jaxccsi.forward.simulation import equation_of
from jaxccsi.scene.layouts import Point
from tests import rod


def scene(medium, cell=0.004, radius=0.08, kind="te"):
    disk = cs.Disk((0, 0.005), radius, medium)
    data = cs.exact_cylinder(disk, cs.experiment([2e9], cs.ring(2, 0.5), cs.ring(9, 0.55), kind))
    grid = cs.Grid.covering((-0.1, 0.1, -0.09, 0.1), cell)
    problem = cs.Problem.from_measurements(data, grid, material="subcell", precision="single")
    return problem, problem.contrast_of(cs.Phantom([disk]))


def factors(problem, contrast):
    equation = equation_of(problem, contrast)
    return OneFrequency.of(*jax.tree.map(np.asarray, (equation.green, equation.material))).factors


@pytest.mark.parametrize("medium", [cs.Medium(10), cs.Medium(20, 0.1), cs.Medium(1, 20)], ids=str)
def test_a_few_steps_give_krylovs_solution_at_any_contrast(medium, monkeypatch):
    problem, contrast = scene(medium)
    direct = cs.simulate(problem, contrast, tolerance=1e-3)
    monkeypatch.setattr(stencil, "STEPS_WORTH", np.inf)
    krylov = cs.simulate(problem, contrast, tolerance=1e-3)
    assert direct.steps <= 10 and krylov.steps > 50
    assert rod.error(direct.scattered, krylov.scattered) < 0.01


def test_the_data_converge_to_the_exact_series():
    errors = []
    for cell in (0.004, 0.002):
        problem, contrast = scene(cs.Medium(10, 0.1), cell)
        assert factors(problem, contrast)
        found = cs.simulate(problem, contrast, tolerance=1e-3).scattered
        errors.append(rod.error(found, problem.setup.data.scattered))
    assert errors[1] < min(0.05, errors[0] / 2.5)


def test_tm_gets_the_factors_where_its_coarse_modes_fail():
    problem, contrast = scene(cs.Medium(1, 20), 0.002, kind="tm")
    found = cs.simulate(problem, contrast, tolerance=1e-3)
    assert factors(problem, contrast) and found.steps <= 4
    assert rod.error(found.scattered, problem.setup.data.scattered) < 0.02
    assert factors(problem, contrast / 100) is None


def test_a_faint_target_is_left_to_krylov_but_not_a_small_conductor():
    assert factors(*scene(cs.Medium(1.5))) is None
    assert factors(*scene(cs.Medium(1, 10), radius=0.006))


def test_krylov_finishes_what_poor_factors_leave():
    problem, contrast = scene(cs.Medium(10, 0.1))
    equation, right = equation_of(problem, contrast), np.asarray(problem.incident)
    part = OneFrequency.of(*jax.tree.map(np.asarray, (equation.green, equation.material)))
    misled = part._replace(factors=factors(problem, 1.5 * contrast))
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
    rough = Jacobian.at(Point.of(problem, contrast, field, mixing, patterns))
    assert rod.error(rough(contrast), cs.linearize(problem, contrast)(contrast)) < 0.05
