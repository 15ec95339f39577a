"""``minimize``: a method's cost, by any optax optimizer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import optax
from jaxtyping import PyTree

from jaxccsi.core.arrays import Contrast
from jaxccsi.core.errors import InputError
from jaxccsi.cost.method import Method, cc_csi
from jaxccsi.methods.estimate import Estimate
from jaxccsi.methods.inversion import invert
from jaxccsi.model.problem import Problem
from jaxccsi.results.result import Result
from jaxccsi.runtime.optax_loop import OptaxLoop
from jaxccsi.runtime.run import Run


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
        loop = OptaxLoop(
            estimate.problem, estimate.contrast, self.optimizer, method, self.eliminate_sources
        )
        return estimate.after(run.iterate(loop, self.iterations), method=method)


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
