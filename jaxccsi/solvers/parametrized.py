"""The step in χ, (12) to (19), for a contrast that is a function of parameters θ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxccsi.core.arrays import Contrast, Maps, ratio, root, squared
from jaxccsi.cost.functional import Cost
from jaxccsi.solvers import line_search
from jaxccsi.solvers.conjugate import Conjugate
from jaxccsi.solvers.steps import small_step
from jaxccsi.solvers.variables import join, split

PROBES = 8  # of random signs; they give each diagonal to within about half
Vector = Float[Array, " parameter"]


def as_vector(parameters: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """The parameters as real numbers in a row, and the way back."""
    vector, unravel = ravel_pytree(split(parameters))
    return vector, lambda own: join(unravel(own))


def update(
    cost: Cost, contrast_of: Callable[[PyTree], Contrast], parameters: PyTree, search: Conjugate
) -> tuple[PyTree, Conjugate]:
    """With J = ∂χ/∂θ and D the denominators of (17), the gradient is Jᵀg / diag(Jᵀ D J).

    Directions are measured by the change of χ that they make, so the parameters' units do not
    matter. If the parameters are the cells themselves, this is the paper's step.
    """
    problem, model = cost.problem, cost.problem.model
    vector, rebuilt = as_vector(parameters)
    maps, pull_back = jax.vjp(lambda own: model.maps(contrast_of(rebuilt(own))), vector)
    signs = np.random.default_rng(0).choice([-1, 1], (PROBES, *maps.shape)).astype(np.int8)

    def diagonal(weights: Maps) -> Vector:
        (products,) = jax.vmap(pull_back)(root(weights)[None] * signs)
        return jnp.mean(products**2, axis=0)

    (gradient,) = pull_back(model.maps(cost.contrast_gradient()))
    stiffness = diagonal(
        model.curvatures(problem.unknowns.summing(squared(cost.fields.total_field)))
    )
    units = root(diagonal(jnp.ones_like(maps)))
    search = search.next(units * ratio(gradient, stiffness))
    direction = ratio(search.direction, units)
    step = line_search.minimize(
        lambda step: cost.in_contrast(contrast_of(rebuilt(vector + step * direction)), True),
        small_step(cost.fields.contrast, search.direction),
    )
    return rebuilt(vector + step * direction), search
