"""``jax.jit`` for the solvers' own functions, with a choice of how hard to optimize them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from typing import Any

import jax
from jaxtyping import PyTree


class Program:
    """A jitted function of positional pytrees.

    On a CPU, most of a first run is compilation. So a program that runs briefly takes a lower
    ``level`` of optimization: 1 halves the time to compile, and 0 leaves a tenth of it.
    """

    def __init__(self, function: Callable[..., Any], level: int = 3, **options: Any) -> None:
        self._jit, self._level = partial(jax.jit, function, **options), level
        self.jitted = self._jit()
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: PyTree) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return self.jitted(*arguments)
        try:
            return self.tuned(*arguments)
        except ValueError as error:  # within another jit, that one's options hold
            if "compiler_options" not in str(error):
                raise
        return self.jitted(*arguments)

    @cached_property
    def tuned(self) -> Any:
        if self._level == 3 or jax.default_backend() != "cpu":
            return self.jitted
        options: dict[str, Any] = {"xla_backend_optimization_level": self._level}
        if jax.__version_info__ < (0, 11):  # the newer emitters take 15 ms for any kernel
            options["xla_cpu_use_fusion_emitters"] = False
        return self._jit(compiler_options=options)

    def compiler(self, *arguments: PyTree) -> Callable[[], Any]:
        """A job for another thread, ahead of the first call. Shapes may stand for arrays.

        A user's code is traced here and now, on the thread where they expect it to run.
        """
        return self.tuned.lower(*arguments).compile


Brief = partial(Program, level=0)
