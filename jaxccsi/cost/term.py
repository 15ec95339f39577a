"""A cost term: a plain function, and how it enters the cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PyTree

from jaxccsi.core.arrays import PerFrequency, PerSource, Scalar, energy, ratio
from jaxccsi.core.errors import InputError
from jaxccsi.model.problem import Fields, Problem

Partials = dict[str, Array]  # gradients or directions, by the name of their member of Fields
Residual = Inexact[Array, "..."]


class ByHand(NamedTuple):
    """Hand-derived derivatives of ‖r‖², weighted per frequency."""

    gradient: Callable[[Problem, Fields, PerFrequency], Partials]
    curvature: Callable[[Problem, Fields, Fields], PerSource]


class Held(NamedTuple):
    """What a term keeps fixed while it is differentiated."""

    frozen: PyTree
    normalization: PerFrequency | Scalar  # η


class Term(eqx.Module):
    """One term of the cost.

    Args:
        function: ``function(problem, fields)``, returning a real scalar.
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
        by_hand: Hand-derived derivatives, as the paper's three terms have.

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
    by_hand: ByHand | None = eqx.field(static=True)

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
    ) -> None:
        if not callable(function):
            raise InputError(f"A term needs a function of (problem, fields), not {function!r}.")
        if relative_to is not None and not residual:
            raise InputError("relative_to divides the norm of a residual. Pass residual=True.")
        own_name = getattr(getattr(function, "func", function), "__name__", "")
        self.name = name or (own_name if own_name.isidentifier() else "term")
        self.function, self.weight = as_pytree(function), checked_weight(weight)
        self.relative_to = relative_to and as_pytree(relative_to)
        self.frozen = frozen and as_pytree(frozen)
        self.residual, self.multiplicative, self.by_hand = residual, multiplicative, by_hand

    def __call__(self, problem: Problem, fields: Fields) -> Scalar:
        """The unweighted value, with everything frozen at ``fields``."""
        return self.value(problem, fields, self.hold(problem, fields))

    @property
    def kept_axes(self) -> int:
        """Norms are taken per frequency if the term is relative, and else as a whole."""
        return int(self.relative_to is not None)

    @property
    def is_built_in(self) -> bool:
        function = getattr(self.function, "func", self.function)
        return getattr(function, "__module__", "") in (
            "jaxccsi.cost.errors",
            "jaxccsi.cost.library",
        )

    def hold(self, problem: Problem, fields: Fields) -> Held:
        frozen = None if self.frozen is None else self.frozen(problem, fields)
        if self.relative_to is None:
            return Held(frozen, jnp.ones((), fields.contrast.real.dtype))
        return Held(frozen, ratio(1, energy(self.relative_to(problem, fields), keep=1)))

    def output(self, problem: Problem, fields: Fields, held: Held) -> Residual | Scalar:
        """What the function returns, checked."""
        output = self.function(problem, fields, *([] if self.frozen is None else [held.frozen]))
        if self.residual and eqx.is_array(output):
            return output
        return require_real_scalar(output, f"The term {self.name!r}")

    def value(self, problem: Problem, fields: Fields, held: Held) -> Scalar:
        output = self.output(problem, fields, held)
        if self.residual:
            output = jnp.sum(held.normalization * energy(output, self.kept_axes))
        return jnp.asarray(output, fields.contrast.real.dtype)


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


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays in a ``Partial`` or an equinox module stay arguments of the compiled loop."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    if isinstance(function, eqx.Module):
        arrays, rest = eqx.partition(function, eqx.is_array)
        return jax.tree_util.Partial(lambda arrays, *args: eqx.combine(arrays, rest)(*args), arrays)
    return jax.tree_util.Partial(function)
