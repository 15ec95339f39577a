"""Rules that end a run. Each returns its reason, or None to go on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxccsi.errors import InputError


class Status(NamedTuple):
    """What a rule sees. ``misfit()`` costs a forward solve; it and ``noise()`` are relative."""

    cost: Float[np.ndarray, " iteration"]
    seconds: float
    misfit: Callable[[], float]
    noise: Callable[[], float]


Rule = Callable[[Status], str | None]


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

    def __call__(self, status: Status) -> str | None:
        return (
            f"the time limit of {self.seconds:g} s was reached"
            if status.seconds >= self.seconds
            else None
        )
