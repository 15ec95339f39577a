"""Polak-Ribière's search directions."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxccsi.core.arrays import energy, expanded, inner, ratio


class Conjugate(NamedTuple):
    """The last gradient g, and the direction ν that was made of it."""

    gradient: Inexact[Array, "*shape"]
    direction: Inexact[Array, "*shape"]

    @classmethod
    def empty(cls, like: Inexact[Array, "*shape"]) -> Conjugate:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like))

    def next(self, gradient: Inexact[Array, "*shape"], keep: int = 0) -> Conjugate:
        """(7) and (13): ν = g + Re⟨g, g − g_last⟩/‖g_last‖² · ν_last, and at first ν = g.

        There is one factor per index of the first ``keep`` axes.
        """
        factor = ratio(inner(gradient, gradient - self.gradient, keep), energy(self.gradient, keep))
        return Conjugate(gradient, gradient + expanded(factor, gradient) * self.direction)
