"""A method is a set of cost terms, bounds and proxes, with the solver that minimizes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxccsi.base.arrays import Contrast, Scalar
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.tracing import as_pytree, with_step
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.term import Term, checked_weight
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.solvers.objective import Objective, Parametrization, Prox
from jaxccsi.solvers.polak_ribiere import PolakRibiere
from jaxccsi.solvers.solver import Solver


class Method(Objective):
    """A cost, and how to minimize it. It is immutable, and a pytree.

    Attributes:
        terms: The terms of the cost.
        bounds: The contrast is clipped to these after each update.
        gradients: ``"hand"`` uses the paper's derivatives for the terms that have them;
            ``"autodiff"`` uses JAX's for all.
        closed_form: Update the contrast by CSI's formula, as long as the state term is the
            only one that depends on it.
        name: In results and progress lines.
        subspace: Singular values of Φ above this share of the largest fix their part of the
            sources; ``som`` sets it.
        proxes, parametrization: As ``with_prox`` and ``with_contrast`` set them.
        solver: ``PolakRibiere()``, the paper's, or ``GaussNewton(...)``.
        iterations: How many ``invert`` runs, unless it is given a number. A method with 0 or 1 is
            direct, and further steps leave its image as it is.

    Examples:
        >>> import jaxccsi as cs
        >>> cs.cc_csi().without_term("cross").with_term(cs.terms.tikhonov()).names
        ['data', 'state', 'tikhonov']
    """

    solver: Solver = eqx.field(default_factory=PolakRibiere)

    def __call__(self, estimate: Any, run: Any) -> Any:
        """A method also serves as a stage."""
        return run.descend(estimate, self, self.iterations)

    def with_term(
        self,
        function: Term | Callable[..., Any],
        weight: float | Scalar | None = None,
        **options: Any,
    ) -> Method:
        """Add a ``Term``, or a function with the options of one.

        Args:
            function: A ``Term``, or a function of ``(problem, fields)``.
            weight: In place of the term's own.
            options: Those of ``Term``.
        """
        if isinstance(function, Term) and set(options) - {"name"}:
            raise InputError(
                "A finished Term takes only a weight and a name. Pass the rest to Term()."
            )
        term = function if isinstance(function, Term) else Term(function, **options)
        name = options.get("name") or term.name
        if name in ("cost", "monitor") or (name in self.names and "name" not in options):
            name = f"{name}_{len(self.terms)}"
        method = replace(self, terms=(*self.terms, term.changed(name=name)))
        return method if weight is None else method.with_weight(name, weight)

    def without_term(self, name: str) -> Method:
        """The method without the term of this ``name``."""
        require_choice("term", name, self.names)
        return replace(self, terms=tuple(term for term in self.terms if term.name != name))

    def with_weight(self, name: str, weight: float | Scalar) -> Method:
        """The method with another ``weight`` for the term of this ``name``."""
        require_choice("term", name, self.names)
        index = self.names.index(name)
        return eqx.tree_at(lambda method: method.terms[index].weight, self, checked_weight(weight))

    def with_prox(self, function: Prox) -> Method:
        """Apply a denoiser or a projection after each update of χ, before the bounds.

        Args:
            function: From ``(problem, contrast)`` to a contrast. Several apply in turn. One with a
                parameter ``step`` gets the count of the steps so far, from 0.
        """
        if not callable(function):
            raise InputError(f"A prox needs a function of (problem, contrast), not {function!r}.")
        return replace(self, proxes=(*self.proxes, with_step(function, 2)))

    def with_contrast(self, function: Callable[[PyTree], Contrast], parameters: PyTree) -> Method:
        """Search for the parameters of a contrast, in place of its cells.

        The fitted ones are ``result.parameters``, or ``state.parameters``.

        Args:
            function: From the parameters to χ. Its values are clipped to the bounds.
            parameters: Where they start, as any pytree of numbers, in any units.
        """
        leaves = jax.tree.leaves(parameters)
        if not (callable(function) and leaves and all(map(eqx.is_array_like, leaves))):
            raise InputError(
                "with_contrast needs a function, and its first parameters as a pytree of numbers. "
                "Split an equinox module with eqx.partition."
            )
        return replace(self, parametrization=Parametrization(as_pytree(function), parameters))

    def frozen_at(self, problem: Problem, fields: Fields) -> Cost:
        """The cost in a ``problem`` as a function, with its frozen weights taken at ``fields``."""
        # The fields of a forward solve have the gains in them already.
        known = problem if self.solver.has_sources else replace(problem, drift=None)
        return super().frozen_at(known, fields)
