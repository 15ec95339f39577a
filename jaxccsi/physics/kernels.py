"""Green's functions at the lags between cells, for G as a convolution."""

import math

import numpy as np
from jaxtyping import Complex, Float
from scipy import special

from jaxccsi.physics.waves import hankel

# The radius, in cells, at which to sample ln r in place of r = 0 so that a lattice sum integrates
# the singularity to fourth order.
SELF_RADIUS = 2 * math.sqrt(math.pi) / math.gamma(0.25) ** 2


def _distances(shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    return np.hypot(*np.indices(shape)).clip(min=SELF_RADIUS)


def plane_green(phase: complex, shape: tuple[int, ...]) -> Complex[np.ndarray, "x y"]:
    """−(i/4) H₀⁽²⁾(kr) at lags in cells, where ``phase`` is k times the cell size."""
    kernel = -0.25j * hankel(0, phase * _distances(shape))
    kernel[0, 0] = -0.25j - (np.log(phase * SELF_RADIUS / 2) + np.euler_gamma) / (2 * np.pi)
    return kernel


def staggered_green(phase: complex, static: Float[np.ndarray, "x y"]) -> Complex[np.ndarray, "x y"]:
    """g with the lattice's own static part, so that ∇×g∇× is an exact projection as k → 0."""
    dynamic = plane_green(phase, static.shape) + np.log(_distances(static.shape)) / (2 * np.pi)
    # The two differences around g weaken a wave by (kh)²/16, averaged over directions.
    kernel = static + (1 + phase**2 / 16) * dynamic
    # The curl's sum is zero, so a constant has no effect but to cost digits.
    return kernel - kernel.mean()


def lattice_green(shape: tuple[int, ...]) -> Float[np.ndarray, "x y"]:
    """The inverse of the negative five-point Laplacian, zero at the origin, by quadrature."""
    nodes, weights = special.roots_legendre(2 * max(shape) + 32)
    angles = np.pi * (nodes + 1) / 2
    decay = 2 * np.arcsinh(np.sin(angles / 2))
    weights = weights / (4 * np.sinh(decay))
    along_x = np.exp(-np.outer(np.arange(shape[0]), decay))
    return (along_x * weights) @ np.cos(np.outer(angles, np.arange(shape[1]))) - weights.sum()


def space_green(phase: complex, static: Float[np.ndarray, "x y z"]) -> Complex[np.ndarray, "x y z"]:
    """exp(−ikr)/(4πr) as ``staggered_green`` has it in the plane."""
    distances = np.linalg.norm(np.indices(static.shape), axis=0).clip(min=1e-9)
    dynamic = np.expm1(-1j * phase * distances) / (4 * np.pi * distances)
    kernel = static + (1 + phase**2 / 20) * dynamic
    return kernel - kernel.mean()


def space_lattice_green(shape: tuple[int, ...]) -> Float[np.ndarray, "x y z"]:
    """The inverse of the negative seven-point Laplacian: its heat kernel, integrated over time."""
    step = 0.2
    times = np.exp(np.arange(-30, 19, step))
    x, y, z = (special.ive(np.arange(count)[:, None], 2 * times) for count in shape)
    # Later times, beyond the reach of SciPy's Bessel functions, add the same to every lag.
    rest = 2 * (4 * np.pi) ** -1.5 / np.sqrt(times[-1] * np.exp(step / 2))
    return (x[:, None] * y * (step * times)) @ z.T + rest
