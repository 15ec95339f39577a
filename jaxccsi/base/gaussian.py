"""Linear least squares with a Gaussian prior, which gives a mean, a covariance and the evidence.

For whitened data r = J x + noise, and a prior of precision P about x₀, the posterior has the
precision JᵀJ + P and the mean (JᵀJ + P)⁻¹ (Jᵀr + P x₀).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg

Vector = Float[np.ndarray, " _unknown"]
Matrix = Float[np.ndarray, "..."]  # symmetric; a diagonal one may be given as its diagonal

ROUNDING = 1e-15
BATCH = 4_000_000  # values


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A posterior, in units of the prior's deviations, which keep it well conditioned."""

    precision: Matrix
    pull: Vector  # the precision times the mean
    deviation: Vector

    @classmethod
    def posterior(
        cls,
        normal: Matrix,
        gradient: Vector | float = 0.0,
        deviation: Vector | float = 1.0,
        prior_mean: Vector | float = 0.0,
        coupling: Matrix | None = None,
    ) -> Gaussian:
        """From ``normal`` = JᵀJ and ``gradient`` = Jᵀr.

        The unknowns are independent beforehand, unless ``coupling`` gives the precision of their
        prior in units of ``deviation``, with a mean of zero.
        """
        scale = deviation * np.ones(len(normal))
        pull = scale * gradient + prior_mean / scale
        if normal.ndim == 1:
            return cls(scale**2 * normal + 1, pull, scale)
        prior = np.eye(len(scale)) if coupling is None else coupling
        return cls(np.outer(scale, scale) * normal + prior, pull, scale)

    @property
    def mean(self) -> Vector:
        if self.precision.ndim == 1:
            return self.deviation * self.pull / self.precision
        return self.deviation * linalg.cho_solve(self._factor, self.pull)

    @cached_property
    def covariance(self) -> Matrix:
        if self.precision.ndim == 1:
            return self.deviation**2 / self.precision
        return self.deviation[:, None] * linalg.cho_solve(self._factor, np.diag(self.deviation))

    @property
    def determined(self) -> Vector:
        """The share of each unknown's prior variance that the data remove."""
        variances = self.covariance if self.precision.ndim == 1 else self.covariance.diagonal()
        return 1 - variances / self.deviation**2

    @property
    def complexity(self) -> float:
        """log det of the precision: what −2 log of the evidence adds to the cost at the mean."""
        if self.precision.ndim == 1:
            return float(np.log(self.precision).sum())
        return float(2 * np.log(self._factor[0].diagonal()).sum())

    @property
    def log_evidence(self) -> float:
        """Of the data under a prior of mean zero, less that of the same data as pure noise."""
        return float(self.pull @ (self.mean / self.deviation) - self.complexity) / 2

    @cached_property
    def _factor(self) -> tuple[Matrix, bool]:
        """Data far sharper than the prior leave rounding errors that exceed its precision."""
        ridge = ROUNDING * len(self.precision) * np.diag(self.precision.diagonal())
        return linalg.cho_factor(self.precision + ridge, check_finite=False)


def normal_matrix(design: Float[np.ndarray, "_datum _unknown"]) -> Matrix:
    """JᵀJ in double precision. In single, its rounding would give it negative eigenvalues."""
    batches = (rows.astype(float) for rows in np.array_split(design, 1 + design.size // BATCH))
    return np.asarray(sum(rows.T @ rows for rows in batches))
