"""How close an image is to a known truth, by the measures that the field's papers report."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import Scalar, contract, energy, root
from jaxccsi.base.errors import InputError

WINDOW, WINDOW_WIDTH = 11, 1.5  # in cells
LEVEL_FLOOR, SPREAD_FLOOR = 0.01, 0.03  # of the truth's range
MOST_MAPS = 6  # of a dispersive contrast; no volume is so thin
ROUNDING = 1e-4


def score(
    contrast: ArrayLike | Array, truth: ArrayLike | Array, background: ArrayLike | Array = 1.0
) -> dict[str, Scalar]:
    """The ``error``, ``ssim`` and ``psnr`` of one image. It works under ``jit`` and ``vmap``.

    The error is ‖χ − χ_true‖/‖χ_true‖. The other two compare the permittivities, against the range
    of the true one; or the losses, if the true permittivity is uniform. SSIM is that of Wang,
    Bovik, Sheikh and Simoncelli (2004), with their Gaussian window of 11 cells. PSNR is in dB.

    Args:
        contrast: χ, as an (x, y) or (x, y, z) array. A real array whose last axis has up to six
            entries holds the maps of a dispersive contrast, which is scored at its reference
            frequency.
        truth: The true χ, as from ``problem.contrast_of``.
        background: Its complex relative permittivity, which only SSIM depends on.

    Examples:
        >>> truth = jnp.eye(16)
        >>> {name: round(float(value), 2) for name, value in score(0.9 * truth, truth).items()}
        {'error': 0.1, 'psnr': 32.04, 'ssim': 0.99}
    """
    if not all(hasattr(image, "shape") for image in (contrast, truth)):
        raise InputError(
            "score compares two arrays, such as result.contrast and problem.contrast_of(phantom)."
        )
    contrast, truth = _complex(jnp.asarray(contrast)), _complex(jnp.asarray(truth))
    if contrast.shape != truth.shape or truth.ndim not in (2, 3):
        raise InputError(
            f"Give score two contrasts of one shape, (x, y) or (x, y, z), not {np.shape(contrast)} "
            f"and {np.shape(truth)}. For many images, use jax.vmap(cs.score)."
        )
    return _score(contrast, truth, jnp.asarray(background, truth.dtype))


def _complex(contrast: Array) -> Complex[Array, "..."]:
    if jnp.iscomplexobj(contrast) or contrast.ndim < 3 or contrast.shape[-1] > MOST_MAPS:
        return contrast + 0j
    return contrast[..., 0] + 1j * contrast[..., 1:2].sum(axis=-1)  # the others vanish there


@jax.jit
def _score(
    contrast: Complex[Array, "*cell"], truth: Complex[Array, "*cell"], background: Array
) -> dict[str, Scalar]:
    is_uniform = jnp.ptp(truth.real) <= ROUNDING * jnp.ptp(truth.imag)
    found, true = (
        jnp.where(is_uniform, -relative.imag, relative.real)
        for relative in (contrast + background, truth + background)
    )
    span = jnp.where(jnp.ptp(true) > 0, jnp.ptp(true), jnp.abs(truth).max())
    return {
        "error": root(energy(contrast - truth) / energy(truth)),
        "ssim": _similarity(found / span, true / span),
        "psnr": 10 * jnp.log10(span**2 / jnp.mean((found - true) ** 2)),
    }


def _similarity(first: Float[Array, "*cell"], second: Float[Array, "*cell"]) -> Scalar:
    level = second.mean()  # in a dense liquid, rounding would swamp the variances
    first, second = first - level, second - level
    a, b = _local_mean(first), _local_mean(second)
    variances = _local_mean(first**2 + second**2) - a**2 - b**2
    covariance = _local_mean(first * second) - a * b
    a, b = a + level, b + level
    levels = (2 * a * b + LEVEL_FLOOR**2) / (a**2 + b**2 + LEVEL_FLOOR**2)
    return jnp.mean(levels * (2 * covariance + SPREAD_FLOOR**2) / (variances + SPREAD_FLOOR**2))


def _local_mean(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Wherever the whole window fits. A smaller image gets a window of its own size."""
    for count in values.shape:
        size = min(WINDOW, count)
        window = np.exp(-((np.arange(size) - (size - 1) / 2) ** 2) / (2 * WINDOW_WIDTH**2))
        rows = [np.pad(window, (start, count - size - start)) for start in range(count - size + 1)]
        values = contract(
            "n...,mn->...m", values, (np.array(rows) / window.sum()).astype(values.dtype)
        )
    return values
