"""The misfit of an image by a user's own data terms, such as one for phaseless data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxccsi.core.arrays import Contrast, Data, PerFrequency, Scalar, energy
from jaxccsi.core.functions import is_built_in
from jaxccsi.cost.method import Method
from jaxccsi.cost.structure import depends
from jaxccsi.cost.term import Term
from jaxccsi.model.forward import Levels, Prediction
from jaxccsi.model.problem import Fields, Problem
from jaxccsi.operators.interface import Operator


def own_data_terms(problem: Problem, method: Method | None) -> list[Term]:
    """The terms that see the receivers, if none of them is the package's own."""
    terms = [own for own in method.terms if own.weight and not own.multiplicative] if method else []
    if all(is_built_in(term.function) for term in terms):
        return []
    found = [term for term in terms if _sees_receivers(problem, term)]
    return [] if any(is_built_in(term.function) for term in found) else found


def own_misfit(
    problem: Problem, terms: list[Term], contrast: Contrast, prediction: Prediction
) -> Levels | None:
    """√(the terms for a forward solve on the image / the same for an empty image).

    For the paper's data term that is the plain misfit. Terms that do not keep the frequencies apart
    give all of them one figure. None if there are no terms, or they are not positive.
    """
    if not terms:
        return None
    field, data = prediction[:2]
    solved = Fields(problem.material(contrast)(field), field, data, contrast)
    empty = jax.tree.map(jnp.zeros_like, solved)._replace(total_field=problem.incident)
    left, whole = (
        np.asarray(sum(_shares(problem, term, own) for term in terms), float)
        for own in (solved, empty)
    )
    return np.sqrt(left / whole) if (whole > 0).all() and (left >= 0).all() else None


def _shares(problem: Problem, term: Term, fields: Fields) -> PerFrequency:
    held, count = term.hold(problem, fields), len(problem.frequencies)
    output = term.output(problem, fields, held)
    if term.residual and output.shape[:1] == (count,):
        return term.weight * held.normalization * energy(output, keep=1)
    return jnp.full(count, term.weight * term.value(problem, fields, held) / count)


def _sees_receivers(problem: Problem, term: Term) -> bool:
    fields = jax.tree.map(jnp.zeros_like, problem.shapes)

    def value(seen: tuple[Data, Operator]) -> Scalar:
        return term(replace(problem, receivers=seen[1]), fields._replace(received=seen[0]))

    return depends(value, (fields.received, jax.tree.map(jnp.asarray, problem.receivers)))
