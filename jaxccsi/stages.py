"""The stages that :func:`jaxccsi.auto` is made of, and what a stage of your own needs."""

from jaxccsi.methods.estimate import Adapt, Estimate, Stage
from jaxccsi.methods.refinement import Refine
from jaxccsi.methods.search import FirstToFit, FrequencyContinuation
from jaxccsi.methods.solving import ContrastSource, GaussNewton, Pipeline
from jaxccsi.runtime.run import Run

__all__ = [
    "Adapt",
    "ContrastSource",
    "Estimate",
    "FirstToFit",
    "FrequencyContinuation",
    "GaussNewton",
    "Pipeline",
    "Refine",
    "Run",
    "Stage",
]
