"""What every solver is: ``init``, ``step`` and ``finished``, and the condition that it aims at."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxccsi.base.arrays import Contrast, Scalar, Stack, energy, ratio, root
from jaxccsi.cost.bounds import Limits
from jaxccsi.cost.term import Variables
from jaxccsi.forward.problem import Fields, Problem
from jaxccsi.forward.sharding import Placement
from jaxccsi.solvers.objective import Costs, Objective

# By the bytes of a real number: the least relative change of an image that rounding resolves.
FINEST_TOLERANCE = {4: 2e-3, 8: 1e-10}

State = Any  # a pytree with ``fields``, ``parameters``, ``variables`` and ``steps``
Records = Float[Any, "_step value"]


class Guess(NamedTuple):
    """Where a solver starts. It chooses for itself what is left out."""

    sources: Stack | None = None
    contrast: Contrast | None = None


class Ending(IntEnum):
    NOT_YET = 0
    STATIONARY = 1
    STALLED = 2  # no step lowered the cost
    SMALL_GAIN = 3  # this and the next are early ends by design
    FITTED = 4


class Point(NamedTuple):
    """A state's unknowns as real arrays, of which the first is the vector of ``Coordinates``."""

    unknowns: list[Array]
    scales: list[Array]  # a shift by one has a curvature of about one; zero where a bound holds
    sides: Int[Array, " _entry"]  # −1 where the lower bound holds an entry, 1 for the upper, else 0
    distance: Scalar  # from a stationary point: the scaled gradient, against the scaled unknowns

    @classmethod
    def of(
        cls,
        unknowns: list[Array],
        gradients: list[Array],
        curvatures: list[Array],
        limits: Limits | None,
    ) -> Point:
        scales = [root(ratio(1, curvature)) for curvature in curvatures]
        sides = jnp.zeros(unknowns[0].shape, jnp.int8)
        if limits:
            is_held = limits.blocks(unknowns[0], -gradients[0]) | (limits.low == limits.high)
            sides = jnp.where(is_held, jnp.where(unknowns[0] <= limits.low, -1, 1), sides)
        size = sum(energy(ratio(z, scale)) for z, scale in zip(unknowns, scales, strict=True))
        scales[0] = (sides == 0) * scales[0]
        slope = sum(energy(scale * g) for scale, g in zip(scales, gradients, strict=True))
        return cls(unknowns, scales, sides, root(ratio(slope, size + slope)))  # type: ignore[arg-type]


class Solver(eqx.Module):
    """How to minimize a method's cost. Every driver gets the same iterates from it."""

    has_sources: ClassVar[bool]  # among its unknowns; or else forward solves give them
    most_steps: ClassVar[int]  # that ``solve`` takes by default
    further_records: ClassVar[tuple[str, ...]] = ()  # what ``advance`` lists after the costs

    @abstractmethod
    def init(self, problem: Problem, method: Objective, start: Guess) -> State:
        """The state before the first step of a ``method`` in a ``problem``, from a ``start``."""

    @abstractmethod
    def step(self, problem: Problem, method: Objective, state: State) -> tuple[State, Costs]:
        """One step of a ``method`` in a ``problem``: the next ``state``, and its costs."""

    def finished(self, state: State) -> Bool[Array, ""]:
        """Whether the solver itself would end at this ``state``."""
        return self.ending(state) != Ending.NOT_YET

    def ending(self, state: State) -> Int[Array, ""]:
        return jnp.int32(Ending.NOT_YET)

    @property
    def stops_early(self) -> bool:
        """Whether it ends before a stationary point by design."""
        return False

    # For ``invert``, which looks at the clock and the signals between chunks of steps.

    def prepared(self, problem: Problem, placement: Placement | None, steps: float) -> Self:
        """Ready for at most so many steps on these devices. Its iterates stay the same."""
        return self

    @abstractmethod
    def longest_chunk(self, problem: Problem) -> int: ...

    @abstractmethod
    def advance(
        self, problem: Problem, method: Objective, state: State, count: int
    ) -> tuple[State, Records]:
        """Up to ``count`` steps. It may reuse the memory of the state."""

    @abstractmethod
    def compiler(
        self, problem: Problem, method: Objective, placement: Placement | None
    ) -> Callable[[], Any]:
        """Of the largest program of ``advance``, to run while ``init`` does."""

    def laid_out(self, state: State, placement: Placement | None) -> State:
        return state

    # For ``solve``.

    @abstractmethod
    def approach(
        self, problem: Problem, method: Objective, state: State, most: Any
    ) -> tuple[State, Scalar]:
        """At most so many steps, and how far from a stationary point they end."""

    @abstractmethod
    def point(self, problem: Problem, method: Objective, state: State) -> Point: ...

    @abstractmethod
    def gradients(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> list[Array]:
        """What vanishes at a solution, at ``unknowns`` that equal the state's."""

    @abstractmethod
    def solution(
        self, problem: Problem, method: Objective, state: State, unknowns: list[Array]
    ) -> tuple[Fields, PyTree, Variables]:
        """The state's fields, parameters and variables, with the derivative of its ``unknowns``."""
