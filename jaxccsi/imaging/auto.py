"""The default method: a search finds the basin, and Gauss-Newton descends it."""

from dataclasses import replace

from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.penalty import EXCESS
from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Stage
from jaxccsi.imaging.filling import Fill, MaterialScan
from jaxccsi.imaging.refinement import Refine
from jaxccsi.imaging.repair import Repairing
from jaxccsi.imaging.search import (
    AtLowest,
    ByBackground,
    ByInstrument,
    FirstToFit,
    FrequencyContinuation,
    FromBest,
)
from jaxccsi.solvers.presets import cc_csi

FINE = Refine(10.0, cells_per_side=(48, 128), final=True, frequencies=9, standard=True)
COARSE = Refine(6.0, cells_per_side=(32, 80), standard=True, later=FINE)
OUTLINING = 128  # CC-CSI iterations; with fewer, one-sided arrays end in false images
# Between bands a rough descent will do, since the next band moves the minimum anyway.
DESCENT = GaussNewton(15, tolerance=0.04, discrepancy=1.05, rough=True)
# The scan compares the misfits of its descents, so none of them may stop at the noise level.
COMPARED = replace(DESCENT, steps=12, tolerance=0.02, discrepancy=None)
# On measured data, steps that gain less than this tolerance only fit the model's errors.
FINAL = GaussNewton(10, sparsity=1.0, tolerance=0.012, sharpen=True)


def auto(bounds: Bounds = PHYSICAL) -> Pipeline:
    """Invert with no settings, from low frequencies and a coarse grid upward.

    In each band it tries one start after another, the cheapest first, until Gauss-Newton brings the
    misfit down to the noise and the instrument's errors. If the image then shows that the scan
    has faults, or that the domain misses an object, it allows for that and begins again.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> auto().name
        'auto'
    """
    descent, compared, final = (
        replace(settings, bounds=bounds, adaptive=True, material="subcell")
        for settings in (DESCENT, COMPARED, FINAL)
    )
    # CC-CSI at the lowest frequency finds a target's outline, even where it misses the inside. A
    # descent from nothing is quicker in a volume, but leaves a ball hollow.
    outline = ContrastSource(cc_csi(bounds), OUTLINING, material="paper")

    def descent_after(*stages: Stage) -> Stage:
        return Pipeline([*stages, descent])

    def at_lowest(*stages: Stage) -> Stage:
        return AtLowest(Pipeline(stages), COARSE)

    def first_to_fit(*starts: Stage) -> Stage:
        return FirstToFit(starts, EXCESS, persist=True)

    from_outline = descent_after(at_lowest(outline))
    from_scan = descent_after(at_lowest(outline, MaterialScan(compared)))
    refilled = FromBest(descent_after(Fill(), COARSE))

    in_air = ByInstrument(
        precise=first_to_fit(from_outline, from_scan, refilled),
        rough=first_to_fit(from_outline, refilled),
    )
    # Loss damps the multiple scattering, so in a liquid a descent from nothing often succeeds.
    in_liquid = first_to_fit(descent, descent_after(at_lowest(outline), Fill()), from_scan)

    # In a later band, a few sharpening steps give a better outline to fill than the image has.
    sharpened = at_lowest(replace(final, steps=5, tolerance=0))
    later = ByInstrument(
        precise=first_to_fit(descent, descent_after(sharpened, Fill())),
        rough=first_to_fit(descent),
    )

    # Starting afresh with all frequencies makes CC-CSI slow, so it gets fewer iterations. A short
    # descent then shows the conductors, which the full one must know in order to keep them.
    short_outline = replace(outline, iterations=OUTLINING // 2)
    afresh = descent_after(short_outline, COARSE, replace(descent, steps=4))
    search = FrequencyContinuation(
        ByBackground(in_air, in_liquid),
        later,
        refine=COARSE,
        afresh=ByBackground(afresh, in_liquid),
    )
    trial = replace(descent, steps=6, tolerance=0.02, discrepancy=None)
    return Repairing([search, FINE, final], name="auto", trial=trial)
