"""The interface of G and Φ, and their simplest forms."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxccsi.base.arrays import Stack, contract
from jaxccsi.forward.coarse import Coarse
from jaxccsi.forward.stencil import Stencil

Mixing = Complex[Array, "frequency receiver rank"]
Patterns = Complex[Array, "frequency rank component *node"]
Values = Complex[Array, "frequency source ..."]
Diagonal = Complex[Array, "frequency 1 component *node"]  # a contrast, ready to multiply a stack


class Operator(eqx.Module):
    """A linear map, applied to each (frequency, source) separately: G or Φ.

    Subclass it as an equinox module, with ``__call__`` and ``adjoint``. G must equal its transpose,
    as it does in reciprocal media. Two properties say what else the operator can do.
    """

    @abstractmethod
    def __call__(self, values: Stack) -> Values:
        """Apply it to ``values``, stacked as (frequency, source, component, x, y[, z])."""

    @abstractmethod
    def adjoint(self, values: Values) -> Stack:
        """Apply its conjugate transpose to ``values``."""

    @property
    def divisible(self) -> bool:
        """Whether threads and devices may take some frequencies and sources each.

        Every array in the operator must then have frequency as its first axis.
        """
        return False

    @property
    def solves_directly(self) -> bool:
        """Whether ``in_contrast`` exists, which spares the forward solve its iterations."""
        return False

    @property
    def coarse(self) -> Coarse | None:
        """Internal. A smooth approximation of G, which shortens the forward solve."""
        return None

    @property
    def stencil(self) -> Stencil | None:
        """Internal. G's differential equation, whose direct solve shortens the forward one."""
        return None

    def in_contrast(self, contrast: Diagonal, sources: Stack) -> Stack:
        """(I − G χ)⁻¹ G j: the field of sources inside the contrast."""
        raise NotImplementedError

    def factors(self, shape: tuple[int, ...]) -> tuple[Mixing, Patterns]:
        """Φ as a small matrix times fields of unit norm, for data of the given shape."""
        frequencies, _, receivers = shape
        probes = jnp.eye(receivers, dtype=np.complex64)[None].repeat(frequencies, axis=0)
        rows = self.adjoint(probes).conj()
        left, sizes, right = jnp.linalg.svd(rows.reshape(*probes.shape[:2], -1), False)
        return left * sizes[:, None], right.reshape(*right.shape[:2], *rows.shape[2:])


class Reciprocal(Operator):
    """An operator that equals its transpose."""

    def adjoint(self, values: Stack) -> Stack:
        return self(values.conj()).conj()


class Dense(Operator):
    """One explicit matrix per frequency."""

    matrices: Complex[Array, "frequency rows columns"]
    input_shape: tuple[int, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def divisible(self) -> bool:
        return True

    def __call__(self, values: Stack) -> Values:
        return self._multiply("frc,fsc->fsr", values, self.output_shape)

    def adjoint(self, values: Values) -> Stack:
        return self._multiply("frc,fsr->fsc", values.conj(), self.input_shape).conj()

    def _multiply(self, pattern: str, values: Values, shape: tuple[int, ...]) -> Values:
        stacked = values.shape[:2]
        product = contract(pattern, self.matrices, values.reshape(*stacked, -1))
        return product.reshape(*stacked, *shape)


class LowRank(Operator):
    """Φ as a small matrix times fields of unit norm."""

    mixing: Mixing
    planes: Float[Array, "frequency ranks component *node"]  # XLA multiplies real arrays faster

    def __init__(self, mixing: Mixing, patterns: Patterns) -> None:
        self.mixing, self.planes = mixing, _planes(patterns)

    @property
    def patterns(self) -> Patterns:
        return lax.complex(*jnp.split(self.planes, 2, axis=1))

    @property
    def divisible(self) -> bool:
        return True

    def __call__(self, values: Stack) -> Values:
        return _on_planes(_on_planes(values, self.planes), _planes(self.mixing))

    def adjoint(self, values: Values) -> Stack:
        weights = _on_planes(values, _planes(self.mixing.conj().mT))
        both = jnp.concatenate([weights, -1j * weights], axis=2)
        return lax.complex(*jnp.split(combined(_planes(both), self.planes), 2, axis=1))

    def factors(self, shape: tuple[int, ...]) -> tuple[Mixing, Patterns]:
        return self.mixing, self.patterns


def _planes(values: Any) -> Any:
    """The real parts, then the imaginary parts, along the second axis."""
    return values.__array_namespace__().concat([values.real, values.imag], axis=1)


def _on_planes(values: Values, planes: Float[Array, "frequency ranks ..."]) -> Values:
    """``projected`` in real arithmetic, with the smaller factor second, which a CPU repacks."""
    upper, lower = jnp.split(projected(planes, _planes(values)), 2, axis=1)
    real_part, imaginary_part = jnp.split(lax.complex(upper, lower), 2, axis=2)
    return (real_part + 1j * imaginary_part).mT


def projected(
    values: Inexact[Array, "frequency source ..."], patterns: Inexact[Array, "frequency rank ..."]
) -> Inexact[Array, "frequency source rank"]:
    """The bilinear product of each field with each pattern."""
    flat = (stack.reshape(*stack.shape[:2], -1) for stack in (values, patterns))
    return contract("fsn,fkn->fsk", *flat)


def combined(
    weights: Inexact[Array, "frequency source rank"], patterns: Inexact[Array, "frequency rank ..."]
) -> Inexact[Array, "frequency source ..."]:
    """The transpose of ``projected``."""
    flat = contract("fsk,fkn->fsn", weights, patterns.reshape(*patterns.shape[:2], -1))
    return flat.reshape(*flat.shape[:2], *patterns.shape[2:])
