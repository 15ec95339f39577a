"""The interface of G and Φ, and its simplest implementation."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxccsi.shapes import Data, Stack


class Operator(eqx.Module):
    """A linear map, applied to each (frequency, source) separately.

    Every array in an operator has frequency as its first axis, so that it can be sharded.
    """

    @abstractmethod
    def __call__(self, values: Stack) -> Stack | Data: ...

    @abstractmethod
    def adjoint(self, values: Stack | Data) -> Stack: ...


class Reciprocal(Operator):
    """An operator that equals its transpose."""

    def adjoint(self, values: Stack) -> Stack:
        return self(values.conj()).conj()


class Dense(Operator):
    """One explicit matrix per frequency."""

    matrices: Complex[Array, "frequency rows columns"]
    input_shape: tuple[int, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, values: Stack) -> Stack | Data:
        return self._multiply("frc,fsc->fsr", values, self.output_shape)

    def adjoint(self, values: Stack | Data) -> Stack:
        return self._multiply("frc,fsr->fsc", values.conj(), self.input_shape).conj()

    def factors(
        self,
    ) -> tuple[
        Complex[Array, "frequency rows rank"], Complex[Array, "frequency rank component x y"]
    ]:
        """The product of a small matrix and fields of unit norm."""
        left, values, right = jnp.linalg.svd(self.matrices, full_matrices=False)
        return left * values[:, None], right.reshape(*right.shape[:2], *self.input_shape)

    def _multiply(self, pattern: str, values: Array, shape: tuple[int, ...]) -> Array:
        stacked = values.shape[:2]
        product = contract(pattern, self.matrices, values.reshape(*stacked, -1))
        return product.reshape(*stacked, *shape)


def contract(pattern: str, *operands: Array) -> Array:
    """``einsum`` at full precision, which a GPU does not give by default."""
    return jnp.einsum(pattern, *operands, precision="highest")
