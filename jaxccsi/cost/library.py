"""The cost terms that ship with the package, all in the public form of ``Term``."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import (
    Cells,
    Contrast,
    Scalar,
    Stack,
    cell_energy,
    energy,
    expanded,
    ratio,
    root,
    squared,
)
from jaxccsi.base.errors import InputError
from jaxccsi.cost import paper
from jaxccsi.cost.paper import born_sources, cross_error, data_error, measured, state_error
from jaxccsi.cost.term import ByHand, Term
from jaxccsi.forward.problem import Fields, Problem


def data() -> Term:
    """Σ η^S ‖y − Φ j‖², the first term of (4)."""
    hand = ByHand(paper.data_gradient, paper.data_curvature)
    return Term(data_error, name="data", residual=True, relative_to=measured, by_hand=hand)


def state() -> Term:
    """Σ η^D ‖χ e − j‖², the second term of (4)."""
    hand = ByHand(paper.state_gradient, paper.state_curvature)
    return Term(state_error, name="state", residual=True, relative_to=born_sources, by_hand=hand)


def cross() -> Term:
    """Σ η^S ‖y − Φ χ e‖², the third term of (4)."""
    hand = ByHand(paper.cross_gradient, paper.cross_curvature)
    return Term(cross_error, name="cross", residual=True, relative_to=measured, by_hand=hand)


def is_state_term(term: Term) -> bool:
    """Whether it is ‖χ e − j‖² by what it computes, whatever it is called."""
    return term.residual and getattr(term.function, "func", None) is state_error


def multiplicative_tv() -> Term:
    """The factor mean((|∇χ|² + δ²)/(|∇χ_previous|² + δ²)), with δ² from the state error."""
    return Term(
        _weighted_slope, name="multiplicative_tv", frozen=_edge_weights, multiplicative=True
    )


def tikhonov() -> Term:
    """The mean of |χ|²."""
    return Term(Partial(_distance, 0.0), name="tikhonov", residual=True)


def prior(contrast: Contrast) -> Term:
    """The mean of |χ − ``contrast``|². ``problem.contrast_of`` turns an image into a contrast."""
    return Term(Partial(_distance, jnp.asarray(contrast)), name="prior", residual=True)


def support(mask: ArrayLike) -> Term:
    """The mean of |χ|², counted only where the boolean (x, y) array ``mask`` is False."""
    return Term(Partial(_outside, jnp.asarray(mask, bool)), name="support", residual=True)


def total_variation(smoothing: float | Scalar = 0.01) -> Term:
    """The mean of √(|∇χ|² + ``smoothing``²), with ∇ in differences per cell."""
    return Term(Partial(_smoothed_slope, _positive("smoothing", smoothing)), name="total_variation")


def huber_data(threshold: float | Scalar = 0.1, cross: bool = False) -> Term:
    """The data term, or the cross term, made linear in errors above ``threshold``.

    The threshold is a fraction of the median |y| at each frequency.

    Args:
        cross: Make the cross term robust, in place of the data term.
    """
    function = Partial(
        _huber, Partial(cross_error if cross else data_error), _positive("threshold", threshold)
    )
    return Term(function, name="huber_cross" if cross else "huber_data", frozen=_typical_datum)


def _edge_weights(problem: Problem, fields: Fields) -> tuple[Cells, Scalar]:
    error = state()(problem, fields)
    frequencies = problem.mask.any(axis=(1, 2)).sum(dtype=error.dtype)  # sharding may pad them
    # The error is relative and χ is not: without ε_b, the factor would freeze an image in a liquid.
    medium = squared(jnp.mean(problem.background))
    return squared_slope(fields.contrast), medium * error / frequencies


def _weighted_slope(problem: Problem, fields: Fields, frozen: tuple[Cells, Scalar]) -> Scalar:
    previous, delta_squared = frozen
    return 1 + jnp.mean(ratio(squared_slope(fields.contrast) - previous, previous + delta_squared))


def _distance(
    reference: Inexact[Array, "..."] | float, problem: Problem, fields: Fields
) -> Contrast:
    _require_grid_shape("prior image", reference, fields.contrast.shape)
    return (fields.contrast - reference).astype(fields.contrast.dtype) / fields.contrast.size**0.5


def _outside(mask: Bool[Array, "*cell"], problem: Problem, fields: Fields) -> Contrast:
    _require_grid_shape("support mask", mask, problem.background.shape)
    return (
        jnp.where(expanded(mask, fields.contrast), 0, fields.contrast) / fields.contrast.size**0.5
    )


def _smoothed_slope(smoothing: float, problem: Problem, fields: Fields) -> Scalar:
    return jnp.mean(jnp.sqrt(squared_slope(fields.contrast) + smoothing**2))


def _typical_datum(problem: Problem, fields: Fields) -> Float[Array, " frequency"]:
    sizes = jnp.where(problem.mask, jnp.abs(problem.scattered), jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(sizes.reshape(len(sizes), -1), axis=1))


def _huber(
    error: Partial,
    threshold: float,
    problem: Problem,
    fields: Fields,
    typical: Float[Array, " frequency"],
) -> Scalar:
    sizes = squared(error(problem, fields))
    knee = expanded(threshold * jnp.where(typical > 0, typical, 1), sizes)
    losses = jnp.where(
        sizes > knee**2, 2 * knee * jnp.sqrt(jnp.maximum(sizes, knee**2)) - knee**2, sizes
    )
    return ratio(losses.sum(axis=(1, 2)), energy(problem.scattered, keep=1)).sum()


def _require_grid_shape(name: str, values: Array | float, shape: tuple[int, ...]) -> None:
    if jnp.shape(values) not in ((), shape):
        raise InputError(f"The {name} has shape {jnp.shape(values)}. Give it as {shape}, x first.")


def _positive(name: str, value: float | Scalar) -> float | Scalar:
    if isinstance(value, jax.core.Tracer):
        return value
    if not value > 0:
        raise InputError(f"The {name} must be positive, not {value}.")
    return float(value)


def contracted_state(beta: float | Scalar) -> Term:
    """The state term with each cell's error divided by |1 + βχ/ε_b|, frozen at the present χ.

    This is the error of the contraction integral equation (Zhong et al., IEEE TAP 64, 2016).
    """
    weights = Partial(_contraction, _positive("β", beta))
    return Term(_weighted_state, name="state", residual=True, frozen=weights)


def _contraction(
    beta: float | Scalar, problem: Problem, fields: Fields
) -> Float[Array, "frequency 1 ..."]:
    born = born_sources(problem, fields)
    relative = problem.spread(fields.contrast) / jnp.mean(problem.background)
    beta = jnp.asarray(beta, relative.real.dtype)
    weights = 1 / jnp.abs(1 + beta * lax.complex(jnp.abs(relative.real), relative.imag))
    return weights * expanded(root(ratio(1, energy(weights * born, keep=1))), born)


def _weighted_state(
    problem: Problem, fields: Fields, weights: Float[Array, "frequency 1 ..."]
) -> Stack:
    return weights * state_error(problem, fields)


def squared_slope(contrast: Contrast) -> Cells:
    """The mean of the squared forward and backward differences, so that no side is favoured."""
    total = jnp.zeros_like(cell_energy(contrast))
    for axis in range(total.ndim):
        steps = cell_energy(jnp.diff(contrast, axis=axis))
        for widths in ((0, 1), (1, 0)):
            total += jnp.pad(
                steps, [widths if index == axis else (0, 0) for index in range(total.ndim)]
            )
    return total / 2
