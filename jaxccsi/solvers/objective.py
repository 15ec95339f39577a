"""What a solver minimizes: cost terms, within bounds and proxes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxccsi.base.arrays import Contrast, Scalar
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.tracing import Traced, at_step, traced
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.term import Term, Variables
from jaxccsi.forward.problem import Fields, Problem

Prox = Callable[..., Contrast]  # of (problem, contrast), and perhaps the step
Costs = Float[Array, " value"]  # the total, and then each term's unweighted value
PAPER_ITERATIONS = 2048


class Parametrization(NamedTuple):
    function: Callable[[PyTree], Contrast]
    start: PyTree


class Objective(eqx.Module):
    """A ``Method`` without its solver."""

    terms: tuple[Term, ...]
    bounds: Bounds = PHYSICAL
    gradients: str = eqx.field(default="hand", static=True)
    closed_form: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="custom", static=True)
    subspace: float | None = eqx.field(default=None, static=True)
    proxes: tuple[Prox, ...] = ()
    parametrization: Parametrization | None = None
    iterations: int = eqx.field(default=PAPER_ITERATIONS, static=True)

    def __check_init__(self) -> None:
        require_choice("kind of gradients", self.gradients, ("hand", "autodiff"))
        if all(term.multiplicative for term in self.terms):
            raise InputError(
                "A method needs an additive term. Add the new term before removing the last."
            )
        if len(set(self.names)) < len(self.terms):
            raise InputError(
                f"Two terms share a name: {', '.join(self.names)}. Pass name=... to one."
            )
        if self.proxes and self.parametrization:
            raise InputError(
                "A prox would move the contrast away from its parameters. "
                "Leave it out, or call it inside the function of with_contrast."
            )

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def is_direct(self) -> bool:
        return self.iterations <= 1

    def at(self, variables: Variables, step: Any) -> Self:
        """With the terms' present ``variables``, after so many steps."""
        terms, proxes = at_step((tuple(t.at(variables) for t in self.terms), self.proxes), step)
        return replace(self, terms=terms, proxes=proxes)

    def first_variables(self, problem: Problem) -> Variables:
        return {t.name: t.first_variables(problem) for t in self.terms if t.variables is not None}

    def cost(self, problem: Problem, fields: Fields) -> Scalar:
        """The total cost in a ``problem``, with all frozen weights taken at ``fields``."""
        return self.frozen_at(problem, fields)(fields)

    def frozen_at(self, problem: Problem, fields: Fields) -> Cost:
        """The cost in a ``problem`` as a function, with its frozen weights taken at ``fields``."""
        return Cost.at(problem, fields, self.terms, by_hand=self.gradients == "hand")

    def constrained(self, problem: Problem, contrast: Contrast) -> Contrast:
        for prox in self.proxes:
            contrast = problem.checked(
                prox(replace(problem, drift=None), contrast), "result of the prox"
            )
        return self.bounds.clip(problem, contrast)

    def first_parameters(self, problem: Problem) -> PyTree:
        """In the problem's precision; None if the cells are the unknowns."""

        def cast(leaf: Any) -> Array:
            like = problem.incident if jnp.iscomplexobj(leaf) else problem.illumination
            return jnp.asarray(leaf, like.dtype)

        return self.parametrization and jax.tree.map(cast, self.parametrization.start)

    def contrast_of(self, problem: Problem, parameters: PyTree) -> Contrast:
        assert self.parametrization
        contrast = self.parametrization.function(parameters)
        return self.bounds.clip(problem, problem.checked(contrast, "contrast function's result"))

    def traced(self, problem: Problem) -> Self:
        """The method with each of the user's functions as it traces now, in this problem."""
        contrast, parametrization = problem.shapes.contrast, self.parametrization
        problem = replace(problem, drift=None)  # as terms and proxes get it
        if parametrization:
            start, subject = self.first_parameters(problem), "The contrast function"
            function = Traced.of(parametrization.function, start, subject=subject)
            parametrization = Parametrization(function, start)
        return replace(
            self,
            terms=tuple(term.traced(problem) for term in self.terms),
            proxes=tuple(traced(p, problem, contrast, subject="A prox") for p in self.proxes),
            parametrization=parametrization,
        )


def record(cost: Cost) -> Costs:
    values = cost.values(cost.fields)
    return jnp.stack([cost.combine(values), *values])
