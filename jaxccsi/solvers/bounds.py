"""Bounds on permittivity and conductivity."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxccsi.errors import InputError
from jaxccsi.problem import Problem
from jaxccsi.shapes import Contrast


class Bounds(eqx.Module):
    """(lowest, highest) relative permittivity, and conductivity in S/m.

    The defaults are the physical limits, so a target may be less dense than its background.

    >>> Bounds(conductivity=(0, 0)).permittivity
    (1.0, inf)
    """

    permittivity: tuple[float, float] = eqx.field(default=(1.0, math.inf), static=True)
    conductivity: tuple[float, float] = eqx.field(default=(0.0, math.inf), static=True)

    def __check_init__(self) -> None:
        for limits in (self.permittivity, self.conductivity):
            if not (isinstance(limits, tuple) and len(limits) == 2 and limits[0] <= limits[1]):
                raise InputError(f"Give bounds as a tuple (lowest, highest), not {limits}.")

    def corners(self, problem: Problem) -> tuple[Contrast, Contrast]:
        """The lowest and the highest real and imaginary part of χ. Loss is negative."""
        return (
            problem.contrast(self.permittivity[0], self.conductivity[1]),
            problem.contrast(self.permittivity[1], self.conductivity[0]),
        )

    def clip(self, problem: Problem, contrast: Contrast) -> Contrast:
        low, high = self.corners(problem)
        return lax.complex(
            jnp.clip(contrast.real, low.real, high.real),
            jnp.clip(contrast.imag, low.imag, high.imag),
        )


PHYSICAL = Bounds()
