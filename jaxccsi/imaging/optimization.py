"""``minimize``: a method's cost, by any optax optimizer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import optax
from jaxtyping import PyTree

from jaxccsi.base.arrays import Contrast
from jaxccsi.base.errors import InputError
from jaxccsi.forward.problem import Problem
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.inversion import invert
from jaxccsi.run.loops import Loop
from jaxccsi.run.result import Result
from jaxccsi.solvers import optax_descent
from jaxccsi.solvers.coordinates import join
from jaxccsi.solvers.method import Method
from jaxccsi.solvers.optax_descent import OptaxDescent
from jaxccsi.solvers.polak_ribiere import LONGEST_CHUNK
from jaxccsi.solvers.presets import cc_csi


@dataclass(frozen=True)
class Optax:
    optimizer: optax.GradientTransformation
    method: Method
    iterations: int
    contrast: Callable[[PyTree], Contrast] | None
    parameters: PyTree
    eliminate_sources: bool
    name: str = "optax"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        method = self.method
        if self.contrast is not None:
            method = method.with_contrast(self.contrast, self.parameters)
        if method.proxes:
            raise InputError("An optax optimizer applies no prox. Run this method with invert.")
        problem = estimate.problem
        descent, first = OptaxDescent.starting(
            problem, method, estimate.contrast, self.optimizer, self.eliminate_sources
        )

        def extras(state: optax_descent.State) -> dict[str, Any]:
            return {"parameters": join(state.variables[0])} if method.parametrization else {}

        step = jax.jit(lambda *arguments: descent.step(*arguments))

        def steps(state: optax_descent.State, count: int) -> tuple[optax_descent.State, list[Any]]:
            state, costs = step(problem, state)
            return state, [costs]

        loop = Loop(
            problem,
            self.name,
            method.names,
            init=lambda: first,
            steps=steps,
            contrast=lambda state: descent.contrast(problem, state.variables[0]),
            extras=extras,
            variables=lambda state: state.variables[2],
            method=method,
            functions=descent.digest(problem, first),
            stride=LONGEST_CHUNK,
        )
        return run.after(estimate, loop, self.iterations)


def minimize(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    method: Method | None = None,
    iterations: int = 200,
    *,
    contrast: Callable[[PyTree], Contrast] | None = None,
    parameters: PyTree = None,
    eliminate_sources: bool = False,
    **options: Any,
) -> Result:
    """Minimize the cost of ``method`` (CC-CSI by default) over j and χ together.

    Args:
        problem: The data on a grid.
        optimizer: Any of optax's, such as ``optax.adam(0.01)``.
        iterations: How many steps it takes.
        contrast: A function from ``parameters``, any pytree, to χ; its values are clipped to the
            bounds. The fitted ones are ``result.parameters``. As ``Method.with_contrast``.
        eliminate_sources: Solve the forward problem at each step, and optimize only the contrast.
            This suits a few parameters with a fair first guess.
        options: As for ``invert``.
    """
    if (contrast is None) != (parameters is None):
        raise InputError(
            "A parametrized contrast needs both contrast=function and parameters=start."
        )
    stage = Optax(
        optimizer, method or cc_csi(), iterations, contrast, parameters, eliminate_sources
    )
    return invert(problem, stage, iterations, **options)
