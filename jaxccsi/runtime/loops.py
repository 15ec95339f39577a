"""What the driver needs of an iterative solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxccsi.core.accelerators import device_memory, require_device_memory
from jaxccsi.core.arrays import Contrast, Stack
from jaxccsi.core.threads import on_another_thread
from jaxccsi.cost.method import Method
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Patterns
from jaxccsi.results.segment import Records
from jaxccsi.scene.image import Image


class Loop(ABC):
    """A solver on one problem, with its state kept outside."""

    problem: Problem
    solver: str  # its name in files and progress lines
    names: list[str]  # of the values in a record, after the cost
    stride: int  # the most iterations in one call of ``advance``
    method: Method | None = None  # whose cost it minimizes, if not the plain misfit
    consumes_state = False  # ``advance`` reuses the memory of the state that it is given

    @abstractmethod
    def start(self) -> PyTree: ...

    @abstractmethod
    def advance(self, state: PyTree, count: int) -> tuple[PyTree, Records]: ...

    @abstractmethod
    def contrast(self, state: PyTree) -> Contrast: ...

    @abstractmethod
    def pack(self, state: PyTree) -> list[np.ndarray]:
        """The state as arrays for a checkpoint. Their order is part of the file format."""

    @abstractmethod
    def unpack(self, arrays: list[np.ndarray]) -> PyTree: ...

    def compiling(self, compiler: Callable[[], Any]) -> AbstractContextManager[None]:
        """Beside the start on a CPU. An accelerator must first be known to hold the program."""
        if not device_memory():
            return on_another_thread(compiler)
        require_device_memory(compiler(), f"{self.solver} on {self.problem.grid}")
        return nullcontext()

    def functions(self) -> str:
        """A digest of the user's functions as they trace, by which a checkpoint knows them."""
        return self.problem.own_operators

    def finished(self, state: PyTree) -> str | None:
        """The solver's own reason to stop."""
        return None

    def extras(self, state: PyTree) -> dict[str, Any]:
        """Attributes of the result beyond its image."""
        return {}

    def warm_start(self, state: PyTree) -> tuple[Stack | None, Patterns | None]:
        """Guesses of the sources' and of the receivers' total fields."""
        return None, None

    def image(self, state: PyTree) -> Image:
        return self.problem.image(self.contrast(state))
