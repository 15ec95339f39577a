"""The field equation in the plane by finite differences, which an LU solves at any contrast.

The convolution's kernel is nearly the inverse of these stencils, and the material is nearly the
same. So each solve with one gains a digit or two on the true equation. Both polarizations have one
scalar unknown: Ez in TM, and Hz in TE.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxccsi.base.arrays import Stack
from jaxccsi.forward.helmholtz import stretch
from jaxccsi.forward.tridiagonal import BlockLU, Planes
from jaxccsi.physics import staggered

Fields = Complex[Array, "_source component _u _v"]
Diagonal = Complex[Array, "component u v"]
Coupling = Complex[Array, "1 x y"] | None
PML_CELLS = 4  # it reflects about as much as the stencil errs anyway
STEPS_WORTH = 35  # Krylov steps, which cost as much as the factors and their solves
STATIC_MODES = 5  # of the charges on its surface, which even a tiny target has
FEWEST_NODES = 24**2  # with fewer, any number of steps takes less than compiling the factors
MOST_VALUES = 300**3  # in the factors of one frequency, which then take 0.2 GB
DIAGONAL_MASS = 1 / 64  # with it, the scalar kernel is matched to 1 % at every wavenumber


class Stencil(eqx.Module):
    phases: Float[Any, " frequency"]  # of a wave in vacuum, across one cell
    permittivities: Complex[Any, " frequency"]  # of the background

    def pays(self, diagonal: Complex[Any, "frequency component u v"]) -> Bool[Any, " frequency"]:
        """Each mode that the target holds takes about as many steps as its highest index."""
        outside = self.permittivities[:, None, None]
        sizes = abs(outside[:, None] + diagonal).mean(axis=1)
        modes = self.phases**2 * (sizes - abs(outside)).clip(min=0).sum(axis=(1, 2)) / (4 * jnp.pi)
        return (modes + STATIC_MODES) * (sizes / abs(outside)).max(axis=(1, 2)) ** 0.5 > STEPS_WORTH


def fits(nodes: tuple[int, ...]) -> bool:
    return nodes[0] * nodes[1] >= FEWEST_NODES and max(nodes) * min(nodes) ** 2 <= MOST_VALUES


class Factors(NamedTuple):
    """At each frequency."""

    systems: Electric | Magnetic
    lus: BlockLU
    is_needed: Bool[Array, ""]  # or else they are empty

    @classmethod
    def of(
        cls, stencil: Stencil, diagonal: Array, coupling: Array | None, is_needed: Array
    ) -> Factors:
        kind = Electric if diagonal.shape[1] == 1 else Magnetic
        phases = stencil.phases.astype(diagonal.real.dtype)
        systems = jax.vmap(kind.of)(phases, stencil.permittivities, diagonal, coupling)
        lus = jax.vmap(lambda system: BlockLU.of(system.operator, system.plane, is_needed))(systems)
        return cls(systems, lus, is_needed)

    def solve(self, right: Stack) -> Stack:
        """Nearly (I − G χ)⁻¹ b."""

        def solve(system: Electric | Magnetic, lu: BlockLU, right: Fields) -> Fields:
            return system.field(right, lu.solve(system.excitation(right)))

        return jax.vmap(solve)(self.systems, self.lus, right)


class Electric(NamedTuple):
    """Collatz's nine-point stencil of fourth order, for the scattered part of Ez."""

    phase: Array
    outside: Array
    plane: Complex[Array, "_x _y"]  # χ, with the absorbing layer

    @classmethod
    def of(cls, phase: Array, outside: Array, diagonal: Diagonal, _: Coupling) -> Electric:
        return cls(phase, outside, _padded(diagonal)[0])

    def operator(self, field: Planes) -> Planes:
        return -self._mixed(field, 0, 1, 1 / 6) - self._mass(
            (self.outside + self.plane[None]) * field
        )

    def excitation(self, right: Fields) -> Planes:
        return self._mass(self.plane[None] * _padded(right)[:, 0])

    def field(self, right: Fields, scattered: Planes) -> Fields:
        return right + _cropped(scattered)[:, None]

    def _mass(self, values: Planes) -> Planes:
        return self.phase**2 * self._mixed(values, 1, 1 / 12, DIAGONAL_MASS)

    def _mixed(self, values: Planes, plain: float, laplacian: float, across: float) -> Planes:
        wave = abs(self.phase * jnp.sqrt(self.outside))
        along_y = _bends(values, wave)
        along_x = _bends((laplacian * values + across * along_y).mT, wave).mT
        return plain * values + laplacian * along_y + along_x


def _bends(values: Planes, wave: Array) -> Planes:
    """Second differences along the last axis, through its absorbing layers."""
    cells, edges = _stretches(values.shape[-1], wave)
    slopes = jnp.diff(jnp.pad(values, [(0, 0), (0, 0), (1, 1)])) * (1 / edges)[None, None]
    return jnp.diff(slopes) * (1 / cells)[None, None]


class Magnetic(NamedTuple):
    """(∇× ε⁻¹ ∇× − k²) h = ∇× ε⁻¹ χ b, and then e = ε⁻¹ (ε_b b + ∇× h)."""

    phase: Array
    outside: Array
    reciprocal: Diagonal  # of ε's diagonal, with the absorbing layer
    coupling: Coupling

    @classmethod
    def of(cls, phase: Array, outside: Array, diagonal: Diagonal, coupling: Coupling) -> Magnetic:
        reciprocal = 1 / (outside + _padded(diagonal))
        return cls(phase, outside, reciprocal, None if coupling is None else _padded(coupling))

    @property
    def plane(self) -> Complex[Array, "_x _y"]:
        return staggered.curl_to_hz(self.reciprocal)

    def operator(self, h: Planes) -> Planes:
        wave, curled = self.phase * jnp.sqrt(self.outside), staggered.curl_of_hz(h)
        (x, left), (y, lower) = (_stretches(count, abs(wave)) for count in h.shape[1:])
        links = jnp.stack([x[1:, None] / lower[None, 1:-1], y[None, 1:] / left[1:-1, None]])
        # Averaged over directions, differences lengthen all waves by this much; none enter metal.
        shift = self.phase**2 / 8 * (self.reciprocal.real / abs(self.reciprocal)) ** 2
        field = links[None] * (self._divided(curled) + shift[None] * curled)
        mass = self.phase**2 * (1 + wave**2 / 16) * jnp.outer(x, y)
        return staggered.curl_to_hz(field) - mass[None] * h

    def excitation(self, right: Fields) -> Planes:
        padded = _padded(right)
        return staggered.curl_to_hz(padded - self.outside * self._divided(padded))

    def field(self, right: Fields, h: Planes) -> Fields:
        return _cropped(self._divided(self.outside * _padded(right) + staggered.curl_of_hz(h)))

    def _divided(self, flux: Fields) -> Fields:
        """ε⁻¹ times it, to first order in the coupling, which stays within nine points."""
        reciprocal = self.reciprocal[None]
        field = reciprocal * flux
        if self.coupling is None:
            return field
        return field - reciprocal * staggered.couple(self.coupling[None], field, 2)


def _stretches(count: int, wave: Array) -> tuple[Array, Array]:
    """At the cells' centres, and at their edges."""
    edges = jnp.arange(count + 1, dtype=wave.dtype)
    return stretch(edges[:-1] + 0.5, count, wave, PML_CELLS), stretch(edges, count, wave, PML_CELLS)


def _padded(values: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(PML_CELLS, PML_CELLS)] * 2)


def _cropped(values: Array) -> Array:
    return values[..., PML_CELLS:-PML_CELLS, PML_CELLS:-PML_CELLS]
