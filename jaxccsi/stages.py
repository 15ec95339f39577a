"""The stages that ``jaxccsi.auto`` is made of, and what a stage of your own needs."""

from jaxccsi.methods.estimate import Adapt, Estimate, Stage
from jaxccsi.methods.filling import Fill
from jaxccsi.methods.refinement import Refine
from jaxccsi.methods.regions import Regions
from jaxccsi.methods.search import (
    AtLowest,
    ByBackground,
    FirstToFit,
    FrequencyContinuation,
    FromBest,
)
from jaxccsi.methods.solving import ContrastSource, GaussNewton, Pipeline
from jaxccsi.runtime.run import Run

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
