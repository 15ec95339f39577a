"""Would a material that varies smoothly explain the data better than sharp parts do?

A few nested parts fit the data of a graded body to the noise as well, so only the evidence tells.
The rival keeps a part, or none, and lays smooth bumps over it in place of those inside it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxccsi.base.gaussian import Gaussian, normal_matrix
from jaxccsi.forward.jacobian import Rows
from jaxccsi.regions import curves
from jaxccsi.regions.body import PART_COST, Body
from jaxccsi.regions.fitting import Errors, Fit, prior_of
from jaxccsi.regions.painting import Sites
from jaxccsi.regions.prediction import Profile
from jaxccsi.regions.search import without

WIDTH = 0.37  # of a bump, against the radius of what it lies in
NOTABLE = 0.05  # of the contrast; a fainter gradation may be the model's error, and does no harm
# The lead in the evidence that sharp parts need. A graded rival gets only one linear step, and
# nested parts can mimic it.
DECISIVE = 60.0
DIRECTIONS, UPDATES = 2, 8


def is_graded(fit: Fit, errors: Errors) -> bool:
    rivals = _rivals(fit, errors)
    return any(evidence < fit.evidence + DECISIVE and share > NOTABLE for evidence, share in rivals)


def _rivals(fit: Fit, errors: Errors) -> Iterator[tuple[float, float]]:
    """The evidence of each, and how much of the contrast its bumps hold."""
    body, linearized = fit.body, fit.linearized
    grid, outlines = linearized.solver.problem.grid, body.outlines()
    cells, largest = Sites(grid.shape), max(outlines, key=curves.area)
    contrasts = np.array([part.maps[:2] for part in body.parts]).T
    size = np.linalg.norm(contrasts @ linearized.paint(body).shares(cells)[1:])
    hosts = [
        n for n, curve in enumerate(outlines, 1) if curves.area(curve) > curves.area(largest) / 2
    ]
    for layer in [*hosts[-1:], 0]:
        later = frozenset(range(layer, len(body.parts)))
        bare = linearized.paint(without(body, *later))
        outline = outlines[layer - 1] if layer else 1.3 * largest - 0.3 * largest.mean()
        bumps = _bumps(outline)
        rows, within = linearized.filled(bare, layer, bumps), bare.shares(cells)[layer]
        for dropped in (
            {later, frozenset(), *(later - {kept} for kept in later)} if layer else [later]
        ):
            evidence, weights = _with_bumps(fit, without(body, *dropped), rows, errors)
            field = weights[:2] @ bumps(cells.points(grid))
            field -= bool(layer) * np.average(field, 1, within)[:, None]
            yield evidence, float(np.linalg.norm(field * within) / size)


def _bumps(outline: curves.Curve) -> Profile:
    """Gaussians on a lattice, as far as the outline reaches."""
    width = WIDTH * curves.radius(outline)
    reach = np.abs(outline - outline.mean()).max() + width / 2
    steps = width * np.arange(-(reach // width), reach // width + 1)
    centres = (lattice := steps[:, None] + 1j * steps)[np.abs(lattice) < reach] + outline.mean()
    return lambda points: np.exp(-(np.abs((points - centres[:, None]) / width) ** 2))


def _with_bumps(
    fit: Fit, rest: Body, bumps: Rows, errors: Errors
) -> tuple[float, Float[np.ndarray, "_map _bump"]]:
    """One linear fit of the bumps and of the rest's parameters."""
    painting, material_model = fit.linearized.paint(rest), fit.linearized.solver.material_model
    residual, jacobian = fit.linearized.residual(painting), fit.linearized.jacobian(painting)
    mean, deviation, _ = prior_of(rest, fit.linearized) if rest.parts else np.zeros((3, 0))
    # A gradation mostly mixes two materials, so one direction among the maps holds most of it.
    materials = np.array([part.maps for part in fit.body.parts])
    turn = np.linalg.svd(materials - materials[0] * (len(materials) > 1))[2][:DIRECTIONS]
    turned = turn.astype(np.float32) @ bumps.reshape(*bumps.shape[:3], turn.shape[1], -1)
    rows = np.concatenate([turned.reshape(*bumps.shape[:3], -1), jacobian], axis=-1)
    design, count = errors.whitened(rows, fit.power), DIRECTIONS * turned.shape[-1]
    gradient = design.T @ errors.whitened(residual, fit.power)[:, 0]
    normal, sizes = normal_matrix(design), np.full(DIRECTIONS, material_model.span / 10)
    offset = np.append(np.zeros(count), (rest.vector - mean) / deviation)
    for _ in range(UPDATES):  # MacKay's, to the likeliest size in each direction
        scale = np.append(sizes.repeat(turned.shape[-1]), deviation)
        posterior = Gaussian.posterior(normal, gradient, scale, -scale * offset)
        step = posterior.mean / scale
        shares = np.array([step**2, posterior.determined])[:, :count]
        powers, settled = shares.reshape(2, DIRECTIONS, -1).sum(axis=-1)
        sizes *= np.sqrt(powers / settled.clip(1e-9)).clip(0.2, 5)
    cost = errors.cost(errors.power(fit.linearized, residual - rows @ (scale * step)))
    cost += np.sum((offset + step) ** 2) + posterior.complexity
    return cost + rest.cost + PART_COST, turn.T @ (scale * step)[:count].reshape(DIRECTIONS, -1)
