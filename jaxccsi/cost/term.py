"""A cost term: a plain function, and how it enters the cost."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxccsi.base.arrays import (
    Contrast,
    Data,
    PerFrequency,
    PerSource,
    Scalar,
    Stack,
    energy,
    ratio,
)
from jaxccsi.base.errors import InputError
from jaxccsi.base.tracing import as_pytree, traced, with_step
from jaxccsi.forward.problem import Fields, Problem

Residual = Inexact[Array, "..."]
Variables = dict[str, PyTree]  # of each term that has any, by its name


class Gradient(NamedTuple):
    """A term's gradient, in whichever members of the fields it depends on, as if independent.

    It is the paper's, ∂f/∂x + i ∂f/∂y: the conjugate of what ``jax.grad`` returns. The solver takes
    the parts through Gᴴ, Φᴴ and the product χ e.

    Attributes:
        sources, total_field, received, contrast: In that member of ``Fields``, and of its shape.
        induced: In χ e, which is ``problem.material(contrast)(total_field)``.
    """

    sources: Stack | None = None
    total_field: Stack | None = None
    received: Data | None = None
    contrast: Contrast | None = None
    induced: Stack | None = None


class ByHand(NamedTuple):
    """Derivatives of a term that you derived yourself, for the loop to use in place of JAX's.

    If the term has ``frozen``, both functions get its result as a fourth argument. Any
    ``variables`` follow, whose own gradient JAX takes.

    Attributes:
        gradient: ``gradient(problem, fields, weight)`` returns the ``Gradient`` of ``weight`` times
            the term. With ``relative_to``, the weight is one per frequency, and includes η.
        curvature: ``curvature(problem, fields, direction)`` returns the coefficient of α² in the
            term at j + α ν, without weight or η, as (frequency, source). ``direction`` holds ν, G ν
            and Φ ν, as ``Fields``. α is then the paper's closed form, so the term must be quadratic
            in each source apart. Without it, JAX and a line search find α.
    """

    gradient: Callable[..., Gradient]
    curvature: Callable[..., PerSource] | None = None


class Held(NamedTuple):
    """What a term keeps fixed while it is differentiated."""

    frozen: PyTree
    normalization: PerFrequency | Scalar  # η


class Term(eqx.Module):
    """One term of the cost.

    Args:
        function: ``function(problem, fields)``, returning a real scalar. If it or ``frozen``
            has a parameter ``step``, that gets the count of the steps so far, from 0.
        weight: Multiplies an additive term, and is the exponent of a multiplicative one.
        name: The term's name in the history; by default the function's.
        residual: The function returns an array r, and the term is ‖r‖². If r is affine in the
            variable being updated, the step along it is exact.
        relative_to: A function like a residual. The term becomes the sum over frequencies of
            ‖r‖²/‖this‖². The denominator is fixed in gradients and follows the contrast in the
            line search, as the paper's η^D does.
        frozen: A function of ``(problem, fields)``, evaluated before each update and held fixed
            during it. Its result is passed to ``function`` as a third argument.
        multiplicative: The term multiplies the sum of the additive terms.
        by_hand: A ``ByHand``, as the paper's three terms have.
        variables: Where the term's own unknowns start, as any pytree of real numbers. They are
            passed to ``function`` after its other arguments, and minimized with the contrast.

    Examples:
        >>> size = Term(lambda problem, fields: fields.contrast, 1e-3, name="size", residual=True)
        >>> size.name
        'size'
    """

    function: Callable[..., Any]
    weight: float | Scalar
    relative_to: Callable[[Problem, Fields], Residual] | None
    frozen: Callable[[Problem, Fields], PyTree] | None
    name: str = eqx.field(static=True)
    residual: bool = eqx.field(static=True)
    multiplicative: bool = eqx.field(static=True)
    by_hand: ByHand | None
    variables: PyTree

    def __init__(
        self,
        function: Callable[..., Any],
        weight: float | Scalar = 1.0,
        *,
        name: str | None = None,
        residual: bool = False,
        relative_to: Callable[[Problem, Fields], Residual] | None = None,
        frozen: Callable[[Problem, Fields], PyTree] | None = None,
        multiplicative: bool = False,
        by_hand: ByHand | None = None,
        variables: PyTree = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"A term needs a function of (problem, fields), not {function!r}.")
        if relative_to is not None and not residual:
            raise InputError("relative_to divides the norm of a residual. Pass residual=True.")
        if by_hand is not None and not (isinstance(by_hand, ByHand) and callable(by_hand.gradient)):
            raise InputError("Give by_hand as ByHand(gradient, curvature), of functions.")
        own_name = getattr(getattr(function, "func", function), "__name__", "")
        self.name = name or (own_name if own_name.isidentifier() else "term")
        self.variables = _checked_variables(variables)
        further = (frozen is not None) + (variables is not None)
        self.function, self.weight = with_step(function, 2 + further), checked_weight(weight)
        self.relative_to = relative_to and as_pytree(relative_to)
        self.frozen = frozen and with_step(frozen, 2)
        self.residual, self.multiplicative = residual, multiplicative
        self.by_hand = by_hand and ByHand._make(
            derivative and with_step(derivative, 3 + further) for derivative in by_hand
        )

    def __call__(self, problem: Problem, fields: Fields) -> Scalar:
        """The unweighted value, with everything frozen at ``fields``."""
        return self.value(problem, fields, self.hold(problem, fields))

    @property
    def kept_axes(self) -> int:
        """Norms are taken per frequency if the term is relative, and else as a whole."""
        return int(self.relative_to is not None)

    @property
    def has_closed_form_step(self) -> bool:
        return self.by_hand is not None and self.by_hand.curvature is not None

    def normalization(self, problem: Problem, fields: Fields) -> PerFrequency | Scalar:
        """η of (4): 1/‖relative_to‖² at each frequency, or else 1."""
        if self.relative_to is None:
            return jnp.ones((), fields.contrast.real.dtype)
        return ratio(1, energy(self.relative_to(problem, fields), keep=1))

    def hold(self, problem: Problem, fields: Fields) -> Held:
        frozen = None if self.frozen is None else self.frozen(problem, fields)
        return Held(frozen, self.normalization(problem, fields))

    def output(self, problem: Problem, fields: Fields, held: Held) -> Residual | Scalar:
        """What the function returns, checked."""
        output = self.function(problem, fields, *self._further(held.frozen))
        if self.residual and eqx.is_array(output):
            return output
        return require_real_scalar(output, f"The term {self.name!r}")

    def value(self, problem: Problem, fields: Fields, held: Held) -> Scalar:
        output = self.output(problem, fields, held)
        if self.residual:
            output = jnp.sum(held.normalization * energy(output, self.kept_axes))
        return jnp.asarray(output, fields.contrast.real.dtype)

    def gradient(self, problem: Problem, fields: Fields, held: Held, factor: Scalar) -> Gradient:
        """The hand-derived one of ``factor`` times the term, checked."""
        assert self.by_hand
        weight, subject = factor * held.normalization, f"The gradient of {self.name!r}"
        parts: Any = self.by_hand.gradient(problem, fields, weight, *self._further(held.frozen))
        if not isinstance(parts, Gradient | dict):
            raise InputError(f"{subject} must name its parts, as in Gradient(contrast=...).")
        parts = Gradient(**parts) if isinstance(parts, dict) else parts
        return Gradient._make(
            None if part is None else _shaped(part, like, f"{subject} in {name}")
            for name, part, like in zip(
                parts._fields, parts, (*fields, fields.sources), strict=True
            )
        )

    def curvature(
        self, problem: Problem, fields: Fields, held: Held, direction: Fields
    ) -> PerSource:
        """The hand-derived one, checked."""
        assert self.by_hand and self.by_hand.curvature
        found = self.by_hand.curvature(problem, fields, direction, *self._further(held.frozen))
        like = jax.ShapeDtypeStruct(fields.sources.shape[:2], fields.contrast.real.dtype)
        return _shaped(found, like, f"The curvature of {self.name!r}")

    def traced(self, problem: Problem) -> Term:
        """The term with each of the user's functions as it traces now, in this problem."""
        trace, fields = partial(traced, subject=f"The term {self.name!r}"), problem.shapes
        frozen = self.frozen and trace(self.frozen, problem, fields)
        variables = self.first_variables(problem)
        held = frozen and eqx.filter_eval_shape(frozen, problem, fields)
        further = self.changed(variables=variables)._further(held)
        weight = np.ones(fields.sources.shape[: self.kept_axes], problem.illumination.dtype)
        members = {
            "function": trace(self.function, problem, fields, *further),
            "relative_to": self.relative_to and trace(self.relative_to, problem, fields),
            "frozen": frozen,
            "variables": variables,
            "by_hand": self.by_hand
            and ByHand._make(
                derivative and trace(derivative, problem, fields, third, *further)
                for derivative, third in zip(self.by_hand, (weight, fields), strict=True)
            ),
        }
        return self.changed(**members)

    def first_variables(self, problem: Problem) -> PyTree:
        """In the problem's precision."""
        return jax.tree.map(partial(jnp.asarray, dtype=problem.illumination.dtype), self.variables)

    def at(self, variables: Variables) -> Term:
        return self.changed(variables=variables[self.name]) if self.name in variables else self

    def changed(self, **members: Any) -> Term:
        term = copy.copy(self)
        for name, member in members.items():
            object.__setattr__(term, name, member)
        return term

    def _further(self, frozen: PyTree) -> list[PyTree]:
        given = ((self.frozen, frozen), (self.variables, self.variables))
        return [value for member, value in given if member is not None]


