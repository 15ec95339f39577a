"""``minimize``: a method's cost, by any optax optimizer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxccsi.base.arrays import Contrast, energy, expanded
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import gathered
from jaxccsi.base.tracing import Traced, fingerprint
from jaxccsi.forward.problem import Problem
from jaxccsi.imaging.estimate import Estimate
from jaxccsi.imaging.inversion import invert
from jaxccsi.run.driver import Run
from jaxccsi.run.loops import Loop
from jaxccsi.run.record import Records
from jaxccsi.run.result import Result
from jaxccsi.solvers import loop, optax_descent, polak_ribiere
from jaxccsi.solvers.method import Method, cc_csi
from jaxccsi.solvers.steps import join


@dataclass(frozen=True)
class Optax:
    optimizer: optax.GradientTransformation
    method: Method
    iterations: int
    contrast: Callable[[PyTree], Contrast] | None
    parameters: PyTree
    eliminate_sources: bool
    name: str = "optax"

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        method = self.method
        if self.contrast is not None:
            method = method.with_contrast(self.contrast, self.parameters)
        loop = OptaxLoop(
            estimate.problem, estimate.contrast, self.optimizer, method, self.eliminate_sources
        )
        return estimate.after(run.iterate(loop, self.iterations), method=method)


def minimize(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    method: Method | None = None,
    iterations: int = 200,
    *,
    contrast: Callable[[PyTree], Contrast] | None = None,
    parameters: PyTree = None,
    eliminate_sources: bool = False,
    **options: Any,
) -> Result:
    """Minimize the cost of ``method`` (CC-CSI by default) over j and χ together.

    Args:
        problem: The data on a grid.
        optimizer: Any of optax's, such as ``optax.adam(0.01)``.
        iterations: How many steps it takes.
        contrast: A function from ``parameters``, any pytree, to χ; its values are clipped to the
            bounds. The fitted ones are ``result.parameters``. As ``Method.with_contrast``.
        eliminate_sources: Solve the forward problem at each step, and optimize only the contrast.
            This suits a few parameters with a fair first guess.
        options: As for ``invert``.
    """
    if (contrast is None) != (parameters is None):
        raise InputError(
            "A parametrized contrast needs both contrast=function and parameters=start."
        )
    stage = Optax(
        optimizer, method or cc_csi(), iterations, contrast, parameters, eliminate_sources
    )
    return invert(problem, stage, iterations, **options)


class OptaxLoop(Loop):
    solver, stride = "optax", polak_ribiere.LONGEST_CHUNK

    def __init__(
        self,
        problem: Problem,
        initial: Contrast | None,
        optimizer: optax.GradientTransformation,
        method: Method,
        eliminate_sources: bool,
    ) -> None:
        if method.proxes:
            raise InputError("An optax optimizer applies no prox. Run this method with invert.")
        self.problem, self.method, self.names = problem, method, method.names
        fields = loop.init(problem, replace(method, parametrization=None), initial).fields
        # Sources of order one, so that one learning rate serves them and the contrast.
        power = energy(fields.sources, keep=1) / fields.sources[0].size
        scale = None if eliminate_sources else expanded(jnp.sqrt(power), fields.sources)
        optimizer = optax.with_extra_args_support(optimizer)
        self.descent = optax_descent.OptaxDescent(optimizer, method, scale)
        self.first = self.descent.init(problem, fields)
        self._step = jax.jit(lambda *arguments: self.descent.step(*arguments))

    def functions(self) -> str:
        """An optimizer keeps its settings in closures, so its update is traced too."""
        variables, state = self.first

        def update(variables: PyTree, state: PyTree) -> PyTree:
            size = optax.tree.norm
            given = {"value": size(variables), "grad": variables, "value_fn": size}
            return self.descent.optimizer.update(variables, state, variables, **given)

        optimizer = Traced.of(update, variables, state, subject="The optimizer")
        return super().functions() + fingerprint(
            (optimizer, self.descent.method.traced(self.problem))
        )

    def start(self) -> optax_descent.State:
        return self.first

    def advance(
        self, state: optax_descent.State, count: int
    ) -> tuple[optax_descent.State, Records]:
        records = []
        for _ in range(count):
            state, record = self._step(self.problem, state)
            records.append(record)
        return state, np.array(records)

    def contrast(self, state: optax_descent.State) -> Contrast:
        return self.descent.contrast(self.problem, state.variables[0])

    def extras(self, state: optax_descent.State) -> dict[str, Any]:
        is_free = self.descent.method.parametrization is None
        return {} if is_free else {"parameters": join(state.variables[0])}

    def pack(self, state: optax_descent.State) -> list[np.ndarray]:
        return gathered(jax.tree.leaves(state))

    def unpack(self, arrays: list[np.ndarray]) -> optax_descent.State:
        leaves, structure = jax.tree.flatten(self.first)
        if [np.shape(leaf) for leaf in leaves] != [array.shape for array in arrays]:
            raise InputError(
                "This checkpoint is from another optimizer. Use the original one, or start afresh."
            )
        return jax.tree.unflatten(structure, jax.device_put(arrays))
