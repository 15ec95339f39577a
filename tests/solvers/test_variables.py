"""Terms with variables of their own, and terms and proxes that ask for the step."""

from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest

import jaxccsi as cs
from tests import rod


@pytest.fixture(scope="module")
def small():
    return cs.Problem.from_measurements(cs.add_noise(rod.data(), 26), cs.Grid.square(0.13, 8))


def level(problem, fields, variables):
    """Its minimum is at the mean of each row."""
    return fields.contrast.real - variables["rows"][:, None]


def with_level(method, weight=0.01):
    return method.with_term(level, weight, residual=True, variables={"rows": np.zeros(8)})


@pytest.mark.long
@pytest.mark.parametrize("name", ["gauss_newton", "cc_csi"])
def test_variables_are_minimized_and_differentiated(small, name):
    def found(weight):
        method = getattr(cs, name)().with_term(cs.terms.total_variation(0.05), 0.01)
        solution = cs.solve(small, with_level(method, weight), tolerance=1e-8)
        return solution.variables["level"]["rows"][4], solution

    slope, solution = jax.grad(found, has_aux=True)(0.01)
    assert (
        rod.error(solution.variables["level"]["rows"], solution.contrast.real.mean(axis=1)) < 1e-5
    )
    assert slope == pytest.approx(float(found(0.0101)[0] - found(0.0099)[0]) / 2e-4, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "count"), [(cs.cc_csi(), 60), (cs.gauss_newton(), 6)], ids=["cc-csi", "gauss-newton"]
)
def test_variables_are_stored_and_resumed(small, tmp_path, method, count):
    method, path = with_level(method), tmp_path / "run.nc"
    early = rod.invert(small, method, 2, checkpoint=path).variables["level"]["rows"]
    assert np.array_equal(cs.load(path).variables["level"]["rows"], early)
    resumed = rod.invert(small, method, count, checkpoint=path, resume=True)
    rows = resumed.variables["level"]["rows"]
    assert np.array_equal(rows, rod.invert(small, method, count).variables["level"]["rows"])
    assert rod.error(rows, resumed.contrast.real.mean(axis=1)) < 0.01


@pytest.mark.long
def test_optax_moves_the_variables_too(small):
    options = {"iterations": 60, "assess": False, "progress": False}
    result = cs.minimize(small, optax.lbfgs(), with_level(cs.csi()), **options)
    assert rod.error(result.variables["level"]["rows"], result.contrast.real.mean(axis=1)) < 0.05


def test_any_pytree_goes_through_a_file(small, tmp_path):
    class Pair(NamedTuple):
        first: float
        second: list

    start = {"a/b": Pair(1.5, [np.arange(3.0), None])}
    method = cs.back_propagation().with_term(
        lambda p, f, v: v["a/b"].first, name="t", variables=start
    )
    rod.invert(small, method).save(tmp_path / "result.nc")
    loaded = cs.load(tmp_path / "result.nc").variables
    np.testing.assert_equal(
        loaded, {"t": {"a/b": {"first": 1.5, "second": [np.arange(3.0), None]}}}
    )
    with pytest.raises(cs.InputError, match="real numbers"):
        cs.csi().with_term(level, variables=1j)


@pytest.mark.long
@pytest.mark.parametrize("name", ["cc_csi", "gauss_newton"])
def test_the_step_counts_from_zero(small, name):
    def mark(problem, contrast, step):
        return contrast.at[0, 0].set(1e-3 * (step + 1))

    def setting(problem, contrast, step=1.0):
        return step * contrast

    method = getattr(cs, name)().with_prox(mark).with_prox(setting)
    method = method.with_term(lambda p, f, step: 1.0 * step, 0, name="count")
    _, _, seen = cs.iterate(small, method, 3, observe=lambda p, f: f.contrast[0, 0].real)
    result = rod.invert(small, method, 3)
    assert seen == pytest.approx([1e-3, 2e-3, 3e-3]) and result.contrast[0, 0] == pytest.approx(
        3e-3
    )
    assert result.history["count"].tolist() == [1, 2, 3]
