"""The paper's three errors, with their hand-derived gradients and curvatures.

Each gradient comes in parts, in j, Φ j and the induced sources χ e, which ``Cost`` joins into (5)
and (18). ``weight`` is the term's η times its weight. A curvature leaves η out.
"""

import jax

from jaxccsi.base.arrays import Data, PerFrequency, PerSource, Stack, energy, expanded
from jaxccsi.cost.term import Gradient
from jaxccsi.forward.operators import Diagonal
from jaxccsi.forward.problem import Fields, Problem


def data_error(problem: Problem, fields: Fields) -> Data:
    """(2a): ρ = y − Φ j, of these ``fields`` in a ``problem``."""
    return problem.scattered - fields.received


def state_error(problem: Problem, fields: Fields) -> Stack:
    """(2b): γ = χ e − j, of these ``fields`` in a ``problem``."""
    return problem.material(fields.contrast)(fields.total_field) - fields.sources


def cross_error(problem: Problem, fields: Fields) -> Data:
    """(3): ξ = y − Φ χ e, of these ``fields`` in a ``problem``."""
    return problem.scattered - problem.radiate(
        problem.material(fields.contrast)(fields.total_field)
    )


def measured(problem: Problem, fields: Fields) -> Data:
    """y, whose squared norm at each frequency is 1/η^S in (4)."""
    return problem.scattered


def born_sources(problem: Problem, fields: Fields) -> Diagonal:
    """An array with the squared norm of χ e_inc at each frequency, which is 1/η^D in (4)."""
    return problem.spread(fields.contrast) * problem.illumination


def data_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Gradient:
    """−2 η^S ρ in Φ j. Φᴴ makes it the first term of (5)."""
    error = data_error(problem, fields)
    return Gradient(received=-2 * expanded(weight, error) * error)


def state_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Gradient:
    """−2 η^D γ in j, and 2 η^D γ in χ e: the second term of (5), and the first of (18)."""
    error = state_error(problem, fields)
    scaled = 2 * expanded(weight, error) * error
    return Gradient(sources=-scaled, induced=scaled)


def cross_gradient(problem: Problem, fields: Fields, weight: PerFrequency) -> Gradient:
    """−2 η^S Φᴴ ξ in χ e: the third term of (5), and the second of (18)."""
    error = cross_error(problem, fields)
    return Gradient(induced=problem.radiate_adjoint(-2 * expanded(weight, error) * error))


def through_product(problem: Problem, fields: Fields, induced: Stack) -> Gradient:
    """From a gradient g in χ e to χ̄ g in e, and to Σ ē g in χ, summed as in (17) and (18)."""
    if problem.subcell:  # not linear in χ, so this one link is left to autodiff
        product = jax.vjp(
            lambda e, chi: problem.material(chi)(e), fields.total_field, fields.contrast
        )
        in_field, in_contrast = product[1](induced.conj())
        return Gradient(total_field=in_field.conj(), contrast=in_contrast.conj())
    return Gradient(
        total_field=problem.spread(fields.contrast).conj() * induced,
        contrast=problem.collect(fields.total_field.conj() * induced),
    )


def data_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖Φ ν‖², of a₂ in (29)."""
    return energy(direction.received, keep=2)


def state_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖ν − χ G ν‖², of b₂ in (31)."""
    induced = problem.material(fields.contrast)(direction.total_field)
    return energy(direction.sources - induced, keep=2)


def cross_curvature(problem: Problem, fields: Fields, direction: Fields) -> PerSource:
    """‖Φ χ G ν‖², of c₂ in (33)."""
    return energy(problem.radiate(problem.material(fields.contrast)(direction.total_field)), keep=2)
