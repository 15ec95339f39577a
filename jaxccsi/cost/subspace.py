"""The part of the sources that the data determine, as in subspace optimization (Chen, 2010)."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxccsi.core.arrays import Stack, contract
from jaxccsi.core.processes import gathered
from jaxccsi.model.jacobian import phi_factors
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Patterns, combined, projected


class Subspace(eqx.Module):
    """The leading right singular vectors of each source's own Φ, and the sources along them."""

    patterns: Patterns  # orthonormal
    projectors: Complex[Array, "frequency source rank rank"]
    determined: Stack

    @classmethod
    def of(cls, problem: Problem, level: float) -> Subspace:
        """Singular values count down to ``level`` times the largest."""
        mixing, patterns = phi_factors(problem)
        weights = np.asarray(problem.readings.observed(jnp.ones_like(problem.scattered)))
        matrices = weights[..., None] * gathered(mixing)[:, None]
        inverses = np.linalg.pinv(matrices, level)
        shares = (inverses @ np.asarray(problem.scattered)[..., None])[..., 0]
        return cls(
            patterns,
            jnp.asarray(inverses @ matrices),
            combined(jnp.asarray(shares), patterns.conj()),
        )

    def free_part(self, sources: Stack) -> Stack:
        shares = contract("fskl,fsl->fsk", self.projectors, projected(sources, self.patterns))
        return sources - combined(shares, self.patterns.conj())
