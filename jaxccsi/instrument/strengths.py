"""Sources of unknown strength, where nothing was measured without the target.

The receivers then hear s (u + Φ j), with u the direct wave. For any image the best s is a ratio of
two inner products, so it is no unknown of the solvers (variable projection). A problem's sources
have the strength that an empty scene would need, and its y is the total field less their u.
"""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxccsi.base.arrays import Data, ratio, squared

Factors = Complex[Array, "frequency _source 1"]


class Strengths(eqx.Module):
    direct: Data  # u, masked and weighted as the data are
    per_source: bool = eqx.field(static=True)

    def best(self, scattered: Data, *predictions: Data) -> Factors:
        """The s that minimizes Σ ‖(y + u) − s (u + prediction)‖²; 1 where there are no data."""
        models = jnp.stack(predictions) + self.direct[None]
        total = (scattered + self.direct)[None]
        overlap, power = (
            self.summed(x.sum(axis=0)) for x in (models.conj() * total, squared(models))
        )
        return jnp.where(overlap == 0, 1, ratio(overlap, power))

    def recorded(self, scattered: Data, predicted: Data) -> Data:
        """A prediction as it compares with y: s (u + prediction) − u."""
        return self.best(scattered, predicted) * (self.direct + predicted) - self.direct

    def left_over(self, scattered: Data, *predictions: Data) -> Data:
        """What the target must have scattered, had the sources unit strength: (y + u)/s − u."""
        return (scattered + self.direct) / self.best(scattered, *predictions) - self.direct

    def about(self, scattered: Data, predicted: Data) -> Absorption:
        model = self.direct + predicted
        unit = model * jnp.sqrt(ratio(1, self.summed(squared(model))))
        return Absorption(Strengths(unit, self.per_source), self.best(scattered, predicted))

    def summed(self, values: Any) -> Any:
        """Over the data that share a strength."""
        return values.sum(axis=2 if self.per_source else (1, 2), keepdims=True)


class Absorption(eqx.Module):
    """The derivative of ``recorded``, as Kaufman has it: s takes up any change along u + Φ j."""

    model: Strengths  # with u + Φ j, of unit norm, for its direct wave
    factors: Factors

    def __call__(self, change: Data) -> Data:
        return self.factors * self._across(change)

    def adjoint(self, data: Data) -> Data:
        return self._across(self.factors.conj() * data)

    def of_rows(self, rows: Any, frames: Any) -> Any:
        """The same for a Jacobian's (frequency, source, rank, column) in orthonormal ``frames``.

        The part of the model outside the frames takes up nothing, and so helps to fix s.
        """
        inside = np.einsum("fsrk,fsr->fsk", frames.conj(), self.model.direct)
        share = 1 / (1 + np.sqrt((1 - self.model.summed(squared(inside))).clip(min=0)))
        along = self.model.summed(inside.conj()[..., None] * rows)
        return self.factors[..., None] * (rows - (share * inside)[..., None] * along)

    def _across(self, data: Data) -> Data:
        unit = self.model.direct
        return data - unit * self.model.summed(unit.conj() * data)
