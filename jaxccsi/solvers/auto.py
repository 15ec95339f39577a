"""The default method: CC-CSI finds the basin, and Gauss-Newton descends it."""

from jaxccsi.solvers.bounds import PHYSICAL, Bounds
from jaxccsi.solvers.estimate import Stage
from jaxccsi.solvers.method import cc_csi
from jaxccsi.solvers.stop import Stagnation
from jaxccsi.stages import (
    ContrastSource,
    FirstToFit,
    FrequencyContinuation,
    GaussNewton,
    Pipeline,
    Refine,
)


def auto(bounds: Bounds = PHYSICAL) -> Pipeline:
    """Invert with no settings, from low frequencies and a coarse grid upward.

    CC-CSI hands over when its cost levels off. If Gauss-Newton then stalls far above the noise,
    CC-CSI runs again, for longer.

    >>> auto().name
    'auto'
    """
    descend = GaussNewton(steps=15, tolerance=0.03, discrepancy=1.05, bounds=bounds)

    def search(patience: int) -> Pipeline:
        levelled_off = Stagnation(fraction=0.25 / patience)
        return Pipeline(
            [ContrastSource(cc_csi(bounds), 384 * patience, [levelled_off]), Refine(), descend]
        )

    continuation = FrequencyContinuation(
        first=FirstToFit([search(1), search(4), search(12)]),
        then=FirstToFit([descend, search(1)], excess=0.3),
    )
    polish: list[Stage] = [
        Refine(10.0, (48, 128), final=True, frequencies=9),
        GaussNewton(steps=10, hollowing=1.0, tolerance=0.012, bounds=bounds),
    ]
    return Pipeline([continuation, *polish], name="auto")
