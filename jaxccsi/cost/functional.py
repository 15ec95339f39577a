"""Terms joined into one cost, (4): its value, its gradients and its landscape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import Contrast, Scalar, Stack
from jaxccsi.cost.paper import through_product
from jaxccsi.cost.term import (
    Gradient,
    Held,
    Residual,
    Term,
    Variables,
    depends,
    require_real_scalar,
)
from jaxccsi.forward.problem import Fields, Problem

Part = Any  # Fields, with None for the members that are left out
SOURCES, CONTRAST = Fields._make([True] * 3 + [False]), Fields._make([False] * 3 + [True])


@dataclass(frozen=True, eq=False)
class Cost:
    """A method's cost as a function of the fields, with η^D and all that is frozen held fixed.

    It is (Σ weight · additive term) × Π multiplicative term ^ weight.
    ``Method.frozen_at`` makes it.

    Attributes:
        problem, fields: Where it was frozen, and where its gradients are taken.
        terms, held, use_hand_derived: Internal.
    """

    problem: Problem
    fields: Fields
    terms: tuple[Term, ...]
    held: tuple[Held, ...]
    use_hand_derived: bool

    @classmethod
    def at(
        cls, problem: Problem, fields: Fields, terms: tuple[Term, ...], by_hand: bool = False
    ) -> Cost:
        if problem.drift:  # frozen like η^D, where they minimize the data and the cross term
            induced = problem.material(fields.contrast)(fields.total_field)
            problem = problem.with_strengths_for(fields.received, problem.radiate(induced))
        return cls(problem, fields, terms, tuple(t.hold(problem, fields) for t in terms), by_hand)

    def __call__(self, fields: Fields) -> Scalar:
        return self.combine(self.values(fields))

    def in_sources(self, sources: Stack) -> Scalar:
        """The cost of other ``sources``, which e and Φ j follow: (9), which α minimizes."""
        return self(self.problem.fields(sources, self.fields.contrast))

    def in_contrast(self, contrast: Contrast, renormalize: bool = False) -> Scalar:
        """The cost of another ``contrast``: (14), and the data term, which stays as it is.

        Args:
            renormalize: Let η^D follow the contrast. That is (19), which β minimizes.
        """
        fields = self.fields._replace(contrast=contrast)
        if not renormalize:
            return self(fields)
        held = (Held(h.frozen, term.normalization(self.problem, fields)) for term, h in self.pairs)
        return replace(self, held=tuple(held))(fields)

    def in_variables(self) -> Callable[[Variables], Scalar]:
        """Internal. The cost as a function of the terms' own variables."""
        values = self.values(self.fields)

        def cost(variables: Variables) -> Scalar:
            return self.combine(
                [
                    term.at(variables).value(self.problem, self.fields, held)
                    if term.name in variables
                    else value
                    for (term, held), value in zip(self.pairs, values, strict=True)
                ]
            )

        return cost

    def source_gradient(self) -> Stack:
        """The gradient in j, (5): g_j + Gᴴ g_e + Φᴴ g_Φj, with one solve for all terms."""
        parts, problem = self._gradient(SOURCES), self.problem
        through_field = problem.green.adjoint(parts.total_field)
        return parts.sources + through_field + problem.radiate_adjoint(parts.received)

    def contrast_gradient(self) -> Contrast:
        """The gradient in χ: the two numerators of (17), as its real and imaginary part."""
        return self._gradient(CONTRAST).contrast

    def values(self, fields: Fields) -> list[Scalar]:
        return [term.value(self.problem, fields, held) for term, held in self.pairs]

    def combine(self, values: Sequence[Scalar]) -> Scalar:
        weighted = [
            (t, jnp.asarray(t.weight, v.dtype), v) for t, v in zip(self.terms, values, strict=True)
        ]
        total = jnp.asarray(
            sum(weight * v for term, weight, v in weighted if not term.multiplicative)
        )
        return math.prod(
            (v**weight for term, weight, v in weighted if term.multiplicative), start=total
        )

    @property
    def pairs(self) -> list[tuple[Term, Held]]:
        return list(zip(self.terms, self.held, strict=True))

    def weighted(self) -> list[tuple[Term, Held, Scalar]]:
        """Each term with the derivative of the cost in its value."""
        factors = jax.grad(self.combine)(self.values(self.fields))
        return list(zip(self.terms, self.held, factors, strict=True))

    def terms_in(self, members: Fields) -> list[Term]:
        """The terms that depend on any of these members of the fields."""
        return [
            term
            for term, held in self.pairs
            if depends(*self.restricted(partial(term.output, held=held), members))
        ]

    def restricted(
        self, function: Callable[[Problem, Fields], Residual], members: Fields
    ) -> tuple[Callable[[Part], Residual], Part]:
        """A function of some members of the fields alone, and their present values."""
        point, rest = eqx.partition(self.fields, members)
        return lambda part: function(self.problem, eqx.combine(part, rest)), point

    def _gradient(self, members: Fields) -> Part:
        """In each of these members, as if they were independent."""
        problem, fields = self.problem, self.fields
        derived, automatic = [], []
        for term, held, factor in self.weighted():
            if term.by_hand and self.use_hand_derived:
                derived.append(term.gradient(problem, fields, held, factor))
            else:
                automatic.append((term, held, factor))
        if induced := [gradient.induced for gradient in derived if gradient.induced is not None]:
            derived.append(through_product(problem, fields, sum(induced[1:], induced[0])))

        def rest(problem: Problem, fields: Fields) -> Scalar:
            values = (
                factor * term.value(problem, fields, held) for term, held, factor in automatic
            )
            return sum(values, jnp.zeros((), fields.contrast.real.dtype))

        function, point = self.restricted(rest, members)
        # The one place where JAX's gradient is conjugated into the paper's.
        return _added(jax.tree.map(jnp.conj, jax.grad(function)(point)), derived)


def _added(total: Part, gradients: list[Gradient]) -> Part:
    return Fields._make(
        None if automatic is None else sum((part for part in parts if part is not None), automatic)
        for automatic, *parts in zip(total, *gradients, strict=False)
    )


def landscape(
    cost: Callable[[PyTree], Scalar],
    true: PyTree,
    first: PyTree,
    second: PyTree,
    beta1: ArrayLike,
    beta2: ArrayLike,
) -> Float[np.ndarray, "beta2 beta1"]:
    """``cost`` at the paper's β₂[(β₁ + 1) first − β₁ true] − (β₂ − 1) β₁ second.

    The points are pytrees of one structure, and lie at (β₁, β₂) = (−1, 1), (0, 1) and (1, 0).

    Args:
        true, first, second: The three points.
        beta1, beta2: The values at which to evaluate. The result is a (beta2, beta1) array.

    Examples:
        >>> landscape(lambda x: x, 10.0, 20.0, 30.0, [-1, 0, 1], [0, 1]).tolist()
        [[-30.0, 0.0, 30.0], [10.0, 20.0, 30.0]]
    """

    @jax.jit
    def at(points: tuple[PyTree, ...], b1: float, b2: float) -> Scalar:
        point = jax.tree.map(
            lambda t, f, s: b2 * ((b1 + 1) * f - b1 * t) - (b2 - 1) * b1 * s, *points
        )
        return require_real_scalar(cost(point), "The cost")

    points = jax.tree.map(jnp.asarray, (true, first, second))
    return np.array(
        [[at(points, float(b1), float(b2)) for b1 in np.ravel(beta1)] for b2 in np.ravel(beta2)],
        float,
    )
