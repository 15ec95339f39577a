"""A Tikhonov inverse of the Jacobian, prepared once and then applied in one product."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxccsi.core.arrays import Contrast, Data, Maps, ratio
from jaxccsi.model.jacobian import Jacobian
from jaxccsi.model.readings import Readings

MOST_VECTORS = 480
CAUTION = 5  # a real change is compact, not white, so the likeliest weight would leave clutter
EVENING = 0.5  # the power of each cell's sensitivity that is divided out; 1 would even it fully
WEIGHTS = np.geomspace(1e-7, 10, 65)  # to try, relative to the largest eigenvalue


class LinearInverse(NamedTuple):
    """change = S² Jᵀ (J S² Jᵀ + λ)⁻¹ data, with the leading eigenvectors of J S² Jᵀ."""

    jacobian: Jacobian
    scale: Maps  # S²
    vectors: Float[np.ndarray, "datum vector"]
    values: Float[np.ndarray, " vector"]

    @classmethod
    def of(cls, jacobian: Jacobian) -> LinearInverse:
        """By Nyström's approximation, from products with random vectors."""
        readings, scale = jacobian.readings, _scale(jacobian)
        live = np.flatnonzero(np.repeat(np.asarray(readings.mask).ravel(), 2))
        probes = np.zeros((min(MOST_VECTORS, len(live)), 2 * readings.mask.size), scale.dtype)
        probes[:, live] = np.linalg.qr(
            np.random.default_rng(0).normal(size=(len(live), len(probes)))
        )[0].T
        images = np.array(
            [_as_real(_normal(jacobian, scale, _as_data(p, readings))) for p in probes], float
        )
        shift = 1e-6 * np.linalg.norm(images, 2)
        images += shift * probes
        core = probes @ images.T
        root = linalg.solve_triangular(
            linalg.cholesky((core + core.T) / 2, lower=True), images, lower=True
        )
        vectors, sizes, _ = linalg.svd(root.T, full_matrices=False)
        return cls(jacobian, scale, vectors.astype(scale.dtype), (sizes**2 - shift).clip(min=0))

    def likeliest_weight(self, data: Data, noise: float) -> float:
        """From the λ under which ``data`` are most probable, given their relative noise."""
        shares, variance = (self._weighted(data) @ self.vectors) ** 2, self._variance(noise)
        expected = variance * (1 + self.values / self.values[0] / WEIGHTS[:, None])
        return float(
            CAUTION
            * self.values[0]
            * WEIGHTS[np.argmin(np.sum(np.log(expected) + shares / expected, axis=1))]
        )

    def weight_for(self, signal: float, noise: float) -> float:
        """The λ that suits data of this norm."""
        return float(self._variance(noise) * self.values.sum() / signal**2)

    def __call__(self, data: Data, weight: float) -> tuple[Contrast, Data]:
        """The change, and the data that it explains."""
        shares = self._weighted(data) @ self.vectors / (self.values + weight)
        dual = _as_data(self.vectors @ shares.astype(self.vectors.dtype), self.jacobian.readings)
        return _expand(self.jacobian, self.scale, dual)

    def _weighted(self, data: Data) -> Float[np.ndarray, " datum"]:
        return _as_real(np.asarray(_weights(self.jacobian.readings)) * np.asarray(data)).astype(
            self.vectors.dtype
        )

    def _variance(self, noise: float) -> float:
        return noise**2 / (2 * np.asarray(self.jacobian.readings.mask).sum())


_weights = jax.jit(Readings.frequency_weights)


@jax.jit
def _scale(jacobian: Jacobian) -> Maps:
    """Cells beside an antenna must not take all the blame. Dispersion is held as it was."""
    readings, model = jacobian.readings, jacobian.unknowns.model
    diagonal = jacobian.diagonal(readings.frequency_weights() * readings.mask)
    sensitivity = diagonal[:1] / diagonal[0].max()
    balance = model.maps(model.balanced(model.join(jnp.ones_like(diagonal))))
    return (ratio(1, sensitivity**EVENING * balance**2)).at[2:].set(0)


@jax.jit
def _expand(jacobian: Jacobian, scale: Maps, dual: Data) -> tuple[Contrast, Data]:
    model = jacobian.unknowns.model
    change = model.join(
        scale * model.maps(jacobian.adjoint(jacobian.readings.frequency_weights() * dual))
    )
    return change, jacobian(change)


def _normal(jacobian: Jacobian, scale: Maps, dual: Data) -> np.ndarray:
    return np.asarray(_weights(jacobian.readings)) * np.asarray(_expand(jacobian, scale, dual)[1])


def _as_real(data: np.ndarray) -> Float[np.ndarray, " datum"]:
    return np.stack([data.real, data.imag], axis=-1).ravel()


def _as_data(vector: Float[np.ndarray, " datum"], readings: Readings) -> Data:
    return (
        (vector[::2] + 1j * vector[1::2])
        .reshape(readings.mask.shape)
        .astype(readings.scattered.dtype)
    )
