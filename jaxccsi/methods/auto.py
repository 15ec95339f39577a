"""The default method: CC-CSI finds the basin, and Gauss-Newton descends it."""

from typing import Any

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.method import cc_csi
from jaxccsi.methods.estimate import Stage
from jaxccsi.methods.refinement import Refine
from jaxccsi.methods.search import FirstToFit, FrequencyContinuation
from jaxccsi.methods.solving import ContrastSource, GaussNewton, Pipeline
from jaxccsi.runtime.stop import Stagnation

# CC-CSI hands over once 64 iterations gain less than this, or after that many. Each retry has a
# multiple of the patience: most scenes need the first, and a contrast of 10 the last.
LEVELLED_OFF, LONGEST_SEARCH, PATIENCES = 0.25, 384, (1, 4, 12)
# Between bands a rough descent will do, since the next band moves the minimum anyway.
ROUGH: dict[str, Any] = {"steps": 15, "tolerance": 0.03, "discrepancy": 1.05}
# A band that starts from an image is searched anew only if that image is clearly wrong.
CLEARLY_WRONG = 0.3


def auto(bounds: Bounds = PHYSICAL) -> Pipeline:
    """Invert with no settings, from low frequencies and a coarse grid upward.

    CC-CSI hands over when its cost levels off. If Gauss-Newton then stalls far above the noise,
    CC-CSI runs again, for longer.

    >>> auto().name
    'auto'
    """
    descend = GaussNewton(**ROUGH, bounds=bounds)

    def search(patience: int) -> Pipeline:
        levelled_off = Stagnation(fraction=LEVELLED_OFF / patience)
        return Pipeline(
            [
                ContrastSource(cc_csi(bounds), LONGEST_SEARCH * patience, [levelled_off]),
                Refine(),
                descend,
            ]
        )

    continuation = FrequencyContinuation(
        first=FirstToFit([search(patience) for patience in PATIENCES]),
        then=FirstToFit([descend, search(1)], excess=CLEARLY_WRONG),
    )
    polish: list[Stage] = [
        Refine(cells_per_wavelength=10.0, cells_per_side=(48, 128), final=True, frequencies=9),
        # On measured data, smaller gains than this tolerance fit the model's errors.
        GaussNewton(steps=10, hollowing=1.0, tolerance=0.012, bounds=bounds),
    ]
    return Pipeline([continuation, *polish], name="auto")
