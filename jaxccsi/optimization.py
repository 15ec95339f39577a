"""``minimize``: a method's cost, by any optax optimizer."""

from collections.abc import Callable
from typing import Any

import optax
from jaxtyping import PyTree

from jaxccsi.errors import InputError
from jaxccsi.inversion import invert
from jaxccsi.problem import Problem
from jaxccsi.result import Result
from jaxccsi.shapes import Contrast
from jaxccsi.solvers.method import Method, cc_csi
from jaxccsi.solvers.optax_loop import Optax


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
        contrast: A function from ``parameters``, any pytree, to χ; its values are clipped to the
            bounds. The fitted ones are ``result.parameters``. Without it, every cell is free.
        eliminate_sources: Solve the forward problem at each step, and optimize only the contrast.
            This suits a few parameters with a fair first guess.
        options: As for :func:`invert`.
    """
    if (contrast is None) != (parameters is None):
        raise InputError(
            "A parametrized contrast needs both contrast=function and parameters=start."
        )
    stage = Optax(
        optimizer, method or cc_csi(), iterations, contrast, parameters, eliminate_sources
    )
    return invert(problem, stage, iterations, **options)
