"""The paper's three errors, as residuals over stacked (frequency, source) arrays."""

from jaxccsi.core.arrays import Data, Stack
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.operators.interface import Diagonal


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
