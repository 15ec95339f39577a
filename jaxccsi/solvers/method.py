"""A method is a set of cost terms, bounds and proxes, with the solver that minimizes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxccsi.base.arrays import Contrast, Scalar
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.tracing import Traced, as_pytree
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.term import Term, checked_weight
from jaxccsi.forward.jacobian import ReceiverFields
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.simulation import PREDICTION_TOLERANCE

Prox = Callable[[Problem, Contrast], Contrast]

Costs = Float[Array, " value"]  # the total, and then each term's unweighted value
PAPER_ITERATIONS = 2048


class Parametrization(NamedTuple):
    function: Callable[[PyTree], Contrast]
    start: PyTree


class Accuracy(NamedTuple):
    """How closely a Gauss-Newton step solves its linear problem and its fields."""

    inner_steps: Any = 32
    per_misfit: Any = 1 / 30  # the fields' tolerance; all that the line search must resolve
    tolerance: Any = PREDICTION_TOLERANCE  # of the fields, at the tightest
    # Inner steps between two reweightings of the penalty. 1 converges fastest, but freezes a
    # blurred edge into terraces if the penalty is not convex.
    period: Any = 1


LOOSE = Accuracy(per_misfit=1 / 10)  # the images are as good, and the solves shorter


class Newton(eqx.Module):
    """What Gauss-Newton needs beyond the cost. By default it converges to full precision."""

    damping: float | Scalar | None = None  # of each update, relative to the cost's curvature
    # The rest is for a descent that stops at the noise level, and knows its problem.
    accuracy: Accuracy | None = None
    loose_above: Any = np.inf  # a misfit, above which a close linear solve does not pay
    least_misfit: Any = 0.0  # that any image will leave
    ceiling: Float[Any, "*cell"] | None = None  # of the permittivity
    receivers: ReceiverFields | None = None


class Method(eqx.Module):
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
        newton: Internal. The settings of Gauss-Newton; None for Polak-Ribière.
        iterations: How many ``invert`` runs, unless it is given a number. A method with 0 or 1 is
            direct, and further steps leave its image as it is.

    Examples:
        >>> import jaxccsi as cs
        >>> cs.cc_csi().without_term("cross").with_term(cs.terms.tikhonov()).names
        ['data', 'state', 'tikhonov']
    """

    terms: tuple[Term, ...]
    bounds: Bounds = PHYSICAL
    gradients: str = eqx.field(default="hand", static=True)
    closed_form: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="custom", static=True)
    subspace: float | None = eqx.field(default=None, static=True)
    proxes: tuple[Prox, ...] = ()
    parametrization: Parametrization | None = None
    newton: Newton | None = None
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
            function: From ``(problem, contrast)`` to a contrast. Several apply in turn.
        """
        if not callable(function):
            raise InputError(f"A prox needs a function of (problem, contrast), not {function!r}.")
        return replace(self, proxes=(*self.proxes, as_pytree(function)))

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

    def cost(self, problem: Problem, fields: Fields) -> Scalar:
        """The total cost in a ``problem``, with all frozen weights taken at ``fields``."""
        return self.frozen_at(problem, fields)(fields)

    def frozen_at(self, problem: Problem, fields: Fields) -> Cost:
        """The cost in a ``problem`` as a function, with its frozen weights taken at ``fields``."""
        if self.newton:  # its predictions have the gains in them already
            return Cost.at(replace(problem, drift=None), fields, self.terms)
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

    def traced(self, problem: Problem) -> Method:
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
            proxes=tuple(Traced.of(p, problem, contrast, subject="A prox") for p in self.proxes),
            parametrization=parametrization,
        )


def record(cost: Cost) -> Costs:
    values = cost.values(cost.fields)
    return jnp.stack([cost.combine(values), *values])
