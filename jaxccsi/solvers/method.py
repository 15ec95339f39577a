"""A method is a set of cost terms and bounds. CSI, MR-CSI and CC-CSI are presets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jaxccsi.base.arrays import Contrast, Scalar, Stack, contract
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.parallel import gathered
from jaxccsi.base.tracing import Traced, as_pytree
from jaxccsi.cost import library as built_in
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.functional import Cost
from jaxccsi.cost.term import Term, checked_weight
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.operators import Patterns, combined, projected
from jaxccsi.forward.problem import Fields, Problem

Prox = Callable[[Problem, Contrast], Contrast]


class Parametrization(NamedTuple):
    function: Callable[[PyTree], Contrast]
    start: PyTree


class Method(eqx.Module):
    """Immutable settings of the Polak-Ribière loop.

    Attributes:
        terms: The terms of the cost.
        bounds: The contrast is clipped to these after each update.
        gradients: ``"hand"`` uses the paper's derivatives for the terms that have them;
            ``"autodiff"`` uses JAX's for all.
        closed_form: Update the contrast by CSI's formula, as long as the state term is the
            only one that depends on it.
        name: In results and progress lines.
        subspace: The part of the sources that stays fixed; ``som`` sets it.
        proxes, parametrization: As ``with_prox`` and ``with_contrast`` set them.

    Examples:
        >>> cc_csi().without_term("cross").with_term(built_in.tikhonov()).names
        ['data', 'state', 'tikhonov']
    """

    terms: tuple[Term, ...]
    bounds: Bounds = PHYSICAL
    gradients: str = eqx.field(default="hand", static=True)
    closed_form: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="custom", static=True)
    subspace: Subspace | None = None
    proxes: tuple[Prox, ...] = ()
    parametrization: Parametrization | None = None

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
        return Cost.at(problem, fields, self.terms, by_hand=self.gradients == "hand")

    def constrained(self, problem: Problem, contrast: Contrast) -> Contrast:
        for prox in self.proxes:
            contrast = problem.checked(prox(problem, contrast), "result of the prox")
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


def cc_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Cross-correlated CSI (Sun, Kooij and Yarovoy, 2018).

    Its cost is (4): η^S ‖y − Φ j‖² + η^D ‖χ e − j‖² + η^S ‖y − Φ χ e‖².

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> cc_csi().names
        ['data', 'state', 'cross']
    """
    terms = built_in.data(), built_in.state(), built_in.cross()
    return Method(terms, bounds, gradients, name="cc-csi")


def mr_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Multiplicatively regularized CSI.

    Its cost is (η^S ‖y − Φ j‖² + η^D ‖χ e − j‖²) × a weighted total variation.

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> mr_csi().names
        ['data', 'state', 'multiplicative_tv']
    """
    terms = built_in.data(), built_in.state(), built_in.multiplicative_tv()
    return Method(terms, bounds, gradients, name="mr-csi")


def csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Contrast source inversion, with the contrast in closed form.

    Its cost is η^S ‖y − Φ j‖² + η^D ‖χ e − j‖².

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> csi().names
        ['data', 'state']
    """
    return Method(
        (built_in.data(), built_in.state()), bounds, gradients, closed_form=True, name="csi"
    )


def cie(bounds: Bounds = PHYSICAL, beta: float | Scalar = 2.0) -> Method:
    """The contraction integral equation (Zhong, Lambert, Lesselier and Chen, 2016).

    It is CSI with the state error of each cell divided by |1 + βχ/ε_b|, which weakens the multiple
    scattering in dense cells.

    Args:
        bounds: On the permittivity and the conductivity.
        beta: β. Near 0 the cost is that of CSI.

    Examples:
        >>> cie().names
        ['data', 'state']
    """
    return Method((built_in.data(), built_in.contracted_state(beta)), bounds, name="cie")


class Subspace(eqx.Module):
    """The leading right singular vectors of each source's own Φ, and the sources along them."""

    patterns: Patterns  # orthonormal
    projectors: Complex[Array, "frequency source rank rank"]
    determined: Stack

    @classmethod
    def of(cls, problem: Problem, level: float) -> Subspace:
        """Singular values count down to ``level`` times the largest."""
        mixing, patterns = phi_factors(problem)
        weights = np.asarray(problem.readings.observed(jnp.ones_like(problem.scattered)))
        matrices = weights[..., None] * gathered(mixing)[:, None]
        inverses = np.linalg.pinv(matrices, level)
        shares = (inverses @ np.asarray(problem.scattered)[..., None])[..., 0]
        return cls(
            patterns,
            jnp.asarray(inverses @ matrices),
            combined(jnp.asarray(shares), patterns.conj()),
        )

    def free_part(self, sources: Stack) -> Stack:
        shares = contract("fskl,fsl->fsk", self.projectors, projected(sources, self.patterns))
        return sources - combined(shares, self.patterns.conj())
