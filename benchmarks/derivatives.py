"""The derivative of a converged image, against central differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row

ROD = cs.Disk((0.01, 0), 0.04, cs.Medium(2.0, 0.01))
EXPERIMENT = cs.experiment([1e9, 2e9], cs.ring(6, 0.5), cs.ring(24, 0.5, 4))
STEP = 1e-3  # always taken in double precision, since rounding would swamp it in single


def table(only: slice) -> None:
    header("Method", "Precision", "Cells at a bound", "In the weight", "In the data")
    for name in ("gauss_newton", "cc_csi")[only]:
        for precision in ("double", "single"):
            with jax.enable_x64(precision == "double"):
                evaluate = _error_and_gradient(getattr(cs, name)())
                (_, held), gradient = jax.device_get(evaluate(np.zeros(2)))
                if precision == "double":
                    rises = [evaluate(h)[0][0] - evaluate(-h)[0][0] for h in STEP * np.eye(2)]
                    slopes = np.array(rises) / (2 * STEP)
            gaps = (f"{100 * abs(gap):.2f} %" for gap in gradient / slopes - 1)
            row(f"`{name}`", precision, held, *gaps)


def _error_and_gradient(method: cs.Method) -> Callable[[np.ndarray], Any]:
    data = cs.add_noise(cs.exact_cylinder(ROD, EXPERIMENT), 26)
    problem = cs.Problem.from_measurements(data, cs.Grid.square(0.16, 16))
    truth = problem.contrast_of(cs.Phantom([ROD]))
    noise = cs.add_noise(problem.scattered, 20, 1) - problem.scattered

    def error(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        smoothed = method.with_term(cs.terms.total_variation(), 0.01 * (1 + x[0]))
        image = cs.solve(
            problem.with_scattered(problem.scattered + x[1] * noise), smoothed
        ).contrast
        return jnp.sum(jnp.abs(image - truth) ** 2), jnp.sum(image.real == 0)

    return jax.jit(jax.value_and_grad(error, has_aux=True))
