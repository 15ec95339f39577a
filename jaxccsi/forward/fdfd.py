"""G by a sparse FDFD solve on the host, differentiable through a custom VJP.

Among known objects, Φ and the incident field come from the same factors.
"""

from __future__ import annotations

import math
import secrets
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float, Int, UInt32
from scipy import sparse

from jaxccsi.base.arrays import Stack
from jaxccsi.base.devices import on_host
from jaxccsi.base.errors import InputError
from jaxccsi.base.parallel import on_all_cores
from jaxccsi.base.resources import require_memory
from jaxccsi.forward.helmholtz import PML_CELLS, Factors, Helmholtz
from jaxccsi.forward.operators import Diagonal, Operator, Reciprocal
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import complex_permittivity
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.phantoms import Phantom

ExtraContrast = Diagonal | None


AntennaFields = Complex[np.ndarray, "frequency _antenna component x y"]


KEY_WORDS = 4


Keys = UInt32[Any, "*object 4"]


@dataclass(eq=False)
class _Entry:
    value: Any


_entries: weakref.WeakValueDictionary[bytes, _Entry] = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Hosted:
    """Host objects that ride in a pytree as an array of keys. Every copy keeps them alive.

    As a static field, the factors would force a compilation for each problem, and JAX's caches
    would keep them for good. Keys are random, so no two processes share one.
    """

    def __init__(self, keys: Any) -> None:
        self.keys = keys
        self._held = [_entries.get(key.tobytes()) for key in _concrete_rows(keys)]

    @classmethod
    def of(cls, objects: Sequence[Any]) -> Hosted:
        random = secrets.token_bytes(4 * KEY_WORDS * len(objects))
        keys = np.frombuffer(random, np.uint32).reshape(-1, KEY_WORDS)
        entries = [_Entry(value) for value in objects]
        _entries.update(zip((key.tobytes() for key in keys), entries, strict=True))
        weakref.finalize(keys, entries.clear)  # the bare leaf keeps them alive too
        return cls(keys)

    @property
    def objects(self) -> list[Any]:
        return fetch(self.keys)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.keys,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Hosted:
        return cls(*leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return Hosted.of, (self.objects,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Hosted:
        return self  # the objects never change


def fetch(keys: Keys) -> list[Any]:
    try:
        return [_entries[key.tobytes()].value for key in np.asarray(keys)]
    except KeyError:
        raise InputError(
            "This problem was put together from bare arrays, without its host data. "
            "Pickle or copy the Problem as a whole, or build it again."
        ) from None


class SparseSolve(Reciprocal):
    """G = A⁻¹, factorized once per frequency. The factors are freed with the operator."""

    factorized: Hosted

    @classmethod
    def build(
        cls,
        grid: Grid,
        frequencies: Float[np.ndarray, " frequency"],
        background: Phantom,
        physics: Physics,
        dtype: np.dtype,
        antennas: Points | None = None,
    ) -> SparseSolve:
        """``antennas`` extends the FDFD grid beyond the imaging domain to enclose them."""
        outer, window = _enclosing(grid, physics, antennas)
        cells = math.prod(outer.shape)
        require_memory(
            len(frequencies) * cells * (8 * math.log2(cells) * (dtype.itemsize + 4) + 500),
            f"Factorizing {outer}",
            "Use larger cells or fewer frequencies.",
        )
        nx, ny = outer.shape
        axes = [(x[:nx], y[:ny]) for x, y in physics.positions(outer)]

        @cache
        def materials(frequency: float) -> np.ndarray:
            plain = background.at_frequency(frequency)
            return np.stack([plain.cell_means(nodes, grid.cell) for nodes in axes], axis=1)

        factors = []
        for frequency in frequencies:
            layers = materials(frequency if background.is_dispersive else frequencies[0])
            permittivity = complex_permittivity(layers[0], layers[1], frequency)
            system = Helmholtz(outer, frequency, background, permittivity, window)
            factors.append(Factors(system, dtype))
        return cls(Hosted.of(factors))

    def __call__(self, values: Stack) -> Stack:
        return solve(self.factorized.keys, None, values)

    @property
    def solves_directly(self) -> bool:
        return True

    def in_contrast(self, contrast: Diagonal, sources: Stack) -> Stack:
        return solve(self.factorized.keys, contrast, sources)


def factorized_scene(green: Operator) -> Phantom | None:
    """The background with its known objects, if G is a sparse solve."""
    nodes = jax.tree.leaves(green, is_leaf=lambda node: isinstance(node, Hosted))
    return next((node.objects[0].system.scene for node in nodes if isinstance(node, Hosted)), None)


@jax.custom_vjp
def solve(keys: Keys, contrast: ExtraContrast, sources: Stack) -> Stack:
    """(A − χ)⁻¹ j. Without a contrast, it and its VJP use the stored factors."""
    return on_host(_on_host, sources, keys, contrast, sources)


def _forward(
    keys: Keys, contrast: ExtraContrast, sources: Stack
) -> tuple[Stack, tuple[Keys, ExtraContrast, Stack | None]]:
    field = solve(keys, contrast, sources)
    return field, (keys, contrast, None if contrast is None else field)


def _backward(
    saved: tuple[Keys, ExtraContrast, Stack | None], cotangent: Stack
) -> tuple[None, ExtraContrast, Stack]:
    keys, contrast, field = saved
    # JAX asks for the transpose, and the matrix is symmetric.
    adjoint_field = solve(keys, contrast, cotangent)
    in_medium = None if field is None else (adjoint_field * field).sum(axis=1, keepdims=True)
    return None, in_medium, adjoint_field


solve.defvjp(_forward, _backward)


def _on_host(keys: Any, contrast: Any, sources: Any) -> np.ndarray:
    stored, stack = fetch(keys), np.asarray(sources)
    extra = None if contrast is None else np.asarray(contrast)

    def one(frequency: int) -> np.ndarray:
        factors = stored[frequency]
        if extra is not None:
            factors = Factors(factors.system, factors.dtype, extra[frequency, 0])
        return factors.green(stack[frequency])

    return np.stack(on_all_cores(one, zip(range(len(stack)))))


def _enclosing(
    grid: Grid, physics: Physics, antennas: Points | None
) -> tuple[Grid, Int[np.ndarray, " unknown"]]:
    """The FDFD grid, and the flat indices in it of the imaging grid's field components."""
    low, high = np.full(2, -1), np.array(grid.shape) + 2
    if antennas is not None:
        cells = (antennas - (grid.x_min, grid.y_min)) / grid.cell
        low = np.minimum(low, np.floor(cells.min(axis=0)).astype(int) - 4)
        high = np.maximum(high, np.ceil(cells.max(axis=0)).astype(int) + 4)
    low, high = low - PML_CELLS, high + PML_CELLS
    nx, ny = (high - low).tolist()
    outer = Grid(
        grid.x_min + low[0] * grid.cell, grid.y_min + low[1] * grid.cell, grid.cell, (nx, ny)
    )
    shape = physics.field_shape(grid)
    component, x, y = np.indices(shape).reshape(3, -1)
    return outer, np.ravel_multi_index((component, x - low[0], y - low[1]), (shape[0], nx, ny))


def embedded_antennas(
    green: SparseSolve, data: Measurements, grid: Grid
) -> tuple[AntennaFields, Samples, AntennaFields]:
    """Unit sources in the domain and at the receivers, and the rows of Φ."""
    factors: list[Factors] = green.factorized.objects
    physics = PHYSICS[data.polarization]
    outer = factors[0].system.grid
    sense = _dipoles(outer, physics, data.receivers, data.directions if physics.is_vector else None)
    shape = (-1, *physics.field_shape(grid))
    in_domain, at_receivers, rows = [], [], []
    for factor in factors:
        # These scales give the analytic sources' amplitude in a homogeneous medium.
        if data.source_type == "dipole":
            emit = _dipoles(outer, physics, data.transmitters, data.transmitter_directions)
            scalar = factor.scalar_field((emit @ factor.to_field).T) / factor.phase**2
        else:
            emit = _interpolation(outer, outer.x, outer.y, data.transmitters)
            index = np.sqrt(data.background.relative(factor.system.frequency))
            scalar = (
                factor.scalar_field(emit.T) * 4j / factor.phase * (index if factor.is_te else 1)
            )
        receive = sense @ factor.to_field
        in_domain.append((factor.to_window @ scalar).T.reshape(shape))
        at_receivers.append((receive @ scalar).T)
        rows.append((factor.to_window @ factor.scalar_field(receive.T)).T.reshape(shape))
    return np.stack(in_domain), np.stack(at_receivers), np.stack(rows)


def _dipoles(
    grid: Grid, physics: Physics, points: Points, directions: Points | None
) -> sparse.csr_array:
    """From the field on the grid to its component along each direction."""
    parts = [_interpolation(grid, x, y, points) for x, y in physics.positions(grid)]
    if directions is not None:
        parts = [sparse.diags_array(d) @ part for d, part in zip(directions.T, parts, strict=True)]
    return sparse.hstack(parts, format="csr")


def _interpolation(
    grid: Grid, x: Float[np.ndarray, " x"], y: Float[np.ndarray, " y"], points: Points
) -> sparse.csr_array:
    """Bicubic interpolation from one component's nodes to ``points``."""
    stencil = np.arange(-1, 3)
    start, fraction = np.divmod((points - (x[0], y[0])) / grid.cell, 1)
    powers = np.arange(4)
    weights = fraction[..., None] ** powers @ np.linalg.inv(stencil[:, None] ** powers)
    nodes = start.astype(int)[..., None] + stencil
    columns = nodes[:, 0, :, None] * grid.shape[1] + nodes[:, 1, None, :]
    values = weights[:, 0, :, None] * weights[:, 1, None, :]
    indices = np.repeat(np.arange(len(points)), 16), columns.ravel()
    return sparse.csr_array((values.ravel(), indices), (len(points), grid.shape[0] * grid.shape[1]))


def _concrete_rows(keys: Any) -> Iterable[np.ndarray]:
    """Transformations rebuild a pytree from tracers and from placeholders of every kind."""
    on_device = isinstance(keys, jax.Array) and not isinstance(keys, jax.core.Tracer)
    readable = isinstance(keys, np.ndarray) or (on_device and keys.is_fully_addressable)
    if not readable or keys.dtype != np.uint32 or keys.shape[-1:] != (KEY_WORDS,):
        return []
    return np.asarray(keys).reshape(-1, KEY_WORDS)
