"""How sure each pixel is, and how much of any target the antennas cannot see.

The data are linearized. The prior lets neighbouring blocks differ by as much as they do in the
image, and by a share of its typical contrast. What a block cannot show, where an edge crosses it,
is added afterwards.

Few antennas give too few data. Antennas on one side hear only edges, and leave open the bulk
between them. Either way almost any image would fit, so a close fit is no evidence.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped
from scipy import linalg
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter, zoom

from jaxccsi.base.arrays import Data, contract
from jaxccsi.base.devices import ShortProgram
from jaxccsi.base.gaussian import Gaussian, normal_matrix
from jaxccsi.base.parallel import gathered, serial_blas
from jaxccsi.forward.jacobian import DenseJacobian, ReceiverFields, phi_factors
from jaxccsi.forward.operators import Patterns
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import Levels, Prediction, misfit
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import split_permittivity
from jaxccsi.scene.measurements import evenly
from jaxccsi.trust.features import EMPTY_BELOW, is_in_air
from jaxccsi.trust.noise import model_error

SMOOTH_SHARE = 0.1  # of the typical contrast, by which blocks may differ where the image is flat
# Of the step around a cell. Blocks cannot show where within them an edge lies.
EDGE_SHARE = 0.17
# Of the step within so many of the liquid's wavelengths, for a thin layer that an edge may hide.
LAYER_SHARE, LAYER_REACH = 0.15, 0.25
INDEPENDENT_ERRORS = 400  # a model's errors are correlated, and average out like so few data
LEAST_LOSS = 0.1  # of the typical permittivity contrast; a lossless image is not sure to be so

PartMaps = Float[np.ndarray, " 2 *cell"]  # of the real and the imaginary permittivity


PATCHES = 32  # of a typical target that fills the domain; one's side is its correlation length
# The power of such a target in the data, over that of one datum's error. Fainter echoes drown in
# multiple scattering.
DYNAMIC_RANGE = 1e4
MOST_FREQUENCIES = 4


MOST_BLOCKS, MOST_ROWS, FEWEST_SOURCES = 500, 12_000, 16


class Posterior(NamedTuple):
    permittivity: Float[np.ndarray, "*pixel"]  # one standard deviation
    conductivity: Float[np.ndarray, "*pixel"]
    error: float  # what the data leave open within the target, relative to its contrast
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
    grid = problem.grid
    empty = problem.image(problem.model.zero).relative(frequency)
    excess = (image.relative(frequency) - empty).T
    maps, blocks = np.stack([excess.real, excess.imag]), Blocks.of(problem)

    receivers = ReceiverFields.of(problem)
    patterns = receivers.patterns(prediction.equation, prediction.field, guess)
    sources = _spread_sources(problem, len(problem.frequencies), patterns.shape[1])
    solved = prediction.field, prediction.simulation.scattered, prediction.data
    field, scattered, predicted = (stack[:, sources] for stack in gathered(solved))
    few, share = problem.at_sources(sources), len(sources) / problem.mask.shape[1]
    jacobian = DenseJacobian.of(few.readings, receivers.mixing, field, patterns, scattered)
    errors = noise, model_error(problem, noise)
    rows, residuals, left_over, scales = _whitened(few, predicted, jacobian, *errors, share, blocks)
    ratios = frequency / np.array(problem.frequencies)[:, None, None, None]
    design = np.concatenate([rows, 1j * ratios.astype(np.float32) * rows], axis=-1)
    design, residuals = (_by_source(values) for values in (design, residuals[..., None]))
    normal, coupling = normal_matrix(design.reshape(-1, design.shape[-1])), _prior(maps, blocks)
    ridge = 1e-6 * np.diag((normal + coupling).diagonal())  # the influence is in single precision
    covariance = Gaussian.posterior(normal + ridge, coupling=coupling).covariance
    variances = np.zeros((2, len(blocks.active)))
    variances[:, blocks.active] = covariance.diagonal().reshape(2, -1)
    cells, even = tuple(map(slice, grid.shape)), {"order": 1, "mode": "nearest", "grid_mode": True}
    zoomed = [
        zoom(part, blocks.size, **even)[cells] for part in variances.reshape(2, *blocks.shape)
    ]
    smooth = grid.inside * np.array(zoomed)
    edges = EDGE_SHARE * _steps(maps, 3), _hidden_layers(problem, maps)
    real, imaginary = grid.inside * np.sqrt(smooth + np.sum(np.square(edges), axis=0))
    layers = split_permittivity((real - 1j * imaginary).T, frequency)
    held_out = _held_out(design, residuals, covariance, scales, left_over)
    return Posterior(*layers, _within_the_target(smooth, maps), held_out)


def _spread_sources(problem: Problem, frequencies: int, rank: int) -> Int[np.ndarray, " _source"]:
    """All, unless the matrix would be huge. In so dense an array, neighbours tell the same."""
    _, sources, receivers = problem.mask.shape
    return evenly(sources, max(FEWEST_SOURCES, MOST_ROWS // (frequencies * min(rank, receivers))))


def _within_the_target(variances: PartMaps, maps: PartMaps) -> float:
    """The deviation relative to the contrast. An empty margin around the target does not count."""
    powers = np.sum(maps**2, axis=0)
    if not powers.any():
        return np.nan
    target = powers > EMPTY_BELOW**2 * np.average(powers, weights=powers)
    return float(np.sqrt(variances[:, target].sum() / powers.sum()))


def _steps(maps: PartMaps, width: int) -> PartMaps:
    return np.array([maximum_filter(part, width) - minimum_filter(part, width) for part in maps])


def _hidden_layers(problem: Problem, maps: PartMaps) -> PartMaps:
    """In a liquid, a thin layer at an edge fits as a broad dip or a shifted outline would.

    No linearization about the image can know of it.
    """
    if is_in_air(problem):
        return 0 * maps
    wavelength = problem.known.background.wavelength(problem.frequencies[-1])
    width = 2 * int(LAYER_REACH * wavelength / problem.grid.cell) + 1
    return LAYER_SHARE * np.array([gaussian_filter(step, 1) for step in _steps(maps, width)])


def _whitened(
    problem: Problem,
    predicted: Data,
    jacobian: DenseJacobian,
    noise: Levels,
    of_the_model: float,
    share: float,
    blocks: Blocks,
) -> tuple[np.ndarray, np.ndarray, float, Levels]:
    """The whitened Jacobian and residual, in an orthonormal basis of each source's data.

    Also the squared misfit outside that basis, and the factors that undo the whitening. The
    problem has this ``share`` of the sources, over all of which the noise averages out.
    """
    measured, mask = np.asarray(problem.scattered), np.asarray(problem.mask)
    errors, counts = measured - predicted, mask.sum(axis=(1, 2))
    levels, norms = misfit(problem, predicted), np.linalg.norm(measured, axis=(1, 2))
    white = np.fmin(noise, levels) ** 2 * np.isfinite(noise)
    modelled = np.maximum(levels**2 - white, of_the_model**2 / 4)
    correlated = modelled * max(share, counts.sum() / INDEPENDENT_ERRORS)
    variances = (share * white + correlated + 1e-6) / counts / 2
    whitening = (1 / norms / np.sqrt(variances)).astype(np.float32)[:, None, None]

    residuals = jacobian.framed(errors)
    left_over = np.mean(levels**2 - np.sum(np.abs(residuals) ** 2, axis=(1, 2)) / norms**2)
    stack = jacobian.rows(jacobian.products(*blocks.basis()))
    return whitening[..., None] * stack, whitening * residuals, float(left_over), variances


def _by_source(
    values: Complex[np.ndarray, "frequency source rank column"],
) -> Float[np.ndarray, "source row column"]:
    parts = np.concatenate([values.real, values.imag], axis=2).swapaxes(0, 1)
    return parts.reshape(len(parts), -1, values.shape[-1])


def _prior(maps: PartMaps, blocks: Blocks) -> Float[np.ndarray, "unknown unknown"]:
    """Its precision. Beyond the domain the contrast is zero."""
    shape, active = blocks.shape, blocks.active
    means, count = blocked(maps, blocks.size).mean(axis=-1).T, len(active)
    powers = maps.reshape(len(maps), -1) ** 2
    typical = np.sqrt(np.sum(powers**2, axis=1) / powers.sum(axis=1).clip(min=1e-30))
    typical = np.maximum(typical, LEAST_LOSS * (typical.max() or 1))
    numbers = np.pad(np.arange(count).reshape(shape), 1, constant_values=count)
    first, second = (
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(numbers.ndim)])
        for end in (0, -1)
    )
    parts = []
    for mean, scale in zip(np.pad(means, [(0, 0), (0, 1)]), typical, strict=True):
        links = np.zeros((count + 1, count + 1))
        np.add.at(
            links,
            (first, second),
            1 / ((mean[first] - mean[second]) ** 2 + (SMOOTH_SHARE * scale) ** 2),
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
    influence = np.asarray(_influence(design, covariance.astype(np.float32)))
    errors = np.linalg.solve((1 + 1e-3) * np.eye(design.shape[1]) - influence, residuals)
    powers = np.sum(errors.reshape(len(design), len(variances), -1) ** 2, axis=(0, 2))
    return float(np.sqrt(max(left_over, 0) + np.mean(powers * variances)))


@ShortProgram
def _influence(
    design: Float[Any, "source row unknown"], covariance: Float[Any, "unknown unknown"]
) -> Float[Array, "source row row"]:
    return contract("srv,sqv->srq", contract("sru,uv->srv", design, covariance), design)


@serial_blas()
def unseen_share(problem: Problem) -> float:
    """The relative error of the best linear estimate of a faint, smooth, random target."""
    blocks = Blocks.of(problem)
    places = np.argwhere(blocks.active.reshape(blocks.shape))
    length = (len(places) / PATCHES) ** (1 / places.shape[1])
    prior = np.exp(-np.sum((places[:, None] - places) ** 2, axis=-1) / (2 * length**2))
    normals = [
        normal / power for normal in _normals(problem, blocks) if (power := np.sum(normal * prior))
    ]
    information = DYNAMIC_RANGE * sum(normals, 0 * prior) / max(len(normals), 1)
    variances, modes = np.linalg.eigh(prior)
    kept = variances > 1e-9 * variances[-1]
    modes, deviations = modes[:, kept], np.sqrt(variances[kept])
    left = Gaussian.posterior(modes.T @ information @ modes, deviation=deviations).covariance
    return float(np.sqrt(left.trace() / len(prior)))


def _normals(problem: Problem, blocks: Blocks) -> list[Float[np.ndarray, "block block"]]:
    """Re JᴴJ at some frequencies, with J Born's map from each block's permittivity to the data."""
    chosen = evenly(len(problem.frequencies), MOST_FREQUENCIES)
    factors = phi_factors(problem)
    few = problem.at_sources(_spread_sources(problem, len(chosen), factors[1].shape[1]))
    arrays = gathered((few.readings, *factors, few.incident))
    readings, mixing, patterns, incident = jax.tree.map(lambda array: array[chosen], arrays)
    silence = 0 * readings.scattered
    jacobian = DenseJacobian.of(
        readings._replace(scattered=silence), mixing, incident, patterns, silence
    )
    rows = jacobian.rows(jacobian.products(*blocks.basis()))
    parts = np.concatenate([rows.real, rows.imag], axis=1).reshape(len(rows), -1, rows.shape[-1])
    return [rows.T @ rows for rows in parts.astype(float)]


class Blocks(NamedTuple):
    problem: Problem
    size: int  # cells along a side
    active: Bool[np.ndarray, " block"]  # those with an unknown cell

    @classmethod
    def of(cls, problem: Problem) -> Blocks:
        inside = problem.grid.inside
        size = math.ceil((inside.sum() / MOST_BLOCKS) ** (1 / inside.ndim))
        return cls(problem, size, blocked(inside[None], size).sum(axis=(1, 2)) > 0)

    @property
    def shape(self) -> list[int]:
        return [-(-count // self.size) for count in self.problem.grid.shape]

    def basis(self) -> tuple[Int[np.ndarray, "block member"], Float[np.ndarray, "1 block member"]]:
        """The Jacobian's sites that each active block reaches, and its share of each."""
        grid, physics = self.problem.grid, self.problem.physics
        cells = blocked(grid.inside[None].astype(np.float32), self.size)[self.active]
        shares = physics.to_components(cells.reshape(-1, *[self.size] * physics.dimension))
        corners = self.size * np.argwhere(self.active.reshape(self.shape))
        component, *offsets = np.indices(shares.shape[1:]).reshape(1 + physics.dimension, 1, -1)
        nodes = (
            corner[:, None] + offset for corner, offset in zip(corners.T, offsets, strict=True)
        )
        sites = np.ravel_multi_index((component, *nodes), physics.field_shape(grid), mode="clip")
        return sites, shares.reshape(1, *sites.shape)


def blocked(values: np.ndarray, size: int) -> Shaped[np.ndarray, "block map member"]:
    """From (map, *cell), with zeros beyond the grid."""
    counts = values.shape[1:]
    padded = np.pad(values, [(0, 0), *((0, -count % size) for count in counts)])
    split = padded.reshape(len(values), *(n for c in padded.shape[1:] for n in (c // size, size)))
    outer, inner = (range(first, 2 * len(counts) + 1, 2) for first in (1, 2))
    return split.transpose(*outer, 0, *inner).reshape(-1, len(values), size ** len(counts))
