"""Several problems as one pytree, for ``jax.vmap``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxccsi.base.errors import InputError
from jaxccsi.forward.confined import Confined
from jaxccsi.forward.convolution import Convolution
from jaxccsi.forward.jacobian import phi_factors
from jaxccsi.forward.operators import LowRank
from jaxccsi.forward.problem import Problem


def stack(problems: Iterable[Problem]) -> Problem:
    """Join ``problems`` along a new first axis of every array, for ``jax.vmap``.

    They need one grid, and equal counts of frequencies, sources and receivers. The frequencies, the
    antennas and the data may differ.

    Examples:
        >>> import jaxccsi as cs
        >>> setups = [cs.experiment([f], cs.ring(4, 1), cs.ring(8, 1)) for f in (1e8, 2e8)]
        >>> grid = cs.Grid.square(0.5, 8)
        >>> stack(cs.Problem.from_measurements(setup, grid) for setup in setups).frequencies.shape
        (2, 1)
    """
    members = list(problems)
    if not members or not all(isinstance(member, Problem) for member in members):
        raise InputError("stack needs a list of Problems. Make each with from_measurements.")
    first = _kind(members[0])
    for index, member in enumerate(members):
        for name, value in _kind(member).items():
            if value != first[name]:
                raise InputError(
                    f"Problem {index} differs from the first in its {name}: {value}, against "
                    f"{first[name]}. Stack only those that agree, and solve the others apart."
                )
    if _differ(member.weights for member in members):
        members = [_with_weights(member) for member in members]
    if _differ(member.receivers for member in members):
        members = _with_one_rank(members)
    if _differ(member.green for member in members):
        members = _with_one_convolution(members)
    if _differ(member.antennas for member in members):
        members = [replace(member, antennas=None) for member in members]
    if _differ(members):
        raise InputError("These problems have operators of different kinds. Build them all alike.")
    return jax.tree.map(_joined, *members)


def _kind(problem: Problem) -> dict[str, Any]:
    return {
        "grid": problem.grid,
        "counts of frequencies, sources and receivers": problem.mask.shape,
        "polarization": problem.polarization,
        "precision": problem.incident.dtype.name,
        "material model": "subcell" if problem.subcell else "paper",
        "contrast's shape": problem.shapes.contrast.shape,
        "calibration": "estimated" if problem.drift else "known",
    }


def _differ(trees: Iterable[PyTree]) -> bool:
    forms = [
        (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree)))) for tree in trees
    ]
    return any(form != forms[0] for form in forms)


def _joined(*leaves: Any) -> Any:
    """What is kept on the host in double precision stays so."""
    joined = np.stack(jax.device_get(leaves))
    return jax.device_put(joined) if isinstance(leaves[0], jax.Array) else joined


def _with_weights(problem: Problem) -> Problem:
    ones = jnp.ones(problem.mask.shape, problem.illumination.dtype)
    return replace(problem, weights=ones if problem.weights is None else problem.weights)


def _padded(values: Any, axis: int, length: int) -> np.ndarray:
    widths = [(0, length - size if index == axis else 0) for index, size in enumerate(values.shape)]
    return np.pad(values, widths)


def _with_one_rank(problems: list[Problem]) -> list[Problem]:
    factors = list(map(phi_factors, problems))
    rank = max(mixing.shape[-1] for mixing, _ in factors)
    padded = jax.device_put([(_padded(m, 2, rank), _padded(rows, 1, rank)) for m, rows in factors])
    return [replace(p, receivers=LowRank(*phi)) for p, phi in zip(problems, padded, strict=True)]


def _with_one_convolution(problems: list[Problem]) -> list[Problem]:
    """The quickest form of G depends on the band. The exact one serves any."""
    greens: list[Any] = [problem.green for problem in problems]
    for index, problem in enumerate(problems):
        free = greens[index].free if isinstance(greens[index], Confined) else greens[index]
        if isinstance(free, Convolution) and (setup := problem.setup):
            free = Convolution.build(problem.grid, setup.data, setup.dtype, is_tuned=False)
            greens[index] = Confined.build(free, problem.grid, setup.data, setup.dtype)
    if all(getattr(green, "modes", None) is not None for green in greens):  # of a metal wall
        count = max(green.modes.shape[1] for green in greens)
        greens = [replace(g, modes=jax.device_put(_padded(g.modes, 1, count))) for g in greens]
    return [replace(problem, green=green) for problem, green in zip(problems, greens, strict=True)]
