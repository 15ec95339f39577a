"""The default method: a search finds the basin, and Gauss-Newton descends it."""

from functools import partial
from typing import Any

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.method import cc_csi
from jaxccsi.methods.estimate import Stage
from jaxccsi.methods.filling import Fill
from jaxccsi.methods.refinement import Refine
from jaxccsi.methods.search import (
    AtLowest,
    ByBackground,
    FirstToFit,
    FrequencyContinuation,
    FromBest,
)
from jaxccsi.methods.solving import ContrastSource, GaussNewton, Pipeline
from jaxccsi.runtime.stop import Stagnation

# Between bands a rough descent will do, since the next band moves the minimum anyway.
ROUGH: dict[str, Any] = {"steps": 15, "tolerance": 0.04, "discrepancy": 1.05, "rough": True}
# A short search hands over once 64 iterations gain less than this.
LEVELLED_OFF, SHORT, LONG = 0.25, 384, 3072
STRETCH = 1.1  # a last band for one more frequency cost a borehole site a fifth of its time
EXCESS = 0.05  # the misfit beyond the noise that a coarse grid accounts for


def auto(bounds: Bounds = PHYSICAL) -> Pipeline:
    """Invert with no settings, from low frequencies and a coarse grid upward.

    In each band it tries one start after another, the cheapest first, until Gauss-Newton brings the
    misfit down to the noise and the instrument's errors.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> auto().name
        'auto'
    """
    newton = partial(GaussNewton, bounds=bounds, adaptive=True, material="subcell")
    descend = newton(**ROUGH)
    search = partial(ContrastSource, cc_csi(bounds), material="paper")
    short, long = search(SHORT, [Stagnation(LEVELLED_OFF)]), search(LONG, [Stagnation(0.004)])

    def then_descend(*stages: Stage) -> Pipeline:
        return Pipeline([*stages, descend])

    def first_to_fit(*attempts: Stage) -> FirstToFit:
        return FirstToFit(attempts, EXCESS, persist=True)

    coarse = Refine(cells_per_wavelength=6.0, cells_per_side=(32, 80), standard=True)
    lowest = partial(AtLowest, refine=coarse)
    quick, filled = then_descend(lowest(short)), then_descend(lowest(short), Fill())
    refilled = FromBest(then_descend(Fill(), coarse))
    in_air = first_to_fit(
        quick,
        then_descend(lowest(then_descend(long))),
        then_descend(lowest(then_descend(short)), Fill()),
        refilled,
    )
    # Loss damps the multiple scattering, so a descent from nothing mostly succeeds.
    in_liquid = first_to_fit(descend, filled, refilled)
    later = first_to_fit(descend, then_descend(Fill()), then_descend(Fill(1)), refilled)
    # The first few steps show the conductors, which the descent must know in order to keep them.
    afresh = ByBackground(then_descend(short, coarse, newton(steps=4, rough=True)), in_liquid)
    continuation = FrequencyContinuation(
        ByBackground(in_air, in_liquid), later, refine=coarse, afresh=afresh, stretch=STRETCH
    )
    polish: list[Stage] = [
        Refine(
            cells_per_wavelength=10.0,
            cells_per_side=(48, 128),
            final=True,
            frequencies=9,
            standard=True,
        ),
        # On measured data, smaller gains than this tolerance fit the model's errors.
        newton(steps=10, hollowing=1.0, tolerance=0.012, sharpen=True),
    ]
    return Pipeline([continuation, *polish], name="auto")
