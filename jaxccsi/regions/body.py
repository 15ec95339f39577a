"""A body as parts that are painted in order, and what is presumed about them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxccsi.regions import curves
from jaxccsi.regions.curves import ORDERS, RIPPLES, THICKNESS_ORDERS, WAVES, Curve
from jaxccsi.regions.materials import Maps, MaterialModel

Vector = Float[np.ndarray, " _parameter"]
SMOOTHEST, FIRST_ROUGHNESS, ROUGHEST = 0.003, 0.1, 0.7
# The price of each part. Laplace's approximation charges too little for one that is hardly seen,
# and the errors of measured data would become regions.
PART_COST = 12.0
SMALLEST = 0.01  # of the reach; a part that has shrunk further must still be able to move
OVAL = 0.3  # of the radius, by which the two axes of a part may differ from it
LAYER, LAYER_SPREAD = 0.1, 0.7  # the usual thickness against the radius; of its logarithm


@dataclass(frozen=True, eq=False)
class Part:
    """A core has no outline of its own. It lies under the part before it, which is its layer."""

    shape: Vector  # of the outline, or for a core of the logarithm of its depth
    maps: Maps
    roughness: float = FIRST_ROUGHNESS  # how far it may be from an ellipse, or from an even depth
    name: str | None = None  # of a known material

    @classmethod
    def within(cls, polygon: Curve, maps: Maps, name: str | None = None) -> Part:
        return cls(curves.coefficients(polygon), maps, name=name)

    @classmethod
    def beneath(cls, depth: float, maps: Maps, name: str | None = None) -> Part:
        return cls(np.log(depth) * np.eye(len(RIPPLES))[0], maps, name=name)

    @property
    def is_core(self) -> bool:
        return len(self.shape) == len(RIPPLES)

    @property
    def depth(self) -> float:
        """The mean thickness of the layer above a core."""
        return float(np.exp(self.shape @ RIPPLES).mean()) if self.is_core else np.nan


class Prior(NamedTuple):
    mean: Vector
    deviation: Vector
    rough: Int[np.ndarray, " _parameter"]  # the part whose roughness scales it, or −1


@dataclass(frozen=True, eq=False)
class Body:
    """Its parameters are every part's shape, and then every part's maps."""

    parts: tuple[Part, ...]

    @property
    def vector(self) -> Vector:
        return np.concatenate([[], *(p.shape for p in self.parts), *(p.maps for p in self.parts)])

    @property
    def spans(self) -> list[slice]:
        """Of each part's shape in the vector."""
        ends = np.cumsum([0, *(len(part.shape) for part in self.parts)])
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def shape_count(self) -> int:
        return sum(len(part.shape) for part in self.parts)

    @property
    def cost(self) -> float:
        """Of having these parts at all, and of their roughness."""
        return sum(PART_COST * (1 + (part.roughness / ROUGHEST) ** 2) for part in self.parts)

    @property
    def shifts(self) -> Float[np.ndarray, "2 _parameter"]:
        """The changes of the vector that move the whole body along x, and along y."""
        shifts = np.zeros((2, len(self.vector)))
        for part, span in zip(self.parts, self.spans, strict=True):
            shifts[:, span] = 0 if part.is_core else np.kron(np.eye(2), ORDERS == 0)
        return shifts

    def with_vector(self, vector: Vector) -> Body:
        maps = vector[self.shape_count :].reshape(len(self.parts), -1)
        changes = zip(self.parts, self.spans, maps, strict=True)
        return Body(
            tuple(replace(p, shape=vector[span], maps=values) for p, span, values in changes)
        )

    def outlines(self, vector: Float[np.ndarray, "..."] | None = None) -> list[Curve]:
        """Of its own parameters, or of a batch of others."""
        vector, found = self.vector if vector is None else vector, []  # type: ignore[var-annotated]
        for part, span in zip(self.parts, self.spans, strict=True):
            if part.is_core:
                found.append(
                    curves.inset(found[-1], np.exp((vector[..., span] @ RIPPLES).clip(max=10)))
                )
            else:
                found.append(vector[..., span] @ WAVES)
        return found

    def motions(self) -> list[tuple[slice, Complex[np.ndarray, "_parameter _point"]]]:
        """The parameters that move each outline, and how."""
        found = []
        for index, (part, span) in enumerate(zip(self.parts, self.spans, strict=True)):
            if not part.is_core:
                found.append((span, WAVES))
                continue
            pair = Body(self.parts[index - 1 : index + 1])
            nudge = 1e-4 * curves.radius(pair.outlines()[0])
            steps = nudge * np.eye(pair.spans[1].stop, len(pair.vector))
            change = (pair.outlines(pair.vector + steps)[1] - pair.outlines()[1]) / nudge
            found.append((slice(self.spans[index - 1].start, span.stop), change))
        return found

    def prior(self, material_model: MaterialModel, reach: float) -> Prior:
        """A part may be anywhere within ``reach``, and of any size up to it."""
        columns, sizes = (
            [],
            [max(curves.radius(outline), SMALLEST * reach) for outline in self.outlines()],
        )
        for index, part in enumerate(self.parts):
            if part.is_core:
                mean = Part.beneath(LAYER * sizes[index - 1], part.maps).shape
                higher = np.tile(part.roughness / THICKNESS_ORDERS, 2)
                deviation, is_rough = np.append(LAYER_SPREAD, higher), mean == 0
            else:
                orders, size = np.tile(ORDERS, 2), sizes[index]
                is_rough, is_free = np.abs(orders) > 1, (orders == 0) | (orders == 1)
                deviation = size * np.where(is_rough, part.roughness, OVAL) / (orders**2).clip(1)
                mean, deviation = is_free * part.shape, np.where(is_free, reach / 2, deviation)
            columns.append([mean, deviation, np.where(is_rough, index, -1)])
        for part in self.parts:
            columns.append(
                [*material_model.prior(part.maps, part.name), np.full(len(part.maps), -1)]
            )
        mean, deviation, rough = map(np.concatenate, zip(*columns, strict=True))
        return Prior(mean, deviation, rough)

    def untangled(self, before: Body) -> Body:
        """With any outline that has come to cross itself as it was before."""
        changes = zip(self.parts, before.parts, self.outlines(), strict=True)
        return Body(
            tuple(
                replace(new, shape=old.shape)
                if not new.is_core and curves.is_tangled(outline)
                else new
                for new, old, outline in changes
            )
        )

    def limits(self, material_model: MaterialModel) -> tuple[Vector, Vector]:
        free = np.full(self.shape_count, np.inf)
        low, high = (np.tile(limit, len(self.parts)) for limit in material_model.limits)
        return np.append(-free, low), np.append(free, high)
