"""A method's unknowns, apart from the sources, as one vector of real numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxccsi.base.arrays import Cells, Contrast, Maps, Scalar, root
from jaxccsi.cost.bounds import Limits
from jaxccsi.cost.term import Variables
from jaxccsi.forward.problem import Problem
from jaxccsi.solvers.objective import Objective

PROBES = 8  # of random signs; they give each diagonal to within about half
Vector = Float[Array, " _entry"]


class Coordinates(NamedTuple):
    """First the contrast's maps, or its parameters; then the terms' variables."""

    problem: Problem
    method: Objective

    def vector(self, contrast: Contrast, parameters: PyTree, variables: Variables) -> Vector:
        first = self.problem.model.maps(contrast) if parameters is None else parameters
        return self.joined(as_vector(first)[0], as_vector(variables)[0])

    def joined(self, first: Array, variables: Vector) -> Vector:
        return jnp.concatenate([first.ravel(), variables.astype(first.dtype)])

    def parts(self, vector: Vector) -> tuple[Vector, Vector]:
        count = len(vector) - len(as_vector(self.method.first_variables(self.problem))[0])
        return vector[:count], vector[count:]

    def maps(self, vector: Vector) -> Maps:
        problem, model = self.problem, self.problem.model
        if self.method.parametrization:
            return model.maps(self.method.contrast_of(problem, self.parameters(vector)))
        return self.parts(vector)[0].reshape(-1, *model.background.shape)

    def contrast(self, vector: Vector) -> Contrast:
        return self.problem.model.join(self.maps(vector))

    def parameters(self, vector: Vector) -> PyTree:
        if (like := self.method.first_parameters(self.problem)) is None:
            return None
        return as_vector(like)[1](self.parts(vector)[0])

    def variables(self, vector: Vector) -> Variables:
        return as_vector(self.method.first_variables(self.problem))[1](self.parts(vector)[1])

    def limits(self, vector: Vector, ceiling: Cells | None = None) -> Limits | None:
        """None for parameters, whose contrast is clipped instead. Variables have no bounds."""
        if self.method.parametrization:
            return None
        low, high = self.method.bounds.box(self.problem, ceiling)
        free = jnp.full_like(self.parts(vector)[1], jnp.inf)
        return Limits(self.joined(low, -free), self.joined(high, free))

    def curvatures(self, vector: Vector, in_maps: Maps, in_variables: Vector) -> Vector:
        """The diagonal of a second derivative, from those in the maps and in the variables."""
        if not self.method.parametrization:
            return self.joined(in_maps, in_variables)
        pull_back = jax.vjp(self.maps, vector)[1]
        in_parameters = probed_diagonal(lambda maps: pull_back(maps)[0], in_maps)
        return self.joined(self.parts(in_parameters)[0], in_variables)


def probed_curvatures(function: Callable[[PyTree], Scalar], point: PyTree) -> Vector:
    """The norm of each row of the second derivative, which is about its diagonal, and positive."""
    vector, rebuilt = as_vector(point)
    if not len(vector):
        return vector
    bend = jax.linearize(jax.grad(lambda numbers: function(rebuilt(numbers))), vector)[1]
    sizes = root(jnp.mean(jax.vmap(bend)(_signs(vector)) ** 2, axis=0))
    return jnp.where(sizes.any(), sizes + sizes.mean() / 100, 1)


def probed_diagonal(transpose: Callable[[Maps], Vector], weights: Maps) -> Vector:
    """The diagonal of Jᵀ diag(weights) J, estimated from products of Jᵀ with random signs."""
    return jnp.mean(jax.vmap(transpose)(root(weights)[None] * _signs(weights)) ** 2, axis=0)


def _signs(like: Array) -> Array:
    signs = np.random.default_rng(0).choice([-1, 1], (PROBES, *like.shape)).astype(np.int8)
    return jnp.asarray(signs).astype(like.dtype)


def as_vector(parameters: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """The parameters as real numbers in a row, and the way back."""
    vector, unravel = ravel_pytree(split(parameters))
    return vector, lambda numbers: join(unravel(numbers))


class Parts(NamedTuple):
    """A complex array as two real ones."""

    real: Array
    imag: Array


def split(tree: PyTree) -> PyTree:
    def real(leaf: Any) -> Array | Parts:
        leaf = jnp.asarray(leaf, jnp.result_type(leaf, float))
        return Parts(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf

    return jax.tree.map(real, tree)


def join(tree: PyTree) -> PyTree:
    def is_parts(node: Any) -> bool:
        return isinstance(node, Parts)

    return jax.tree.map(lambda x: lax.complex(*x) if is_parts(x) else x, tree, is_leaf=is_parts)
