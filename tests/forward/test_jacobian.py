"""The Jacobian as a matrix, against automatic differentiation of the forward solve."""

import jax
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.forward.jacobian import DenseJacobian, ReceiverFields, phi_factors
from jaxccsi.forward.simulation import predict
from jaxccsi.trust.deviations import Blocks
from tests import rod


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_a_column_is_the_derivative_along_its_block(polarization):
    problem = cs.Problem.from_measurements(rod.data(polarization), rod.GRID)
    contrast = problem.contrast_of(rod.PHANTOM)
    solved, receivers = (
        predict(problem, contrast, None, 1e-8),
        ReceiverFields(*phi_factors(problem)),
    )
    patterns = receivers.patterns(solved.equation, solved.field, None, 1e-8)
    jacobian = DenseJacobian.of(
        problem.readings, receivers.mixing, solved.field, patterns, solved.data
    )
    rows = jacobian.rows(jacobian.products(*Blocks(problem, 3, np.ones(49, bool)).basis()))
    for x, y in ((3, 2), (6, 6)):  # the second is cut by the grid's edge
        change = np.zeros(rod.GRID.shape, complex)
        change[3 * x : 3 * x + 3, 3 * y : 3 * y + 3] = 1
        _, expected = jax.jvp(lambda c: cs.simulate(problem, c).scattered, (contrast,), (change,))
        assert rod.error(rows[..., 7 * x + y], jacobian.framed(np.asarray(expected))) < 1e-4
