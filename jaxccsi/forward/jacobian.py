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
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxccsi.base.arrays import Contrast, Data, Maps, Scalar, Stack, contract, squared
from jaxccsi.base.devices import ShortProgram
from jaxccsi.base.parallel import gathered, serial_blas
from jaxccsi.forward.equation import Equation
from jaxccsi.forward.material import Unknowns
from jaxccsi.forward.operators import LowRank, Mixing, Operator, Patterns
from jaxccsi.forward.problem import Mask, Problem, Readings
from jaxccsi.forward.sharding import Placement
from jaxccsi.forward.simulation import simulate
from jaxccsi.instrument.drift import Absorption, Drift
from jaxccsi.physics import staggered
from jaxccsi.scene.measurements import Samples

RANK_TOLERANCE = 5e-3
RANK_STEP = 6  # ranks are padded to a multiple, so that similar problems share compiled programs
# A rough Jacobian only slows a descent, whose line search has the true cost.
PATTERN_TOLERANCE, PATTERN_STEPS = 4e-2, 200


Sites = Complex[Array, "frequency site"]
Planes = Float[Array, "frequency site _part"]  # each field's real and imaginary part in turn
Directions = Float[Array, "_frequency direction component *cell"]

Products = Complex[np.ndarray, "frequency source rank *_column"]  # of fields and patterns
Rows = Complex[np.ndarray, "frequency source row *_column"]


class ReceiverFields(NamedTuple):
    """The fields that the receivers would radiate, which reciprocity turns into a Jacobian.

    Φ is ``mixing`` times ``excitations``, or times the incident fields if those will do.
    """

    mixing: Mixing
    excitations: Patterns | None

    @classmethod
    @serial_blas()
    def of(cls, problem: Problem) -> ReceiverFields:
        """As few as a descent needs. Their number depends on the values, so it runs on the host."""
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
        kept = cls(mixing[..., :rank], (patterns.T * needed.T).T[:, :rank])
        placement = Placement.of(problem.green)
        return kept.placed(placement) if placement else jax.device_put(kept)

    def placed(self, placement: Placement) -> ReceiverFields:
        """The excitations are shared out as the sources are."""
        if placement.axis == 0:
            return placement.shard(self)
        mixing = placement.replicate(placement.padded(self.mixing, axis=2))
        return ReceiverFields(mixing, placement.shard(self.excitations))

    def patterns(
        self,
        equation: Equation,
        field: Stack,
        guess: Patterns | None = None,
        tolerance: float | Scalar = PATTERN_TOLERANCE,
    ) -> Patterns:
        """The total fields of the excitations, given that of the sources in the same material."""
        if self.excitations is None:
            return field
        guess = self.excitations if guess is None else guess
        return equation.solve(
            self.excitations, guess, tolerance, PATTERN_STEPS, field.shape[1]
        ).field


class Linearization(NamedTuple):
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
    ) -> Linearization:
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
    absorption: Absorption | None  # by the gains, if they are estimated
    nodes: tuple[int, ...] = eqx.field(static=True)  # the shape of one field

    real_linear: ClassVar[bool] = True

    @classmethod
    def at(cls, point: Linearization, exact: bool = False) -> Jacobian:
        """Only the ``exact`` one includes how the interfaces of the sub-cell model turn."""
        unknowns, readings, incident, contrast, field, mixing, receiver_fields = point
        directions, values = (_exactly if exact else _roughly)(unknowns, contrast)
        fields, patterns = (_on_sites(stack, directions) for stack in (field, receiver_fields))
        planes = _planes(fields), _planes(1j * fields), _planes(patterns)
        rows, absorption = lax.optimization_barrier(planes[-1].mT), None
        if readings.drift:
            predicted = LowRank(mixing, receiver_fields)(unknowns.material(contrast)(incident))
            absorption = readings.drift.about(readings.scattered, readings.observed(predicted))
        slope = jax.linearize(values, contrast)[1]
        return cls(unknowns, readings, slope, *planes, rows, mixing, absorption, field.shape[2:])

    def __call__(self, change: Contrast) -> Data:
        """The change of the data for a ``change`` of the contrast."""
        data = self.readings.observed(self._received(self.slope(change)))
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

    def _received(self, sites: Sites) -> Data:
        sources = sites.real[..., None] * self.fields + sites.imag[..., None] * self.turned
        parts = _joined(contract("fkn,fns->fks", self.rows, sources))
        shares = parts[:, ::2] + 1j * parts[:, 1::2]
        return _joined(_conjugate_times(_planes(self.mixing.conj()), shares)).mT


