"""Starts for the rivals of an image whose bodies may hold the wrong number of waves."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.ndimage import distance_transform_edt, gaussian_filter, minimum_filter
from scipy.optimize import minimize

from jaxccsi.base.progress import doing
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.filling import MOST_PARTS, Relative, Trials
from jaxccsi.trust.bodies import Body, bodies

# A body is tried at these shares of its width, and with these surpluses of waves across it.
SIZES, WAVES = np.arange(1.08, 0.5, -0.08), np.arange(1, 15) / 3
LOSS = 0.01  # of the index; it keeps a resonance from hiding between two trials
STARTS, POLISHES = 4, 40  # the minima that become starts, and the trials that each may take
Point = Float[np.ndarray, " 3"]  # the size, the waves across it, and the further ones in its core


def refillings(estimate: Estimate, run: Run) -> Iterator[tuple[str, Estimate]]:
    """Each body is filled anew in turn, and the rest of the image is kept."""
    assert estimate.image
    for body in bodies(estimate.problem, estimate.image)[:MOST_PARTS]:
        if not body.has_rivals:
            continue
        plain = PlainBody(estimate, body)
        for point in plain.that_fit(run):
            yield "a plainer body", plain.start(plain.at(point))
        for name, turn in (("fewer waves inside", -1), ("more waves inside", 1)):
            if (index := body.mean + turn * body.turn).real > 1 + body.turn / 4:
                yield name, plain.start(plain.filled(plain.rest, 1.0, index))


class PlainBody:
    """A core and a shell, within an outline that may move inward or outward.

    Where a body resonates, its field reaches far beyond it, and so does a false image.
    """

    def __init__(self, estimate: Estimate, body: Body) -> None:
        assert estimate.image
        self.estimate, self.body, self.trials = estimate, body, Trials(estimate.problem)
        cells, outside = body.cells, self.trials.outside
        relative = estimate.image.relative(estimate.problem.band[0])
        self.rest = self.trials.without(relative, cells)
        self.host = float(np.sqrt(outside[cells]).real.mean())
        within, beyond = distance_transform_edt(cells), distance_transform_edt(~cells)
        self.depths = gaussian_filter(np.where(cells, within - 0.5, 0.5 - beyond), 1.5)  # in cells
        self.radius = within.max()

    def filled(self, around: Relative, size: float, index: complex) -> Relative:
        shares = np.clip(self.depths - (1 - size) * self.radius + 0.5, 0, 1)
        return around + shares * (index**2 - around)

    def at(self, point: Point) -> Relative:
        size, waves, more = point
        shell = self.filled(self.rest, size, self._index(size, waves - more))
        return self.filled(shell, size / 2, self._index(size, waves + more))

    def _index(self, size: float, waves: float) -> complex:
        """With so many more ``waves`` across it than the background, or fewer if it is lighter."""
        side = np.sign(self.body.mean.real - self.host)
        index = max(self.host + side * waves * self.body.turn / size, 1.0)
        return complex(index, min(self.body.mean.imag, -LOSS * index))

    def start(self, relative: Relative) -> Estimate:
        return self.estimate.with_contrast(self.trials.contrast(relative))

    @doing("Trying other sizes and materials")
    def that_fit(self, run: Run) -> list[Point]:
        """The lowest minima of the misfit, which has one for each wave."""

        def misfit(point: Point) -> float:
            return 1.0 if run.ended or run.has_run_out() else self.trials.misfit(self.at(point))

        waves = WAVES[self.body.waves + 1.5 > WAVES]
        points = np.stack(np.meshgrid(SIZES, waves, 0.0), axis=-1)
        misfits = np.apply_along_axis(misfit, -1, points)
        are_minima = misfits == minimum_filter(misfits, 3)
        steps = np.diag([SIZES[1] - SIZES[0], WAVES[0], WAVES[0]]) / 2
        found = []
        for point in points[are_minima][np.argsort(misfits[are_minima])[: 2 * STARTS]]:
            options = {"initial_simplex": [point, *(point + steps)], "maxfev": POLISHES}
            found.append(minimize(misfit, point, method="Nelder-Mead", options=options))
        return [own.x for own in sorted(found, key=lambda own: own.fun)[:STARTS]]
