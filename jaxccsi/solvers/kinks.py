"""Name the term that keeps a solver from a stationary point."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxccsi.base.arrays import Maps, Scalar, energy, root
from jaxccsi.base.devices import ShortProgram
from jaxccsi.base.errors import QualityWarning, SolverError
from jaxccsi.base.tracing import is_built_in
from jaxccsi.cost.term import Term
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.solvers.objective import Objective

# Changes of the contrast, relative to it. A smooth gradient moves a hundred times as far over the
# second as over the first. One with a kink jumps over both.
STRIDES, SMOOTH = (1e-4, 1e-2), 20


def blame_terms(problem: Problem, method: Objective, fields: Fields) -> None:
    """For a run that has not converged, and that ended at these ``fields``."""
    for term in method.terms:
        if is_built_in(term.function):
            continue
        size, near, far = np.asarray(_gradient_sizes(problem, term, fields))
        if not np.isfinite(size):
            raise SolverError(
                f"The term {term.name!r} or its gradient is not finite, as that of a square root "
                "or a norm is at zero. Round it off, as in jnp.sqrt(x + 1e-4)."
            )
        if far < SMOOTH * near and near > STRIDES[0] * SMOOTH * size:
            warnings.warn(
                f"The term {term.name!r} has a kink, at which the solver may have stopped far from "
                "a minimum. Round it off, as in jnp.sqrt(x**2 + 1e-4) for |x|, or make it a prox.",
                QualityWarning,
                stacklevel=3,
            )


@ShortProgram
def _gradient_sizes(problem: Problem, term: Term, fields: Fields) -> Float[Array, " 3"]:
    """That of the gradient in the contrast, and those of its changes over the strides."""
    model, held = problem.model, term.hold(problem, fields)
    maps = model.maps(fields.contrast)

    def value(maps: Maps) -> Scalar:
        return term.value(problem, fields._replace(contrast=model.join(maps)), held)

    typical = root(energy(maps) / maps.size)
    change = np.random.default_rng(0).normal(size=maps.shape).astype(maps.dtype)
    strides = jnp.where(typical > 0, typical, 1) * jnp.array(
        [0, *STRIDES, *(-s for s in STRIDES)], maps.dtype
    )
    gradients = jax.vmap(lambda stride: jax.grad(value)(maps + stride * change))(strides)
    jumps = root(energy(gradients[1:3] - gradients[3:], keep=1))
    return jnp.array([root(energy(gradients[0])) + 0 * value(maps), *jumps])