class DenseJacobian(NamedTuple):
    """The same derivative on the host, as a matrix on any basis of the same sites.

    Its rows are each source's data in an orthonormal frame of what the domain can radiate, so
    there are no more of them than Φ's rank.
    """

    fields: Complex[np.ndarray, "frequency site source"]
    patterns: Complex[np.ndarray, "frequency site rank"]
    frames: Complex[np.ndarray, "frequency source receiver row"]
    triangles: Complex[np.ndarray, "frequency source row rank"]
    absorbed: Complex[np.ndarray, "frequency datum gain"] | None  # by the gains that are estimated

    @classmethod
    def of(
        cls,
        readings: Readings,
        mixing: Mixing,
        field: Stack,
        patterns: Patterns,
        scattered: Data,
        is_coupled: bool = False,
    ) -> DenseJacobian:
        """About a ``field`` that gives the ``scattered`` data. Coupling adds the cells' sites."""
        mask, weights, mixing = gathered((readings.mask, readings.weights, mixing))
        factors, absorption = mask if weights is None else mask * weights, None
        if readings.drift:
            absorption = gathered(_about(readings.drift, readings.scattered, scattered))
            factors = factors * absorption.factors
        frames, triangles = np.linalg.qr(
            (factors[..., None] * mixing[:, None]).astype(np.complex64)
        )
        absorbed = absorption.in_frames(frames).astype(np.complex64) if absorption else None
        directions = _diagonals(field.ndim - 3, np.dtype(np.float32)) if is_coupled else None
        sent, received = (
            np.ascontiguousarray(_on_sites(stack, directions), np.complex64)
            for stack in gathered((field, patterns))
        )
        return cls(sent, received, frames, triangles, absorbed)

    def products(
        self,
        sites: Int[np.ndarray, "_column member"],
        values: Inexact[np.ndarray, "_frequency _column member"],
    ) -> Products:
        """For each column, which changes the material at some ``sites`` by ``values``.

        All columns may share one row of sites, and all frequencies one set of values.
        """
        values = np.broadcast_to(values, (len(self.fields), *values.shape[1:]))
        products = [
            (field[sites] * change[..., None].astype(np.complex64)).mT @ pattern[sites]
            for field, pattern, change in zip(self.fields, self.patterns, values, strict=True)
        ]
        return np.moveaxis(np.array(products), 1, -1)

    def rows(self, products: Products) -> Rows:
        """The matrix, less what a change of the gains would take up."""
        rows = self.triangles @ products
        if self.absorbed is None:
            return rows
        flat = rows.reshape(*self.absorbed.shape[:2], -1)
        return (flat - self.absorbed @ (self.absorbed.conj().mT @ flat)).reshape(rows.shape)

    def framed(self, data: Samples) -> Rows:
        """Data as the rows count them."""
        return np.einsum("fsrk,fsr->fsk", self.frames.conj(), data)


_about = ShortProgram(Drift.about)


def _exactly(unknowns: Unknowns, _: Contrast) -> tuple[Directions | None, Callable[..., Sites]]:
    if not unknowns.subcell:
        return None, lambda contrast: _flat(unknowns.spread(contrast))

    def values(contrast: Contrast) -> Sites:
        material: Any = unknowns.material(contrast)
        return _flat(material.diagonal, 0.5 * material.coupling, -0.5 * material.coupling)

    return _diagonals(unknowns.physics.dimension, unknowns.model.balance.dtype), values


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
        parts = [staggered.to_edge(part, axis, dimension) for axis, part in twice]
        return _flat(diagonal - jnp.stack(parts, axis=1), excess)

    return layers.normal[:, None], values


def _diagonals(dimension: int, dtype: np.dtype) -> Directions:
    """A coupling of two components is half of one along their sum, less their difference's."""
    axes = np.eye(dimension, dtype=dtype)
    pairs = [axes[a] + sign * axes[b] for sign in (1, -1) for a, b in staggered.pairs(dimension)]
    return np.reshape(pairs, (1, -1, dimension, *[1] * dimension))  # type: ignore[return-value]


def _flat(*parts: Complex[Array, "frequency ..."]) -> Sites:
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _on_sites(stack: Patterns, directions: Directions | None) -> Complex[Array, "frequency site _"]:
    parts: list[Any] = [stack]
    if directions is not None:
        centred = enumerate(staggered.to_centres(stack, stack.ndim - 3))
        parts.append(
            sum(directions[:, None, :, axis] * component[:, :, None] for axis, component in centred)
        )
    flat = [part.reshape(*part.shape[:2], -1) for part in parts]
    return stack.__array_namespace__().concat(flat, axis=2).mT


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
    problem, contrast = replace(problem, drift=None), problem.checked(contrast)
    mixing, excitations = phi_factors(problem)
    field = simulate(problem, contrast, tolerance=tolerance).total_field
    # With Φ's singular vectors as incident fields, the total fields are the receivers' patterns.
    silence = jnp.zeros_like(mixing.mT)
    reversed_roles = replace(
        problem, incident=excitations, scattered=silence, mask=silence != 0, weights=None
    )
    patterns = simulate(reversed_roles, contrast, tolerance=tolerance).total_field
    point = Linearization.of(problem, contrast, field, mixing, patterns)
    return Jacobian.at(point, exact=True)


def phi_factors(problem: Problem) -> tuple[Mixing, Patterns]:
    return _factors(problem.receivers, problem.mask)


def phi_mixing(problem: Problem) -> Mixing:
    return _mixing(problem.receivers, problem.mask)


@ShortProgram
def _factors(receivers: Operator, mask: Mask) -> tuple[Mixing, Patterns]:
    return receivers.factors(mask.shape)


@ShortProgram
def _mixing(receivers: Operator, mask: Mask) -> Mixing:
    """The small factor alone; the compiler drops the fields."""
    return receivers.factors(mask.shape)[0]
