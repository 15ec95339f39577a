"""The linearized problem of a Gauss-Newton step, by reweighted conjugate gradients."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxccsi.base.arrays import Data, Maps, Scalar, ratio
from jaxccsi.cost.bounds import Limits
from jaxccsi.forward.jacobian import Jacobian
from jaxccsi.forward.problem import Weights


class Penalty(Protocol):
    """A quadratic about a point."""

    def stiffness(self, maps: Maps) -> Array: ...

    def pull(self, stiffness: Array, maps: Maps) -> Maps: ...

    def diagonal(self, stiffness: Array) -> Array: ...


class Search(NamedTuple):
    point: Maps
    stiffness: Float[Array, " 2 *cell"]
    scale: Maps  # the preconditioner; zero in the cells that press against a bound
    residual: Maps
    direction: Maps
    product: Scalar


def minimize_linearized(
    jacobian: Jacobian,
    limits: Limits,
    objective: Penalty,
    start: Maps,
    weights: Weights,
    misfit: Data,
    rounds: int | Array,
    steps: int | Array,
) -> Maps:
    """Minimize ‖weights (misfit − J (maps − start))‖² plus a penalty, reweighted ``rounds`` times.

    A round's first pass finds its residual. Both kinds of pass share one copy of the Jacobian and
    its adjoint, which halves the time to compile.
    """
    model = jacobian.unknowns.model
    diagonal = jacobian.diagonal(weights * jacobian.readings.mask)

    def begin(s: Search, normal: Maps) -> Search:
        free = ~limits.blocks(s.point, -normal)
        scale = ratio(free.astype(diagonal.dtype), diagonal + objective.diagonal(s.stiffness))
        return Search(
            s.point, s.stiffness, scale, -normal, -scale * normal, jnp.sum(scale * normal**2)
        )

    def descend(s: Search, normal: Maps) -> Search:
        length = ratio(s.product, jnp.sum(s.direction * normal))
        residual = s.residual - length * normal
        product = jnp.sum(s.scale * residual**2)
        direction = s.scale * residual + ratio(product, s.product) * s.direction
        return Search(
            s.point + length * s.direction, s.stiffness, s.scale, residual, direction, product
        )

    def reweight(s: Search) -> Search:
        point = limits.clip(s.point)
        return s._replace(point=point, stiffness=objective.stiffness(point))

    def one_pass(index: Array, s: Search) -> Search:
        is_first = index % (steps + 1) == 0
        s = lax.cond(is_first, reweight, lambda s: s, s)
        change = jnp.where(is_first, s.point - start, s.direction)
        data = weights * (jacobian(model.join(change)) - jnp.where(is_first, misfit, 0))
        pull = objective.pull(s.stiffness, jnp.where(is_first, s.point, s.direction))
        normal = model.maps(jacobian.adjoint(weights * data)) + pull
        return lax.cond(is_first, begin, descend, s, normal)

    zeros = jnp.zeros_like(start)
    first = Search(
        start, jnp.zeros((2, *start.shape[1:]), start.dtype), zeros, zeros, zeros, zeros.sum()
    )
    return limits.clip(lax.fori_loop(0, rounds * (steps + 1), one_pass, first).point)
