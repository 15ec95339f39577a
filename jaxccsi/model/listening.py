"""The fields that the receivers would radiate, which reciprocity turns into a Jacobian."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxccsi.core.arrays import Stack
from jaxccsi.core.processes import gathered
from jaxccsi.core.threads import serial_blas
from jaxccsi.model.equation import Equation
from jaxccsi.model.jacobian import phi_factors
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Mixing, Patterns
from jaxccsi.operators.sharded import padded, put_fields, stacks_of

RANK_TOLERANCE = 5e-3
RANK_STEP = 6  # ranks are padded to a multiple, so that similar problems share compiled programs
# A rough Jacobian only slows a descent, whose line search has the true cost.
TOLERANCE, MOST_STEPS = 4e-2, 200


class Listening(NamedTuple):
    """Φ as ``mixing`` times ``excitations``, or times the incident fields if those will do."""

    mixing: Mixing
    excitations: Patterns | None

    @classmethod
    @serial_blas()
    def of(cls, problem: Problem) -> Listening:
        mixing, patterns = gathered(phi_factors(problem))
        sizes = np.linalg.norm(mixing, axis=1)
        needed = sizes > RANK_TOLERANCE * sizes[:, :1]
        rank = min(-(-needed.sum(axis=1).max() // RANK_STEP) * RANK_STEP, needed.shape[1])
        if problem.mask.shape[1] >= needed.sum(axis=1).max():
            # Antennas that both send and receive spare half of the solves.
            rows, fields = (
                np.reshape(s, (*s.shape[:2], -1)) for s in (patterns, gathered(problem.incident))
            )
            gram, overlaps = (a.astype(complex) @ fields.conj().mT for a in (fields, mixing @ rows))
            shares = overlaps @ np.linalg.pinv(gram, 1e-10, hermitian=True)
            missed = np.linalg.norm(mixing @ rows - shares @ fields, axis=(1, 2))
            if np.all(missed < RANK_TOLERANCE * sizes[:, 0]):
                return cls(jax.device_put(shares.astype(mixing.dtype)), None)
        excitations = put_fields((patterns.T * needed.T).T[:, :rank], stacks_of(problem.green))
        return cls(jax.device_put(padded(mixing[..., :rank], 2, excitations.shape[1])), excitations)

    def patterns(self, equation: Equation, field: Stack, guess: Patterns | None) -> Patterns:
        """The excitations' total fields by an equation, by which the sources' is ``field``."""
        if self.excitations is None:
            return field
        guess = self.excitations if guess is None else guess
        return equation.solve(self.excitations, guess, TOLERANCE, MOST_STEPS, field.shape[1]).field
