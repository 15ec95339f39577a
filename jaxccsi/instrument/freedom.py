"""Which ports have a gain of their own, and the one least-squares fit of those gains."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

Factors = Complex[Any, "frequency source _receiver"]
Flags = Bool[Any, "frequency source _receiver"]
RIDGE = 1e-5  # fixes the gain that all sources and all receivers can trade


class Freedom(NamedTuple):
    """The ports, by index, that have a gain of their own."""

    sources: frozenset[int] = frozenset()
    receivers: frozenset[int] = frozenset()

    def flags(self, shape: tuple[int, ...]) -> tuple[Flags, Flags | None]:
        """With a frequency and a source axis, along which they can be shared among devices."""
        sources = np.isin(np.arange(shape[1]), list(self.sources))[:, None]
        receivers = np.isin(np.arange(shape[2]), list(self.receivers))
        return (
            np.broadcast_to(sources, (*shape[:2], 1)),
            np.broadcast_to(receivers, shape) if self.receivers else None,
        )


class GainFit(NamedTuple):
    """The least-squares fit of m (aₛ + bᵣ) to data d, in NumPy or in JAX."""

    powers: Float[Any, "frequency source receiver"]  # |m|²
    sources: Flags
    inverse: Float[Any, "frequency receiver receiver"] | None  # of the equations in b alone

    @classmethod
    def of(
        cls,
        powers: Any,
        sources: Flags,
        receivers: Flags | None,
        products: Callable[[Any, Any], Any] = lambda a, b: a.mT @ b,
        inverses: Callable[[Any], Any] = np.linalg.inv,
    ) -> GainFit:
        fit, xp = cls(powers, sources, None), powers.__array_namespace__()
        if receivers is None:
            return fit
        totals = powers.sum(axis=1)
        scale = receivers.any(axis=1) * quotient(1, totals) ** 0.5
        scales = scale[:, :, None] * scale[:, None]
        pooled = fit._by_source(powers)
        coupling = products(powers, pooled)
        matrix = (1 + RIDGE) * xp.eye(totals.shape[1], dtype=totals.dtype)[None] - scales * coupling
        return fit._replace(inverse=scales * inverses(matrix))

    def parts(self, overlaps: Any) -> tuple[Factors, Any]:
        """a and b, from the ``overlaps`` m* d."""
        a = self._by_source(overlaps.sum(axis=2, keepdims=True))
        if self.inverse is None:
            return a, 0
        left = (overlaps - self.powers * a).sum(axis=1, keepdims=True)
        b = (self.inverse * left).sum(axis=2)[:, None]
        return a - self._by_source((self.powers * b).sum(axis=2, keepdims=True)), b

    def __call__(self, overlaps: Any) -> Factors:
        a, b = self.parts(overlaps)
        return a + b

    def _by_source(self, values: Any) -> Any:
        """Summed over the sources that share a gain, and divided by their power."""

        def pooled(values: Any) -> Any:
            shared = (~self.sources * values).sum(axis=1, keepdims=True)
            return self.sources * values + ~self.sources * shared

        return quotient(pooled(values), pooled(self.powers.sum(axis=2, keepdims=True)))


def quotient(numerator: Any, denominator: Any) -> Any:
    """Zero where there are no data."""
    return (denominator > 0) * numerator / (denominator + (denominator == 0))
