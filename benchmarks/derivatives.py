"""The derivative of a converged image, against central differences."""

import jax
import jax.numpy as jnp

import jaxccsi as cs
from benchmarks.report import header, row

ROD = cs.Disk((0.01, 0), 0.04, cs.Medium(2.0, 0.01))
EXPERIMENT = cs.experiment([1e9, 2e9], cs.ring(6, 0.5), cs.ring(24, 0.5, 4))
STEPS = {"double": 1e-3, "single": 3e-2}  # rounding would swamp a shorter one
CASES = [(name, precision) for name in ("gauss_newton", "cc_csi") for precision in STEPS]


def table(only: slice) -> None:
    header("Method", "Precision", "Cells at a bound", "In the weight", "In the data")
    for name, precision in CASES[only]:
        with jax.enable_x64(precision == "double"):
            row(f"`{name}`", precision, *_differences(getattr(cs, name)(), STEPS[precision]))


def _differences(method: cs.Method, step: float) -> list[str]:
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

    evaluate = jax.jit(jax.value_and_grad(error, has_aux=True))
    (_, held), gradient = evaluate(jnp.zeros(2))
    slopes = [(evaluate(h)[0][0] - evaluate(-h)[0][0]) / (2 * step) for h in step * jnp.eye(2)]
    return [f"{held}", *(f"{100 * abs(gap):.1f} %" for gap in gradient / jnp.array(slopes) - 1)]
