"""Gains that the instrument may have taken on since it was calibrated, fitted with the image.

The receivers record g (u + Φ j), with u the direct wave. At each frequency g = 1 + aₛ + bᵣ, where
some ports have a gain of their own, and the other sources share one. That covers a drift between
two scans, a loose cable, a shot's time zero, and sources whose strength was never known.

For any image the best g solves a small linear system, so it is no unknown of the solvers (variable
projection). A problem's y is the total field less u.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxccsi.base.arrays import Data, contract, ratio, squared
from jaxccsi.base.devices import map_matrices
from jaxccsi.instrument.freedom import RIDGE, Factors, Flags, GainFit


class Drift(eqx.Module):
    direct: Data  # u, masked and weighted as the data are
    sources: Bool[Array, "frequency source 1"]
    receivers: Bool[Array, "frequency source receiver"] | None

    @property
    def count(self) -> int:
        """The gains at each frequency."""
        own = [self.sources[0], *([] if self.receivers is None else [self.receivers[0, 0]])]
        return 1 + sum(int(np.sum(flags)) for flags in own)

    def best(self, scattered: Data, *predictions: Data) -> Factors:
        """The g that minimizes Σ ‖(y + u) − g (u + prediction)‖²; 1 where there are no data."""
        models = jnp.stack(predictions) + self.direct[None]
        errors = scattered[None] - jnp.stack(predictions)
        return 1 + self._fit(squared(models).sum(axis=0))((models.conj() * errors).sum(axis=0))

    def recorded(self, scattered: Data, predicted: Data) -> Data:
        """A prediction as it compares with y: g (u + prediction) − u."""
        return predicted + (self.best(scattered, predicted) - 1) * (self.direct + predicted)

    def left_over(self, scattered: Data, *predictions: Data) -> Data:
        """What the target must have scattered, had all gains been 1: (y + u)/g − u."""
        gains = self.best(scattered, *predictions)
        return ratio(scattered - (gains - 1) * self.direct, gains)

    def about(self, scattered: Data, predicted: Data) -> Absorption:
        model = self.direct + predicted
        gains = self.best(scattered, predicted)
        return Absorption(model, self._fit(squared(model)), self.receivers, gains)

    def _fit(self, powers: Float[Array, "frequency source receiver"]) -> GainFit:
        products, inverses = (
            partial(contract, "fsr,fsq->frq"),
            partial(map_matrices, jnp.linalg.inv),
        )
        return GainFit.of(powers, self.sources, self.receivers, products, inverses)


class Absorption(eqx.Module):
    """The derivative of ``recorded``, as Kaufman has it: g takes up whatever change it can."""

    model: Data  # u + Φ j
    fit: GainFit
    receivers: Flags | None
    factors: Factors  # g

    def __call__(self, change: Data) -> Data:
        return self.across(self.factors * change)

    def adjoint(self, data: Data) -> Data:
        return self.factors.conj() * self.across(data)

    def across(self, data: Data) -> Data:
        """The part of ``data`` that no change of the gains can mimic."""
        return data - self.model * self.fit(self.model.conj() * data)

    def in_frames(self, frames: Any) -> Complex[np.ndarray, "frequency _datum _gain"]:
        """On the host, the Z for which (I − Z Zᴴ) takes the gains out of a Jacobian's rows.

        The rows count each source's data in its orthonormal frame. The part of the model outside
        the frames takes up nothing, and so helps to fix the gains.
        """
        count, sources, receivers = self.model.shape
        is_free = self.fit.sources[..., None]
        groups = [~is_free, is_free * np.eye(sources)[:, None]]
        if self.receivers is not None:
            groups.append(self.receivers[..., None] * np.eye(receivers))
        columns = np.concatenate([self.model[..., None] * group for group in groups], axis=-1)
        flat = columns.reshape(count, sources * receivers, -1).astype(complex)
        basis, sizes, _ = np.linalg.svd(flat, full_matrices=False)
        basis = (basis * (sizes > RIDGE * sizes[:, :1])[:, None]).reshape(*self.model.shape, -1)
        inside = (frames.conj().mT @ basis).reshape(count, -1, basis.shape[-1])
        directions, shares, _ = np.linalg.svd(inside, full_matrices=False)
        return directions * np.sqrt(1 - np.sqrt(1 - shares.clip(max=1) ** 2))[:, None]
