"""The derivative of the data in the contrast: as an operator, and as a matrix on any basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxccsi.base.arrays import Contrast, Data, Maps, Stack, contract, squared
from jaxccsi.base.devices import Brief
from jaxccsi.base.parallel import gathered, serial_blas
from jaxccsi.forward.equation import Equation
from jaxccsi.forward.material import Unknowns
from jaxccsi.forward.operators import LowRank, Mixing, Operator, Patterns
from jaxccsi.forward.problem import Mask, Problem, Readings
from jaxccsi.forward.sharding import padded, put_fields, stacks_of
from jaxccsi.forward.simulation import simulate
from jaxccsi.instrument.strengths import Absorption
from jaxccsi.physics import staggered

RANK_TOLERANCE = 5e-3
RANK_STEP = 6  # ranks are padded to a multiple, so that similar problems share compiled programs
# A rough Jacobian only slows a descent, whose line search has the true cost.
PATTERN_TOLERANCE, PATTERN_STEPS = 4e-2, 200


Sites = Complex[Array, "frequency site"]
Planes = Float[Array, "frequency site _part"]  # each field's real and imaginary part in turn
Directions = Float[Array, "_frequency direction component *cell"]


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
        return equation.solve(
            self.excitations, guess, PATTERN_TOLERANCE, PATTERN_STEPS, field.shape[1]
        ).field


class Point(NamedTuple):
    """All that a Jacobian is made of."""

    unknowns: Unknowns
    readings: Readings
    incident: Stack
    contrast: Contrast
    field: Stack
    mixing: Mixing
    patterns: Patterns  # with the mixing, Φ in the presence of the contrast

    @classmethod
    def of(
        cls, problem: Problem, contrast: Contrast, field: Stack, mixing: Mixing, patterns: Patterns
    ) -> Point:
        known = problem.unknowns, problem.readings, problem.incident
        return cls(*known, contrast, field, mixing, patterns)


class Jacobian(eqx.Module):
    """The change of ``simulate(problem, contrast).scattered`` with the contrast.

    By reciprocity it is a product of the sources' total fields and those of Φ's singular vectors,
    so neither it nor its adjoint needs a solve. It is linear over the real numbers only, since the
    two parts of a contrast vary differently with frequency.
    """

    # A site is a component on a node, or a direction at a cell's centre. The material changes by
    # one number at each, so a product with the Jacobian is little more than one of two matrices.
    unknowns: Unknowns
    readings: Readings
    slope: Callable[[Contrast], Sites]
    fields: Planes
    turned: Planes  # i times the fields
    patterns: Planes
    rows: Float[Array, "frequency _part site"]  # their transpose, which a CPU would take each time
    mixing: Mixing
    absorption: Absorption | None  # by the sources' strengths, if they are estimated
    nodes: tuple[int, ...] = eqx.field(static=True)  # the shape of one field

    real_linear: ClassVar[bool] = True

    @classmethod
    def at(cls, point: Point, exact: bool = False) -> Jacobian:
        unknowns, readings, incident, contrast, field, mixing, heard = point
        directions, values = (_exactly if exact else _roughly)(unknowns, contrast)
        fields, patterns = (_on_sites(own, directions) for own in (field, heard))
        planes = _planes(fields), _planes(1j * fields), _planes(patterns)
        rows, absorption = lax.optimization_barrier(planes[-1].mT), None
        if readings.strengths and not exact:
            predicted = LowRank(mixing, heard)(unknowns.material(contrast)(incident))
            absorption = readings.strengths.about(readings.scattered, readings.observed(predicted))
        slope = jax.linearize(values, contrast)[1]
        return cls(unknowns, readings, slope, *planes, rows, mixing, absorption, field.shape[2:])

    def __call__(self, change: Contrast) -> Data:
        """The change of the data for a ``change`` of the contrast."""
        data = self.readings.observed(self._heard(self.slope(change)))
        return self.absorption(data) if self.absorption else data

    def adjoint(self, data: Data) -> Contrast:
        """The contrast a with Re⟨a, δχ⟩ = Re⟨data, J δχ⟩ for every δχ."""
        data = self.absorption.adjoint(data) if self.absorption else data
        shares = _conjugate_times(_planes(self.mixing.mT), self.readings.observed(data).mT)
        back = _conjugate_times(self.patterns, _joined(shares))
        sites = lax.complex((back * self.fields).sum(axis=2), -(back * self.turned).sum(axis=2))
        return jax.linear_transpose(self.slope, self.unknowns.model.zero)(sites)[0].conj()

    def diagonal(self, weights: Float[Array, "frequency source receiver"]) -> Maps:
        """Nearly the diagonal of Jᴴ weights² J, for each map."""
        factors = self.absorption.factors if self.absorption else 1 + 0j
        power = squared(self.readings.observed(weights * factors))
        reach = contract("fsr,frk->fks", power, squared(self.mixing)).repeat(2, 1).repeat(2, 2)
        sums = (contract("fnk,fks->fns", self.patterns**2, reach) * self.fields**2).sum(axis=2)
        nodes = sums[:, : math.prod(self.nodes)].reshape(-1, 1, *self.nodes)
        return self.unknowns.model.curvatures(self.unknowns.summing(nodes))

    def _heard(self, sites: Sites) -> Data:
        sources = sites.real[..., None] * self.fields + sites.imag[..., None] * self.turned
        parts = _joined(contract("fkn,fns->fks", self.rows, sources))
        shares = parts[:, ::2] + 1j * parts[:, 1::2]
        return _joined(_conjugate_times(_planes(self.mixing.conj()), shares)).mT


def _exactly(unknowns: Unknowns, _: Contrast) -> tuple[Directions | None, Callable[..., Sites]]:
    """A coupling of two components is one along their sum, less one along their difference."""
    if not unknowns.subcell:
        return None, lambda contrast: _flat(unknowns.spread(contrast))
    axes = np.eye(unknowns.physics.dimension, dtype=unknowns.model.background.real.dtype)
    pairs = [axes[a] + sign * axes[b] for sign in (1, -1) for a, b in staggered.pairs(len(axes))]

    def values(contrast: Contrast) -> Sites:
        material: Any = unknowns.material(contrast)
        return _flat(material.diagonal, 0.5 * material.coupling, -0.5 * material.coupling)

    return jnp.reshape(np.array(pairs), (1, -1, len(axes), *[1] * len(axes))), values


def _roughly(unknowns: Unknowns, at: Contrast) -> tuple[Directions | None, Callable[..., Sites]]:
    """With the layers' direction held, since their turning averages out along them.

    All couplings are then one along the layers' normal, less its part on the diagonal.
    """
    if not unknowns.subcell:
        return _exactly(unknowns, at)
    layers, dimension = unknowns.layers(at), unknowns.physics.dimension

    def values(contrast: Contrast) -> Sites:
        diagonal, excess = layers.mixed(unknowns.sampled(contrast))
        twice = enumerate(excess[None] * layers.normal.swapaxes(0, 1) ** 2)
        parts = [staggered.to_edge(own, axis, dimension) for axis, own in twice]
        return _flat(diagonal - jnp.stack(parts, axis=1), excess)

    return layers.normal[:, None], values


def _flat(*parts: Complex[Array, "frequency ..."]) -> Sites:
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _on_sites(stack: Patterns, directions: Directions | None) -> Complex[Array, "frequency site _"]:
    parts: list[Any] = [stack]
    if directions is not None:
        centred = enumerate(staggered.to_centres(stack, stack.ndim - 3))
        parts.append(sum(directions[:, None, :, axis] * own[:, :, None] for axis, own in centred))
    return jnp.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2).mT


def _planes(values: Complex[Array, "frequency row column"]) -> Float[Array, "frequency row _"]:
    """XLA multiplies real arrays faster, and sums quickly only along the last axis."""
    return jnp.stack([values.real, values.imag], axis=-1).reshape(*values.shape[:2], -1)


def _joined(planes: Float[Array, "frequency row _"]) -> Complex[Array, "frequency row column"]:
    return lax.complex(planes[..., ::2], planes[..., 1::2])


def _conjugate_times(
    planes: Float[Array, "frequency row _"], matrix: Complex[Array, "frequency inner column"]
) -> Float[Array, "frequency row _"]:
    """The planes of the product of the conjugate of one matrix with another."""
    rows = jnp.stack([matrix, -1j * matrix], axis=2).reshape(len(matrix), -1, matrix.shape[2])
    return contract("fni,fic->fnc", planes, _planes(rows))


def linearize(problem: Problem, contrast: Contrast, *, tolerance: float | None = None) -> Jacobian:
    """The Jacobian of the scattered data at ``contrast``, with its ``adjoint``.

    Args:
        problem: The problem whose data are meant.
        contrast: χ as an (x, y) or (x, y, z) array.
        tolerance: Of the forward solves, as in ``simulate``.
    """
    mixing, excitations = phi_factors(problem)
    field = simulate(problem, contrast, tolerance=tolerance).total_field
    # With Φ's singular vectors as incident fields, the total fields are the receivers' patterns.
    silence = jnp.zeros_like(mixing.mT)
    reversed_roles = replace(
        problem,
        incident=excitations,
        scattered=silence,
        mask=silence != 0,
        weights=None,
        strengths=None,
    )
    patterns = simulate(reversed_roles, contrast, tolerance=tolerance).total_field
    point = Point.of(problem, problem.checked(contrast), field, mixing, patterns)
    return Jacobian.at(point, exact=True)


def phi_factors(problem: Problem) -> tuple[Mixing, Patterns]:
    return _factors(problem.receivers, problem.mask)


def phi_mixing(problem: Problem) -> Mixing:
    return _mixing(problem.receivers, problem.mask)


@Brief
def _factors(receivers: Operator, mask: Mask) -> tuple[Mixing, Patterns]:
    return receivers.factors(mask.shape)


@Brief
def _mixing(receivers: Operator, mask: Mask) -> Mixing:
    """The small factor alone; the compiler drops the fields."""
    return receivers.factors(mask.shape)[0]
