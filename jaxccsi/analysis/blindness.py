"""How much of a target these antennas cannot see, whatever the image and however well it fits.

Few antennas give too few data. Antennas on one side hear only edges, and leave open the bulk
between them. Either way almost any image would fit, so a close fit is no evidence.
"""

import jax
import numpy as np
from jaxtyping import Float

from jaxccsi.analysis.blocks import Blocks
from jaxccsi.core.processes import gathered
from jaxccsi.core.threads import serial_blas
from jaxccsi.model.jacobian import phi_factors
from jaxccsi.model.problem import Problem
from jaxccsi.model.strengths import absorbed
from jaxccsi.scene.measurements import evenly

PATCHES = 32  # of a typical target that fills the domain; one's side is its correlation length
# Its power in the data over that of one error. Fainter echoes drown in multiple scattering.
DYNAMIC_RANGE = 1e4
MOST_FREQUENCIES = 4


@serial_blas()
def unseen_share(problem: Problem) -> float:
    """The relative error of the best linear estimate of a faint, smooth, random target."""
    blocks = Blocks.of(problem)
    places = np.argwhere(blocks.active.reshape(blocks.shape))
    length = (len(places) / PATCHES) ** (1 / places.shape[1])
    prior = np.exp(-np.sum((places[:, None] - places) ** 2, axis=-1) / (2 * length**2))
    normals = [own / power for own in _normals(problem, blocks) if (power := np.sum(own * prior))]
    information = DYNAMIC_RANGE * sum(normals, 0 * prior) / max(len(normals), 1)
    left = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
    return float(np.sqrt(left.diagonal().mean()))


def _normals(problem: Problem, blocks: Blocks) -> list[Float[np.ndarray, "block block"]]:
    """Re JᴴJ at some frequencies, with J Born's map from each block's permittivity to the data."""
    (mixing, patterns), incident = gathered((phi_factors(problem), problem.incident))
    weights = np.asarray(problem.mask) * np.asarray(
        1 if problem.weights is None else problem.weights
    )
    chosen = evenly(len(incident), MOST_FREQUENCIES)
    frames, triangles = np.linalg.qr(weights[chosen, ..., None] * mixing[chosen, None])
    rows = triangles @ np.array([blocks.products(incident[f], patterns[f]) for f in chosen])
    if problem.strengths:
        strengths = jax.tree.map(lambda own: np.asarray(own)[chosen], problem.strengths)
        strengths, silence = jax.device_put((strengths, 0 * strengths.direct))
        rows = np.asarray(absorbed(strengths, silence, silence, rows, frames))
    parts = np.concatenate([rows.real, rows.imag], axis=1).reshape(len(rows), -1, rows.shape[-1])
    return [own.T @ own for own in parts.astype(float)]
