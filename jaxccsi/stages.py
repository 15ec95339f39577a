"""The stages that ``jaxccsi.auto`` is made of, and what a stage of your own needs."""

from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage
from jaxccsi.imaging.filling import Fill
from jaxccsi.imaging.refinement import Refine
from jaxccsi.imaging.regions import Regions
from jaxccsi.imaging.search import (
    AtLowest,
    ByBackground,
    FirstToFit,
    FrequencyContinuation,
    FromBest,
)

__all__ = [
    "Adapt",
    "AtLowest",
    "ByBackground",
    "ContrastSource",
    "Estimate",
    "Fill",
    "FirstToFit",
    "FrequencyContinuation",
    "FromBest",
    "GaussNewton",
    "Pipeline",
    "Refine",
    "Regions",
    "Run",
    "Stage",
]
