"""The default method: a search finds the basin, and Gauss-Newton descends it."""

from dataclasses import replace

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.imaging.descent import EXCESS, ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Stage
from jaxccsi.imaging.filling import Fill, Ladder
from jaxccsi.imaging.refinement import Refine
from jaxccsi.imaging.search import (
    AtLowest,
    ByBackground,
    ByInstrument,
    FirstToFit,
    FrequencyContinuation,
    FromBest,
)
from jaxccsi.solvers.presets import cc_csi

COARSE = Refine(6.0, cells_per_side=(32, 80), standard=True)
FINE = Refine(10.0, cells_per_side=(48, 128), final=True, frequencies=9, standard=True)
OUTLINING = 128  # CC-CSI iterations; with fewer, one-sided arrays end in false images
# Between bands a rough descent will do, since the next band moves the minimum anyway.
DESCENT = GaussNewton(15, tolerance=0.04, discrepancy=1.05, rough=True)
# The ladder compares its rungs, so none may stop at the noise level.
RUNG = replace(DESCENT, steps=12, tolerance=0.02, discrepancy=None)
# On measured data, smaller gains than this tolerance fit the model's errors.
POLISH = GaussNewton(10, hollowing=1.0, tolerance=0.012, sharpen=True)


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
    outline = ContrastSource(cc_csi(bounds), OUTLINING, material="paper")
    descend, rung, polish = (
        replace(own, bounds=bounds, adaptive=True, material="subcell")
        for own in (DESCENT, RUNG, POLISH)
    )

    def start(*stages: Stage) -> Stage:
        return Pipeline([*stages, descend])

    def lowest(stage: Stage) -> Stage:
        return AtLowest(stage, COARSE)

    def first_to_fit(*starts: Stage) -> Stage:
        return FirstToFit(starts, EXCESS, persist=True)

    quick, ladder = start(lowest(outline)), start(lowest(Pipeline([outline, Ladder(rung)])))
    refilled = FromBest(start(Fill(), COARSE))
    in_air = ByInstrument(first_to_fit(quick, ladder, refilled), first_to_fit(quick, refilled))
    # Loss damps the multiple scattering, so a descent from nothing often succeeds.
    in_liquid = first_to_fit(descend, start(lowest(outline), Fill()), ladder)
    # A polish gathers what the lowest frequency has smeared out, and so gives a better outline.
    gathered = start(lowest(replace(polish, steps=5, tolerance=0)), Fill())
    later = ByInstrument(first_to_fit(descend, gathered), first_to_fit(descend))
    brief = replace(outline, iterations=OUTLINING // 2)  # all frequencies make it slow
    # A first descent shows the conductors, which the second must know in order to keep them.
    afresh = ByBackground(start(brief, COARSE, replace(descend, steps=4)), in_liquid)
    first = ByBackground(in_air, in_liquid)
    search = FrequencyContinuation(first, later, refine=COARSE, afresh=afresh)
    return Pipeline([search, FINE, polish], name="auto")
