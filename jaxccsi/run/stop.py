"""Rules that end a loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxccsi.base.errors import InputError


class Status(NamedTuple):
    """What a stop rule sees.

    Attributes:
        cost: After each iteration of the present stage.
        seconds: Since the run began.
        misfit: Call it for the image's misfit, relative to the data. It costs a forward solve.
        noise: Call it for the noise level in the same measure; NaN if unknown.
    """

    cost: Float[np.ndarray, " iteration"]
    seconds: float
    misfit: Callable[[], float]
    noise: Callable[[], float]


class Rule(Protocol):
    """A function from a ``Status`` to its reason for stopping, or to None.

    It is asked after every iteration. Two optional attributes change how: ``every = n`` asks it
    after each n-th only, and ``ends_run = True`` makes it skip the remaining stages too.
    """

    def __call__(self, status: Status, /) -> str | None: ...


def period(rule: Rule) -> int | None:
    """None stands for whenever the solver pauses, which depends on the machine's speed."""
    every = getattr(rule, "every", 1)
    if every is not None and not (isinstance(every, int | np.integer) and every > 0):
        raise InputError(f"A stop rule's 'every' must be a whole number from 1 up, not {every}.")
    return None if every is None else int(every)


@dataclass(frozen=True)
class Discrepancy:
    """Stop once a forward solve fits the data to ``factor`` times the noise level.

    It is tried every ``every`` iterations, since it costs about as much as 20 of them.
    """

    factor: float = 1.1
    every: int = 64

    def __call__(self, status: Status) -> str | None:
        if len(status.cost) % self.every:
            return None
        if np.isnan(status.noise()):
            raise InputError(
                "These data have too few receivers to estimate their noise. "
                "Pass --noise (noise=...)."
            )
        if status.misfit() <= self.factor * status.noise():
            return f"the misfit reached {self.factor:g} times the noise level"
        return None


@dataclass(frozen=True)
class Stagnation:
    """Stop once the cost has fallen by less than ``fraction`` over ``window`` iterations."""

    fraction: float = 0.002
    window: int = 64

    @property
    def every(self) -> int:
        """As seldom as the window allows, since a pause costs a fifth of an iteration."""
        return math.gcd(self.window, 32)

    def __call__(self, status: Status) -> str | None:
        cost = status.cost
        if len(cost) > self.window and cost[-1] > (1 - self.fraction) * cost[-1 - self.window]:
            return (
                f"the cost fell by less than {100 * self.fraction:g} % in {self.window} iterations"
            )
        return None


@dataclass(frozen=True)
class TimeLimit:
    """Stop after ``seconds``, counted over all parts of a resumed run."""

    seconds: float

    every, ends_run = None, True

    def __call__(self, status: Status) -> str | None:
        return (
            f"the time limit of {self.seconds:g} s was reached"
            if status.seconds >= self.seconds
            else None
        )
