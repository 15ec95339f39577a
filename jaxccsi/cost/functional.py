"""Terms joined into one cost: its value, its gradient, and its course along a line."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxccsi.core.arrays import Contrast, PerSource, Scalar, Stack, energy, inner, lead, ratio
from jaxccsi.cost.by_hand import through_product
from jaxccsi.cost.structure import depends, is_affine
from jaxccsi.cost.term import Held, Partials, Residual, Term
from jaxccsi.model.problem import Fields, Problem

SOURCE_MEMBERS = ("sources", "total_field", "received")
Line = Callable[[Scalar], Scalar]


@dataclass(frozen=True)
class Cost:
    """(Σ weight · additive term) × Π multiplicative term ^ weight, frozen at ``fields``."""

    problem: Problem
    fields: Fields
    terms: tuple[Term, ...]
    held: tuple[Held, ...]
    use_hand_derived: bool

    @classmethod
    def at(
        cls, problem: Problem, fields: Fields, terms: tuple[Term, ...], by_hand: bool = False
    ) -> Cost:
        return cls(problem, fields, terms, tuple(t.hold(problem, fields) for t in terms), by_hand)

    def __call__(self, fields: Fields) -> Scalar:
        return self.combine(self.values(fields))

    def values(self, fields: Fields) -> list[Scalar]:
        return [term.value(self.problem, fields, held) for term, held in self._pairs()]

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

    def terms_in(self, members: Sequence[str]) -> list[Term]:
        """The terms that depend on any of these members of the fields."""
        return [
            term
            for term, held in self._pairs()
            if depends(*self._restrict(partial(term.output, held=held), members))
        ]

    def source_gradient(self) -> Stack:
        """The gradient in j, with one adjoint solve however many terms there are."""
        partials = self._partials(SOURCE_MEMBERS)
        through_field = self.problem.green.adjoint(partials["total_field"])
        return (
            partials["sources"] + through_field + self.problem.radiate_adjoint(partials["received"])
        )

    def contrast_gradient(self) -> Contrast:
        return self._partials(["contrast"])["contrast"]

    def curvature(self, direction: Partials) -> PerSource:
        """Half the second derivative along ``direction``, for each (frequency, source)."""
        total = jnp.zeros(self.fields.sources.shape[:2], self.fields.contrast.real.dtype)
        for term, held, factor in self._weighted():
            weight = lead(factor * held.normalization, total)
            if term.by_hand and self.use_hand_derived:
                moving = self.fields._replace(**direction)
                total += weight * term.by_hand.curvature(self.problem, self.fields, moving)
                continue
            output, point = self._restrict(partial(term.output, held=held), direction)
            if not depends(output, point):
                continue
            if term.residual and jax.eval_shape(output, point).shape[:2] == total.shape:
                total += weight * energy(jax.jvp(output, (point,), (direction,))[1], keep=2)
            else:
                total += factor * self._row_sums(term, held, direction).clip(min=0) / 2
        return total

    def along(self, direction: Partials, renormalize: bool = False) -> Line:
        """The cost as a function of the step. Affine residuals are reduced to scalars first."""
        lines = [
            self._term_along(term, held, direction, renormalize) for term, held in self._pairs()
        ]
        return lambda step: self.combine([line(step) for line in lines])

    def _pairs(self) -> Iterator[tuple[Term, Held]]:
        return zip(self.terms, self.held, strict=True)

    def _weighted(self) -> list[tuple[Term, Held, Scalar]]:
        """Each term with the derivative of the cost in its value."""
        factors = jax.grad(self.combine)(self.values(self.fields))
        return list(zip(self.terms, self.held, factors, strict=True))

    def _restrict(
        self, function: Callable[[Problem, Fields], Residual], members: Sequence[str] | Partials
    ) -> tuple[Callable[[Partials], Residual], Partials]:
        """A function of some members of the fields alone, and their present values."""
        point = {name: getattr(self.fields, name) for name in members}
        return lambda moved: function(self.problem, self.fields._replace(**moved)), point

    def _partials(self, members: Sequence[str]) -> Partials:
        derived, automatic = [], []
        for term, held, factor in self._weighted():
            if term.by_hand and self.use_hand_derived:
                derived.append(
                    term.by_hand.gradient(self.problem, self.fields, factor * held.normalization)
                )
            else:
                automatic.append((term, held, factor))
        if induced := [part["induced"] for part in derived if "induced" in part]:
            derived.append(through_product(self.problem, self.fields, sum(induced[1:], induced[0])))

        def rest(problem: Problem, fields: Fields) -> Scalar:
            values = (
                factor * term.value(problem, fields, held) for term, held, factor in automatic
            )
            return sum(values, jnp.zeros((), fields.contrast.real.dtype))

        function, point = self._restrict(rest, members)
        # The one place where JAX's gradient is conjugated into the paper's.
        partials = jax.tree.map(jnp.conj, jax.grad(function)(point))
        return {
            name: sum((p[name] for p in derived if name in p), partials[name]) for name in members
        }

    def _row_sums(self, term: Term, held: Held, direction: Partials) -> PerSource:
        """Row sums of the Hessian in the steps: its diagonal, if the term couples no sources."""
        value, point = self._restrict(partial(term.value, held=held), direction)
        slopes = jax.grad(lambda steps: value(moved(point, direction, steps)))
        zeros = jnp.zeros(self.fields.sources.shape[:2], self.fields.contrast.real.dtype)
        return jax.grad(lambda steps: slopes(steps).sum())(zeros)

    def _term_along(self, term: Term, held: Held, direction: Partials, renormalize: bool) -> Line:
        if not term.residual:
            value, point = self._restrict(partial(term.value, held=held), direction)
            return lambda step: value(moved(point, direction, step))
        norms = self._energy_along(partial(term.output, held=held), direction, term.kept_axes)
        if renormalize and term.relative_to is not None:
            denominators = self._energy_along(term.relative_to, direction, keep=1)
            return lambda step: ratio(norms(step), denominators(step)).sum()
        return lambda step: jnp.sum(held.normalization * norms(step)).astype(step.dtype)

    def _energy_along(
        self, function: Callable[[Problem, Fields], Residual], direction: Partials, keep: int
    ) -> Callable[[Scalar], Float[Array, "..."]]:
        residual, point = self._restrict(function, direction)
        if not is_affine(residual, point):
            return lambda step: energy(residual(moved(point, direction, step)), keep)
        start, change = jax.jvp(residual, (point,), (direction,))
        constant = energy(start, keep)
        linear = 2 * inner(start, change, keep)
        square = energy(change, keep)
        return lambda step: constant + step * (linear + step * square)


def moved(point: Partials, direction: Partials, steps: Scalar | PerSource) -> Partials:
    return {name: point[name] + lead(steps, change) * change for name, change in direction.items()}