def require_real_scalar(output: Any, subject: str) -> Scalar:
    if not eqx.is_array_like(output):
        raise InputError(f"{subject} returns {type(output).__name__}. Return a real scalar.")
    if jnp.shape(output):
        raise InputError(
            f"{subject} returns an array of shape {jnp.shape(output)}, not a real scalar. Sum it, "
            "or pass residual=True to minimize its squared norm."
        )
    if jnp.iscomplexobj(output):
        raise InputError(
            f"{subject} returns a complex number, which cannot be minimized. "
            "Return its real part or its squared magnitude."
        )
    return output


def checked_weight(weight: float | Scalar) -> float | Scalar:
    if isinstance(weight, jax.core.Tracer):
        return weight
    if jnp.shape(weight) or jnp.iscomplexobj(weight) or not 0 <= weight < float("inf"):
        raise InputError(f"A term's weight must be a real number of at least 0, not {weight!r}.")
    return float(weight)


def _checked_variables(variables: PyTree) -> PyTree:
    leaves = jax.tree.leaves(variables)
    are_real = all(eqx.is_array_like(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves)
    if variables is not None and not (leaves and are_real):
        raise InputError(
            "Give a term's variables as a pytree of real numbers or arrays. Split a complex one "
            "into its two parts."
        )
    return variables


def _shaped(values: Any, like: Array | jax.ShapeDtypeStruct, subject: str) -> Array:
    if jnp.shape(values) != like.shape:
        raise InputError(f"{subject} has shape {jnp.shape(values)}. Give it as {like.shape}.")
    if jnp.iscomplexobj(values) and like.dtype.kind != "c":
        raise InputError(f"{subject} is complex. Take its real part.")
    return jnp.asarray(values, like.dtype)


def depends(function: Callable[[PyTree], PyTree], point: PyTree) -> bool:
    """Whether any data flows from the argument to the result."""
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), point)
    try:
        # vmap refuses out_axes=None exactly when the batch reaches the result.
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError:
        return True
    return False


def is_affine(function: Callable[[PyTree], PyTree], point: PyTree) -> bool:
    """Whether the derivative is the same everywhere. In doubt, False."""
    return not depends(lambda at: jax.jvp(function, (at,), (point,))[1], point)
