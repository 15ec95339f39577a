"""A method is a set of cost terms and bounds. CSI, MR-CSI and CC-CSI are presets."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx

from jaxccsi.core.arrays import Scalar
from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.cost import library as built_in
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.term import Term, checked_weight
from jaxccsi.model.problem import Fields, Problem


class Method(eqx.Module):
    """Immutable settings of the Polak-Ribière loop.

    Attributes:
        terms: The terms of the cost.
        bounds: The contrast is clipped to these after each update.
        gradients: ``"hand"`` uses the paper's derivatives for the terms that have them;
            ``"autodiff"`` uses JAX's for all.
        closed_form: Update the contrast by CSI's formula, as long as the state term is the
            only one that depends on it.

    >>> [term.name for term in cc_csi().without_term("cross").with_term(built_in.tikhonov()).terms]
    ['data', 'state', 'tikhonov']
    """

    terms: tuple[Term, ...]
    bounds: Bounds = PHYSICAL
    gradients: str = eqx.field(default="hand", static=True)
    closed_form: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="custom", static=True)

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

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    def with_term(
        self,
        function: Term | Callable[..., Any],
        weight: float | Scalar | None = None,
        **options: Any,
    ) -> Method:
        """Add a :class:`Term`, or a function with the options of one."""
        if isinstance(function, Term) and set(options) - {"name"}:
            raise InputError(
                "A finished Term takes only a weight and a name. Pass the rest to Term()."
            )
        term = copy.copy(function) if isinstance(function, Term) else Term(function, **options)
        name = options.get("name") or term.name
        if name in ("cost", "monitor") or (name in self.names and "name" not in options):
            name = f"{name}_{len(self.terms)}"
        object.__setattr__(term, "name", name)
        method = replace(self, terms=(*self.terms, term))
        return method if weight is None else method.with_weight(name, weight)

    def without_term(self, name: str) -> Method:
        require_choice("term", name, self.names)
        return replace(self, terms=tuple(term for term in self.terms if term.name != name))

    def with_weight(self, name: str, weight: float | Scalar) -> Method:
        require_choice("term", name, self.names)
        index = self.names.index(name)
        return eqx.tree_at(lambda method: method.terms[index].weight, self, checked_weight(weight))

    def cost(self, problem: Problem, fields: Fields) -> Scalar:
        """The total cost, with all frozen weights taken at ``fields``."""
        return self.frozen_at(problem, fields)(fields)

    def frozen_at(self, problem: Problem, fields: Fields) -> Cost:
        """The cost as a function of the fields, with its frozen weights taken at ``fields``."""
        return Cost.at(problem, fields, self.terms, by_hand=self.gradients == "hand")


def cc_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Cross-correlated CSI: the data, state and cross terms (Sun, Kooij and Yarovoy, 2018)."""
    terms = built_in.data(), built_in.state(), built_in.cross()
    return Method(terms, bounds, gradients, name="cc-csi")


def mr_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Multiplicatively regularized CSI: (data + state) × weighted total variation."""
    terms = built_in.data(), built_in.state(), built_in.multiplicative_tv()
    return Method(terms, bounds, gradients, name="mr-csi")


def csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Contrast source inversion: the data and state terms, with a closed-form contrast."""
    return Method(
        (built_in.data(), built_in.state()), bounds, gradients, closed_form=True, name="csi"
    )
