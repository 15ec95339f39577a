"""How sure each pixel is: a Gaussian approximation about the image, on blocks of cells.

The data are linearized. The prior lets neighbouring blocks differ by as much as they do in the
image, and by a share of its typical contrast. What a block cannot show, where an edge crosses it,
is added afterwards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Shaped
from scipy import linalg
from scipy.ndimage import maximum_filter, minimum_filter, zoom

from jaxccsi.analysis.noise import model_error
from jaxccsi.core.processes import whole
from jaxccsi.core.threads import serial_blas
from jaxccsi.model.forward import Levels, Prediction, misfit
from jaxccsi.model.listening import Listening
from jaxccsi.model.problem import Problem
from jaxccsi.operators.interface import Patterns
from jaxccsi.physics import staggered
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import split_permittivity

MOST_BLOCKS = 500
SMOOTH_SHARE = 0.1  # of the typical contrast, by which blocks may differ where the image is flat
EDGE_SHARE = 0.17  # of the step around a cell
INDEPENDENT_ERRORS = 400  # a model's errors are correlated, and average out like so few data
LEAST_LOSS = 0.1  # of the typical permittivity contrast; a lossless image is not sure to be so


class Posterior(NamedTuple):
    permittivity: Float[np.ndarray, "*pixel"]  # one standard deviation
    conductivity: Float[np.ndarray, "*pixel"]
    error: float  # the norm of the deviations, relative to that of the contrast
    held_out: float  # the misfit if each source were predicted from the others alone


@serial_blas()
def posterior(
    problem: Problem,
    image: Image,
    prediction: Prediction,
    noise: Levels,
    guess: Patterns | None = None,
) -> Posterior:
    frequency = (
        image.dispersion.reference
        if image.dispersion
        else problem.frequencies[len(problem.frequencies) // 2]
    )
    contrast, grid = problem.model.of(image.relative), problem.grid
    empty = problem.image(problem.model.zero).relative(frequency)
    excess = (image.relative(frequency) - empty).T
    maps, size = (
        np.stack([excess.real, excess.imag]),
        math.ceil((grid.inside.sum() / MOST_BLOCKS) ** (1 / excess.ndim)),
    )
    active = _blocked(grid.inside[None], size).sum(axis=(1, 2)) > 0

    listening = Listening.of(problem)
    patterns = listening.patterns(problem, contrast, prediction.field, guess)
    rows, residuals, left_over, scales = _rows(
        problem, prediction, patterns, listening, noise, size, active
    )
    ratios = frequency / np.array(problem.frequencies)[:, None, None, None]
    design = np.concatenate([rows, 1j * ratios.astype(np.float32) * rows], axis=-1)
    design, residuals = (_by_source(values) for values in (design, residuals[..., None]))
    flat = design.reshape(-1, design.shape[-1])
    precision = (flat.T @ flat).astype(float) + _prior(maps, size, active)
    covariance = linalg.cho_solve(
        linalg.cho_factor(precision + 1e-6 * np.diag(precision.diagonal())), np.eye(len(precision))
    )

    blocks = np.zeros((2, len(active)))
    blocks[:, active] = covariance.diagonal().reshape(2, -1)
    shape = [-(-count // size) for count in grid.shape]
    deviations = []
    for own, variance in zip(maps, blocks, strict=True):
        smooth = zoom(variance.reshape(shape), size, order=1, mode="nearest", grid_mode=True)
        step = maximum_filter(own, 3) - minimum_filter(own, 3)
        deviations.append(
            grid.inside * np.sqrt(smooth[tuple(map(slice, grid.shape))] + (EDGE_SHARE * step) ** 2)
        )
    layers = split_permittivity((deviations[0] - 1j * deviations[1]).T, frequency)
    error = np.linalg.norm(deviations) / (np.linalg.norm(maps) or np.nan)
    return Posterior(
        *layers, float(error), _held_out(design, residuals, covariance, scales, left_over)
    )


def _rows(
    problem: Problem,
    prediction: Prediction,
    patterns: Patterns,
    listening: Listening,
    noise: Levels,
    size: int,
    active: Bool[np.ndarray, " block"],
) -> tuple[np.ndarray, np.ndarray, float, Levels]:
    """The whitened Jacobian and residual, in an orthonormal basis of each source's data.

    Also the squared misfit outside that basis, and the factors that undo the whitening.
    """
    measured, mask = np.asarray(problem.scattered), np.asarray(problem.mask)
    errors, counts = measured - whole(prediction.data), mask.sum(axis=(1, 2))
    levels, norms = misfit(problem, prediction.data), np.linalg.norm(measured, axis=(1, 2))
    white = np.fmin(noise, levels) ** 2 * np.isfinite(noise)
    modelled = np.maximum(levels**2 - white, model_error(problem, noise) ** 2 / 4)
    variances = (white + modelled * max(1, counts.sum() / INDEPENDENT_ERRORS) + 1e-6) / counts / 2
    whitening = (1 / norms / np.sqrt(variances)).astype(np.float32)[:, None, None]

    weights = mask * (1.0 if problem.weights is None else np.asarray(problem.weights))
    frames, triangles = np.linalg.qr(weights[..., None] * np.asarray(listening.mixing)[:, None])
    residuals = np.einsum("fsrk,fsr->fsk", frames.conj(), errors)
    left_over = np.mean(levels**2 - np.sum(np.abs(residuals) ** 2, axis=(1, 2)) / norms**2)
    rows = []
    for fields, heard, triangle in zip(
        whole(prediction.field), whole(patterns), triangles, strict=True
    ):
        a, b = (_blocked(_centred(problem, stack), size)[active] for stack in (fields, heard))
        rows.append((triangle @ (a @ b.mT).transpose(1, 2, 0)).astype(np.complex64))
    return whitening[..., None] * np.array(rows), whitening * residuals, float(left_over), variances


def _centred(problem: Problem, stack: Complex[np.ndarray, "field component *node"]) -> np.ndarray:
    """(field, *cell, component), zero outside the domain."""
    physics = problem.physics
    parts = staggered.to_centres(stack, physics.dimension) if physics.is_vector else [stack[:, 0]]
    return np.stack(parts, axis=-1) * problem.grid.inside[..., None]


def _blocked(values: np.ndarray, size: int) -> Shaped[np.ndarray, "block field member"]:
    """From (field, *cell) or, if complex, (field, *cell, component)."""
    values = values if np.iscomplexobj(values) else values[..., None]
    counts = values.shape[1:-1]
    padded = np.pad(values, [(0, 0), *((0, -count % size) for count in counts), (0, 0)])
    split = padded.reshape(
        len(values), *(n for count in padded.shape[1:-1] for n in (count // size, size)), -1
    )
    outer, inner = (range(first, 2 * len(counts) + 1, 2) for first in (1, 2))
    return split.transpose(*outer, 0, *inner, -1).reshape(
        -1, len(values), size ** len(counts) * values.shape[-1]
    )


def _by_source(
    values: Complex[np.ndarray, "frequency source rank column"],
) -> Float[np.ndarray, "source row column"]:
    parts = np.concatenate([values.real, values.imag], axis=2).swapaxes(0, 1)
    return parts.reshape(len(parts), -1, values.shape[-1])


def _prior(
    maps: Float[np.ndarray, " 2 *cell"], size: int, active: Bool[np.ndarray, " block"]
) -> Float[np.ndarray, "unknown unknown"]:
    """Its precision. Beyond the domain the contrast is zero."""
    shape = [-(-count // size) for count in maps.shape[1:]]
    means, count = _blocked(maps, size).mean(axis=-1).T, len(active)
    typical = np.sqrt(
        np.sum(maps**4, axis=tuple(range(1, maps.ndim)))
        / np.sum(maps**2, axis=tuple(range(1, maps.ndim))).clip(min=1e-30)
    )
    typical = np.maximum(typical, LEAST_LOSS * (typical.max() or 1))
    numbers = np.pad(np.arange(count).reshape(shape), 1, constant_values=count)
    first, second = (
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(numbers.ndim)])
        for end in (0, -1)
    )
    parts = []
    for own, scale in zip(np.pad(means, [(0, 0), (0, 1)]), typical, strict=True):
        links = np.zeros((count + 1, count + 1))
        np.add.at(
            links,
            (first, second),
            1 / ((own[first] - own[second]) ** 2 + (SMOOTH_SHARE * scale) ** 2),
        )
        links += links.T
        parts.append(
            (np.diag(links.sum(axis=1)) - links)[:-1, :-1][np.ix_(active, active)] / len(shape)
        )
    return linalg.block_diag(*parts)


def _held_out(
    design: Float[np.ndarray, "source row unknown"],
    residuals: Float[np.ndarray, "source row 1"],
    covariance: Float[np.ndarray, "unknown unknown"],
    variances: Levels,
    left_over: float,
) -> float:
    """Leaving out a source's data would raise its residual by (I − its own influence)⁻¹."""
    influence = design @ covariance.astype(np.float32) @ design.mT
    errors = np.linalg.solve((1 + 1e-3) * np.eye(design.shape[1]) - influence, residuals)
    powers = np.sum(errors.reshape(len(design), len(variances), -1) ** 2, axis=(0, 2))
    return float(np.sqrt(max(left_over, 0) + np.mean(powers * variances)))
