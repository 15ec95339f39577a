"""From an edit of a term to the next image, as in a notebook."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.runs import yardstick

ROD = cs.Disk((0.01, 0.0), 0.04, cs.Medium(2.0, 0.01))
EXPERIMENT = cs.experiment([1e9, 2e9], cs.ring(6, 0.5), cs.ring(32, 0.5), gap=30)


def table() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    data = cs.add_noise(cs.exact_cylinder(ROD, EXPERIMENT), 30)
    problem = cs.Problem.from_measurements(data, cs.Grid.square(0.16, 24))
    truth = problem.contrast_of(cs.Phantom([ROD]))

    def error(weight: float, rounding: float) -> jax.Array:
        def term(problem: cs.Problem, fields: cs.Fields) -> jax.Array:
            return jnp.sqrt(jnp.abs(jnp.diff(fields.contrast, axis=0)) ** 2 + rounding).mean()

        solution = cs.solve(problem, cs.gauss_newton().with_term(term, weight))
        return cs.score(solution.contrast, truth)["error"]

    def yardsticks(function: Callable[[float, float], jax.Array], rounding: float) -> str:
        unit, started = yardstick(), time.perf_counter()
        assert jnp.isfinite(function(0.01, rounding))
        return f"{(time.perf_counter() - started) / unit:.1f}"

    header("Yardsticks for", "The first call", "After an edit", "The same again")
    for name, function, edit in (
        ("`solve`", error, 2e-3),
        ("Its `jax.grad`", jax.grad(error), 3e-3),
    ):
        row(name, *(yardsticks(function, rounding) for rounding in (1e-3, edit, edit)))
