"""The paper's hand-derived gradients, and the curvatures in its closed-form step α.

A gradient here is the paper's: the complex conjugate of what ``jax.grad`` returns. Each is split
into its parts in j, e and Φ j, which the solver joins as g = g_j + Gᴴ g_e + Φᴴ g_Φj. ``weight`` is
the term's η. A curvature is the squared norm of the error's change along the direction ν.
"""

import jax

from jaxccsi.core.arrays import PerFrequency, PerSource, Stack, energy, lead
from jaxccsi.cost.errors import cross_error, data_error, state_error
from jaxccsi.cost.term import Partials
from jaxccsi.model.problem import Fields, Problem


def data_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Partials:
    """−2 η^S Φᴴ ρ."""
    error = data_error(problem, fields)
    return {"received": -2 * lead(weight, error) * error}


def state_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Partials:
    """2 η^D (χ G − I)ᴴ γ in j, and 2 η^D Σ ē γ in χ."""
    error = state_error(problem, fields)
    scaled = 2 * lead(weight, error) * error
    return {"sources": -scaled, "induced": scaled}


def cross_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Partials:
    """−2 η^S (Φ χ G)ᴴ ξ in j, and −2 η^S Σ ē Φᴴ ξ in χ."""
    error = cross_error(problem, fields)
    return {"induced": problem.radiate_adjoint(-2 * lead(weight, error) * error)}


def through_product(problem: Problem, fields: Fields, induced: Stack) -> Partials:
    """From a gradient in the induced sources χ e to those in e and in χ."""
    if problem.subcell:  # not linear in χ, so this one link is left to autodiff
        product = jax.vjp(
            lambda e, chi: problem.material(chi)(e), fields.total_field, fields.contrast
        )
        in_field, in_contrast = product[1](induced.conj())
        return {"total_field": in_field.conj(), "contrast": in_contrast.conj()}
    return {
        "total_field": problem.spread(fields.contrast).conj() * induced,
        "contrast": problem.collect(fields.total_field.conj() * induced),
    }


def data_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖Φ ν‖²."""
    return energy(direction.received, keep=2)


def state_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖ν − χ G ν‖²."""
    induced = problem.material(fields.contrast)(direction.total_field)
    return energy(direction.sources - induced, keep=2)


def cross_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖Φ χ G ν‖²."""
    return energy(problem.radiate(problem.material(fields.contrast)(direction.total_field)), keep=2)
