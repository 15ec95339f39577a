"""Bounds on permittivity and conductivity, and the box in which every solver keeps them."""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxccsi.base.arrays import Cells, Contrast, Maps, Scalar
from jaxccsi.base.errors import InputError
from jaxccsi.forward.material import Unknowns
from jaxccsi.forward.problem import Problem


class Bounds(eqx.Module):
    """(lowest, highest) relative permittivity, and conductivity in S/m.

    The defaults are the physical limits, so a target may be less dense than its background. In a
    dispersive background they hold at the reference frequency. Each may be traced.

    Args:
        permittivity: The (lowest, highest) relative permittivity.
        conductivity: The same in S/m.

    Examples:
        >>> Bounds(conductivity=(0, 0)).permittivity
        (1.0, inf)
    """

    permittivity: tuple[float | Scalar, float | Scalar] = (1.0, math.inf)
    conductivity: tuple[float | Scalar, float | Scalar] = (0.0, math.inf)

    def __check_init__(self) -> None:
        for limits in (self.permittivity, self.conductivity):
            is_pair = isinstance(limits, tuple) and list(map(np.shape, limits)) == [(), ()]
            is_traced = is_pair and any(isinstance(end, jax.core.Tracer) for end in limits)
            if not (is_traced or (is_pair and limits[0] <= limits[1])):
                raise InputError(f"Give bounds as a tuple (lowest, highest), not {limits}.")

    def box(self, problem: Problem | Unknowns, ceiling: Cells | None = None) -> Limits:
        """A ``ceiling`` lowers the highest permittivity, cell by cell."""
        (lowest, highest), conductivity = jax.tree.map(
            lambda end: jnp.asarray(end, problem.model.background.real.dtype),
            (self.permittivity, self.conductivity),
        )
        top = highest if ceiling is None else jnp.clip(ceiling, lowest, highest)
        limits = problem.model.limits((lowest, top), conductivity)
        if (inside := problem.inside) is None:
            return Limits(*limits)
        return Limits(*(jnp.where(inside[None], limit, 0) for limit in limits))

    def clip(
        self, problem: Problem | Unknowns, contrast: Contrast, ceiling: Cells | None = None
    ) -> Contrast:
        return problem.model.join(self.box(problem, ceiling).clip(problem.model.maps(contrast)))


PHYSICAL = Bounds()
Values = Float[Array, "..."]


class Limits(NamedTuple):
    """The lowest and the highest value of each map in each cell, or of each entry of a vector."""

    low: Values
    high: Values

    def clip(self, maps: Values) -> Values:
        return jnp.clip(maps, self.low, self.high)

    def blocks(self, maps: Values, descent: Values) -> Bool[Array, "..."]:
        """Where a step along ``descent`` would press against a bound."""
        return (maps <= self.low) & (descent < 0) | (maps >= self.high) & (descent > 0)

    def fold(self, free: Maps) -> Maps:
        """Unbounded variables as maps: a bound plus a square, or a squared sine between two.

        Both reach the bound smoothly, where clipping would cut off an optimizer's gradient.
        """
        anchor, inward, closed, root = self._frame()
        between = jnp.where(self.high > self.low, root * jnp.sin(free / root), 0)
        return jnp.where(inward == 0, free, anchor + inward * jnp.where(closed, between, free) ** 2)

    def unfold(self, maps: Maps) -> Maps:
        """Nearly the inverse of ``fold``: on a bound the gradient would vanish."""
        anchor, inward, closed, root = self._frame()
        margin = 0.01 * (jnp.linalg.norm(maps, axis=0).max() or 1)
        free = jnp.sqrt(jnp.abs(maps - anchor) + margin)
        between = root * jnp.arcsin((free / root).clip(max=0.99))
        return jnp.select([inward == 0, closed], [maps, between], free)

    def _frame(self) -> tuple[Maps, Maps, Bool[Array, " map *cell"], Maps]:
        """A finite bound, the sign of the way in from it, whether it has a partner, and √width."""
        finite, width = [jnp.isfinite(self.low), jnp.isfinite(self.high)], self.high - self.low
        inward, closed = jnp.select(finite, [1, -1]).astype(width.dtype), jnp.isfinite(width)
        root = jnp.sqrt(jnp.where(closed & (width > 0), width, 1))
        return jnp.select(finite, [self.low, self.high]), inward, closed, root
