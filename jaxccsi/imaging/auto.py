"""The default method: search for an image that fits, test it against rivals, and finish it."""

from dataclasses import dataclass, replace

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.imaging.descent import Pipeline
from jaxccsi.imaging.estimate import Estimate, Run
from jaxccsi.imaging.repair import Repair
from jaxccsi.imaging.rivals import challenged
from jaxccsi.imaging.search import search
from jaxccsi.imaging.steps import FINAL, FINE


def auto(bounds: Bounds = PHYSICAL) -> Pipeline:
    """Invert with no settings, from low frequencies and a coarse grid upward.

    In each band it tries one start after another until Gauss-Newton fits the data. It then tests
    that image against rivals: other bodies that could fit too, faults of the scan and a wider
    domain. One score, of the misfit and the image's variation, decides each time.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> auto().name
        'auto'
    """
    return Auto([FINE, replace(FINAL, bounds=bounds)], "auto", bounds)


@dataclass(frozen=True)
class Auto(Pipeline):
    """Its ``stages`` finish the image that the search has found."""

    bounds: Bounds = PHYSICAL

    def __call__(self, estimate: Estimate, run: Run) -> Estimate:
        finish = Pipeline(self.stages)

        def image_of(start: Estimate, run: Run) -> Estimate:
            return finish(challenged(search(start, run), start, run), run)

        repair = Repair.of(replace(estimate, bounds=self.bounds), run, finish, image_of)
        best = search(repair.start, run)
        best = challenged(best, repair.start, run)
        repair, best = repair.of_the_search(best)
        return repair.of_the_image(finish(best, run))
