"""The fields that the receivers would radiate, which reciprocity turns into a Jacobian."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from jaxccsi.core.arrays import Contrast, Stack
from jaxccsi.core.programs import Program
from jaxccsi.core.threads import serial_blas
from jaxccsi.model.forward import material_of, solve_fields
from jaxccsi.model.jacobian import phi_factors
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Mixing, Patterns, combined

RANK_TOLERANCE = 5e-3
RANK_STEP = 6  # ranks are padded to a multiple, so that similar problems share compiled programs
# A rough Jacobian only slows a descent, whose line search has the true cost.
TOLERANCE, MOST_STEPS = 4e-2, 200
WEAKEST_COMBINATION = 0.2  # of the sources; a weaker one would amplify the errors of their solves

Unspanned = Complex[Array, "frequency unspanned component *node"]


class Overlap(NamedTuple):
    """The part of the excitations that the sources' fields span, and that needs no solve."""

    shares: Complex[Array, "frequency rank source"]  # that part, in the sources' fields
    rest: Complex[Array, "frequency rank unspanned"]  # orthonormal, and spans the other part

    @classmethod
    def of(cls, excitations: np.ndarray, incident: np.ndarray) -> Overlap | None:
        rows, fields = (stack.reshape(*stack.shape[:2], -1) for stack in (excitations, incident))
        gram, overlaps = ((a @ fields.conj().mT).astype(complex) for a in (fields, rows))
        shares = overlaps @ np.linalg.pinv(gram, WEAKEST_COMBINATION**2, hermitian=True)
        missed, vectors = np.linalg.eigh(
            (rows @ rows.conj().mT).astype(complex) - shares @ overlaps.conj().mT
        )
        count = _padded(np.sum(missed > (TOLERANCE / 2) ** 2, axis=1).max())
        if not 0 < count < rows.shape[1]:
            return None
        rest = vectors[..., -count:]
        shares -= rest @ rest.conj().mT @ shares
        return cls(*jax.device_put((shares.astype(rows.dtype), rest.astype(rows.dtype))))


class Listening(NamedTuple):
    """Φ as ``mixing`` times ``excitations``, or times the incident fields if those will do."""

    mixing: Mixing
    excitations: Patterns | None
    overlap: Overlap | None = None

    @classmethod
    @serial_blas()
    def of(cls, problem: Problem) -> Listening:
        mixing, patterns = jax.device_get(phi_factors(problem.placeless))
        sizes = np.linalg.norm(mixing, axis=1)
        needed = sizes > RANK_TOLERANCE * sizes[:, :1]
        rank = min(_padded(needed.sum(axis=1).max()), needed.shape[1])
        if problem.mask.shape[1] >= needed.sum(axis=1).max():
            # Antennas that both send and receive spare half of the solves.
            rows, fields = (np.reshape(s, (*s.shape[:2], -1)) for s in (patterns, problem.incident))
            gram, overlaps = (a.astype(complex) @ fields.conj().mT for a in (fields, mixing @ rows))
            shares = overlaps @ np.linalg.pinv(gram, 1e-10, hermitian=True)
            missed = np.linalg.norm(mixing @ rows - shares @ fields, axis=(1, 2))
            if np.all(missed < RANK_TOLERANCE * sizes[:, 0]):
                return cls(jax.device_put(shares.astype(mixing.dtype)), None)
        excitations = (patterns.T * needed.T).T[:, :rank]
        overlap = Overlap.of(excitations, np.asarray(problem.incident))
        return jax.device_put(cls(mixing[..., :rank], excitations, overlap))

    def patterns(
        self, problem: Problem, contrast: Contrast, field: Stack, guess: Patterns | None
    ) -> Patterns:
        """The excitations' total fields in a contrast, in which the sources' is ``field``."""
        if self.excitations is None:
            return field
        material, like = material_of(problem.placeless, contrast), problem.mask.shape[1]
        guess = self.excitations if guess is None else guess
        right = self.excitations
        if self.overlap:
            right, guess = (_unspanned(self.overlap, stack) for stack in (right, guess))
        solved = solve_fields(problem.green, material, right, guess, TOLERANCE, MOST_STEPS, like)
        return _joined(self.overlap, field, solved.field) if self.overlap else solved.field


def _padded(count: int) -> int:
    return -(-count // RANK_STEP) * RANK_STEP


@Program
def _unspanned(overlap: Overlap, patterns: Patterns) -> Unspanned:
    return combined(overlap.rest.conj().mT, patterns)


@Program
def _joined(overlap: Overlap, field: Stack, solved: Unspanned) -> Patterns:
    return combined(overlap.shares, field) + combined(overlap.rest, solved)
